"""From a Zarr array or group, in files or as an object, to a Source."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from daskjl.errors import InputError
from daskjl.sources.anndata import is_frame
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.zarr.array import ZarrSource
from daskjl.sources.zarr.groups import choose_matrix, open_sparse_group, sparse_format
from daskjl.sources.zarr.metadata import Unfamiliar
from daskjl.sources.zarr.names import described, in_files, open_frame
from daskjl.storage.finding import find
from daskjl.storage.folder import Folder
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node, read_node

if TYPE_CHECKING:
    import zarr


def open_zarr(folder: Folder, options: SourceOptions) -> Source | None:
    if (node := read_node(folder)) is None:
        return None
    if node.is_array or sparse_format(node) or is_frame(node.attributes):
        return _open_matrix(node, options)
    source = _open_matrix(choose_matrix(node), options)
    return source.noted(f"{node.name} is a group: reading {source.name}.")


def open_node(path: Any, storage_options: Mapping[str, Any] | None = None) -> "zarr.Array[Any] | zarr.Group":
    """A Zarr array or group for reading with zarr itself, also inside a zip file, ignoring consolidated metadata."""
    return with_zarr(existing_node(path if isinstance(path, Location) else Location.parse(path, storage_options)))


def with_zarr(node: Node) -> "zarr.Array[Any] | zarr.Group":
    from daskjl.sources.zarr import any_store  # zarr is slow to import

    return any_store.with_zarr(node)


def existing_node(location: Location) -> Node:
    found = find(location)
    if found.file is not None or (node := read_node(found.folder)) is None:
        raise InputError(f"{location} does not exist, or is no Zarr array or group. Check the path.")
    return node


def _open_matrix(node: Node, options: SourceOptions) -> Source:
    return described(partial(_open_values, node), node, node.name, in_files(node), options)


def _open_values(node: Node, options: SourceOptions) -> Source:
    if not node.is_array:
        return open_frame(node) if is_frame(node.attributes) else open_sparse_group(node)
    try:
        return ZarrSource(node, options)
    except Unfamiliar:
        from daskjl.sources.zarr.fallback import through_zarr

        return through_zarr(with_zarr(node), options, node)
