"""From a Zarr array or group, in files or as an object, to a Source."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from daskjl.errors import DaskJLError, InputError
from daskjl.sources.origins import origin_of
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.zarr.anndata import open_sparse_group, sparse_format
from daskjl.sources.zarr.array import ZarrSource
from daskjl.sources.zarr.groups import choose_matrix
from daskjl.sources.zarr.metadata import Unfamiliar
from daskjl.sources.zarr.names import in_files, in_store, name_rows
from daskjl.storage.finding import find
from daskjl.storage.folder import Folder
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node, read_node

if TYPE_CHECKING:
    import zarr


def open_zarr(folder: Folder, options: SourceOptions) -> Source | None:
    if (node := read_node(folder)) is None:
        return None
    if node.is_array or sparse_format(node):
        return _open_matrix(node, options)
    source = _open_matrix(choose_matrix(node), options)
    source.notes = (f"{node.name} is a group: reading {source.name}.", *source.notes)
    return source


def open_zarr_object(value: Any, options: SourceOptions) -> Source:
    from daskjl.sources.opening import open_path
    from daskjl.sources.zarr.fallback import only_array, through_zarr

    if origin := origin_of(value):
        return open_path(origin, options)
    array = value if hasattr(value, "shape") else only_array(value)
    source = through_zarr(array, options)
    name_rows(source, array.path, in_store(array), options.ids)
    return source


def open_node(path: Any, storage_options: Mapping[str, Any] | None = None) -> "zarr.Array[Any] | zarr.Group":
    """A Zarr array or group for reading with zarr itself, also inside a zip file, ignoring consolidated metadata."""
    return with_zarr(existing_node(path if isinstance(path, Location) else Location.parse(path, storage_options)))


def existing_node(location: Location) -> Node:
    found = find(location)
    if found.file is not None or (node := read_node(found.folder)) is None:
        raise InputError(f"{location} does not exist, or is no Zarr array or group. Check the path.")
    return node


def _open_matrix(node: Node, options: SourceOptions) -> Source:
    source: Source
    try:
        source = ZarrSource(node, options) if node.is_array else open_sparse_group(node)
    except Unfamiliar:
        from daskjl.sources.zarr.fallback import through_zarr

        source = through_zarr(with_zarr(node), options, node)
    name_rows(source, node.name, in_files(node), options.ids)
    return source


def with_zarr(node: Node) -> "zarr.Array[Any] | zarr.Group":
    import zarr

    from daskjl.storage.zarr_store import FolderStore

    store, version = FolderStore(node.folder), node.zarr_format
    try:
        if node.is_array:
            return zarr.open_array(store, mode="r", zarr_format=version)
        return zarr.open_group(store, mode="r", zarr_format=version, use_consolidated=False)
    except DaskJLError:
        raise
    except Exception as error:  # zarr has no common class for metadata that it rejects
        raise InputError(
            f"{node.name} uses a feature of Zarr that cannot be read here ({type(error).__name__}: {error}). "
            "Upgrade zarr, or write the array again without it."
        ) from error
