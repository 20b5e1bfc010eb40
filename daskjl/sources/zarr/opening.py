"""From a Zarr array or group, in files or as an object, to a Source."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from daskjl.errors import DaskJLError, InputError
from daskjl.sources.origins import origin_of
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.views import SideBySide
from daskjl.sources.zarr.array import ZarrSource
from daskjl.sources.zarr.groups import choose_matrix, open_sparse_group, sparse_format
from daskjl.sources.zarr.metadata import Unfamiliar, stored_type
from daskjl.sources.zarr.names import described, in_files, in_store
from daskjl.storage.finding import find
from daskjl.storage.folder import Folder
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node, read_node

if TYPE_CHECKING:
    import zarr

_NULLABLE = ("nullable-integer", "nullable-boolean")


def open_zarr(folder: Folder, options: SourceOptions) -> Source | None:
    if (node := read_node(folder)) is None:
        return None
    if node.is_array or sparse_format(node) or _is_data_frame(node):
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
    return described(partial(through_zarr, array), array, array.path, in_store(array), options)


def open_node(path: Any, storage_options: Mapping[str, Any] | None = None) -> "zarr.Array[Any] | zarr.Group":
    """A Zarr array or group for reading with zarr itself, also inside a zip file, ignoring consolidated metadata."""
    return with_zarr(existing_node(path if isinstance(path, Location) else Location.parse(path, storage_options)))


def existing_node(location: Location) -> Node:
    found = find(location)
    if found.file is not None or (node := read_node(found.folder)) is None:
        raise InputError(f"{location} does not exist, or is no Zarr array or group. Check the path.")
    return node


def _open_matrix(node: Node, options: SourceOptions) -> Source:
    return described(partial(_open_values, node), node, node.name, in_files(node), options)


def _open_values(node: Node, options: SourceOptions) -> Source:
    if not node.is_array:
        return _open_data_frame(node) if _is_data_frame(node) else open_sparse_group(node)
    try:
        return ZarrSource(node, options)
    except Unfamiliar:
        from daskjl.sources.zarr.fallback import through_zarr

        return through_zarr(with_zarr(node), options, node)


def _is_data_frame(node: Node) -> bool:
    return node.attributes.get("encoding-type") == "dataframe"


def _open_data_frame(frame: Node) -> Source:
    """Its columns of numbers. Older versions of AnnData store categories as numbers that have an attribute."""
    vectors, others = {}, []
    for name in map(str, frame.attributes.get("column-order", ())):
        if (node := frame.child(name)) is None or str(node.attributes.get("encoding-type")).startswith(_NULLABLE):
            raise InputError(f"The column {name} of {frame.name} is absent, or may hold nulls. Store it as floats.")
        kind = stored_type(node.document) if node.is_array and "categories" not in node.attributes else ""
        if isinstance(kind, str) or kind.kind not in "biuf":
            others.append(name)
        else:
            vectors[name] = ZarrSource(node)
    source = SideBySide(frame.name, frame.folder.on_disk, vectors)
    if others:
        source.notes = (f"These columns of {frame.name} hold no numbers, and are left out: {', '.join(others)}.",)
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
