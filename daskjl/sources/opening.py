"""From whatever the user names to a Source."""

import os
from collections.abc import Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any

from daskjl.errors import DaskJLError, InputError
from daskjl.sources.limits import matrix_shape
from daskjl.sources.npy import NpySource, read_header
from daskjl.sources.npz import open_npz
from daskjl.sources.objects import open_object
from daskjl.sources.source import Source
from daskjl.sources.zarr.anndata import open_sparse_group, sparse_format
from daskjl.sources.zarr.array import ZarrSource
from daskjl.sources.zarr.groups import choose_matrix, listing, matrices_below
from daskjl.sources.zarr.metadata import Unfamiliar
from daskjl.storage.archive import ZipFolder
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import find
from daskjl.storage.folder import Folder
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node, read_node

if TYPE_CHECKING:
    import zarr

_CONVERSIONS = {
    ".h5ad": "anndata.read_h5ad(path).write_zarr(store)",
    ".nc": "xarray.open_dataset(path).to_zarr(store)",
}


def open_source(source: Any, storage_options: Mapping[str, Any] | None = None) -> Source:
    """Reads metadata only. A Source passes through."""
    if isinstance(source, Source):
        return source
    if isinstance(source, str | os.PathLike | Location):
        return _open_path(_location(source, storage_options))
    return open_object(source, _open_path)


def open_node(path: Any, storage_options: Mapping[str, Any] | None = None) -> "zarr.Array[Any] | zarr.Group":
    """A Zarr array or group for reading with zarr itself, also inside a zip file, ignoring consolidated metadata."""
    location = _location(path, storage_options)
    folder, file = find(location)
    if file is not None or (node := read_node(folder)) is None:
        raise InputError(f"{location} does not exist, or is no Zarr array or group. Check the path.")
    return _with_zarr(node)


def _location(path: Any, storage_options: Mapping[str, Any] | None) -> Location:
    return path if isinstance(path, Location) else Location.parse(path, storage_options)


def _open_path(location: Location) -> Source:
    folder, file = find(location)
    if file is not None:
        return _open_file(folder, file)
    if (node := read_node(folder)) is None:
        with storage_faults(location, "list"):
            names = folder.children()
        if isinstance(folder, ZipFolder) and any(name.endswith(".npy") for name in names):
            return open_npz(folder)
        raise _nothing_there(location, folder, names)
    if node.is_array or sparse_format(node):
        return _open_matrix(node)
    source = _open_matrix(choose_matrix(node))
    source.notes = (f"{node.name} is a group: reading {source.name}.", *source.notes)
    return source


def _open_matrix(node: Node) -> Source:
    if not node.is_array:
        return open_sparse_group(node)
    matrix_shape(node.name, node.shape)
    try:
        return ZarrSource(node)
    except Unfamiliar:
        from daskjl.sources.zarr.fallback import through_zarr

        return through_zarr(_with_zarr(node), node)


def _open_file(folder: Folder, file: str) -> Source:
    name = str(folder.location / file)
    if (header := read_header(folder, file)) is None:
        how = next((f", as in {code}" for suffix, code in _CONVERSIONS.items() if file.endswith(suffix)), "")
        raise InputError(
            f"{name} is not a Zarr store, a .npy or .npz file or a zipped Zarr store, or is damaged. "
            f"Convert it to one of these{how}."
        )
    matrix_shape(name, header.shape)
    return NpySource(folder, file, header)


def _with_zarr(node: Node) -> "zarr.Array[Any] | zarr.Group":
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


def _nothing_there(location: Location, folder: Folder, names: list[str]) -> InputError:
    if not names and not (location.is_local and os.path.isdir(location.path)):  # noqa: PTH112 - never raises
        return InputError(f"The source {location} does not exist. Check the path.")
    start = f"{location} is a folder, but no Zarr array or group: it has no zarr.json, .zarray or .zgroup."
    inside = list(islice(matrices_below(folder, depth=1), 5)) if len(names) <= 100 else []
    return InputError(f"{start} It holds {listing(folder, inside)}" if inside else f"{start} Check the path.")
