"""Zarr's own objects: opening one, and counting an array's chunks whatever store it is in."""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync

from daskjl.arrays import Dense
from daskjl.errors import DaskJLError, InputError
from daskjl.sources.chunks.versions import chunk_counts
from daskjl.sources.origins import origin_of
from daskjl.sources.sliced import foreign_faults
from daskjl.sources.source import ChunkCount
from daskjl.sources.zarr.array import Unfamiliar, parse_layout
from daskjl.storage.finding import find
from daskjl.storage.folder import File, Folder
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node
from daskjl.storage.zarr_store import FolderStore


def with_zarr(node: Node) -> "zarr.Array[Any] | zarr.Group":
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


def document_of(array: Any) -> dict[str, Any]:
    files = array.metadata.to_buffer_dict(default_buffer_prototype())
    stored = files["zarr.json" if "zarr.json" in files else ".zarray"]
    return {**json.loads(stored.to_bytes()), "attributes": dict(array.attrs)}


def count_stored_chunks(array: Any) -> Iterator[ChunkCount]:
    origin = origin_of(array)
    if not (origin or array.store.supports_listing) or array.dtype.kind not in "biuf" or not array.size:
        return
    with foreign_faults("Listing", "the Zarr array"):
        try:
            layout = parse_layout(document_of(array), array.dtype)
        except Unfamiliar:
            yield ChunkCount(present := array.nchunks_initialized, array.nchunks - present)
        else:
            folder = find(origin).folder if origin else _StoreFolder(array.store_path)
            yield from chunk_counts(folder, layout, layout.shape[0])


class _StoreFolder(Folder):
    """It is listed once, and has no versions to tell."""

    def __init__(self, path: Any) -> None:
        self._path, self.location = path, Location("zarr", path.path)

    def __truediv__(self, name: str) -> Folder:
        return _StoreFolder(self._path / name)

    def open(self, key: str, *, whole: bool = False) -> File | None:
        return _StoreFile(self._path / key) if key in self._keys else None

    def versions(self, keys: Sequence[str], prefixes: Sequence[str] = ()) -> list[str | None]:
        return ["" if key in self._keys else None for key in keys]

    def walk(self) -> Iterator[tuple[str, str]]:
        return ((key, "") for key in sorted(self._keys))

    def children(self, limit: int | None = None) -> list[str]:
        return sorted({key.partition("/")[0] for key in self._keys})[:limit]

    @cached_property
    def _keys(self) -> set[str]:
        prefix = f"{self._path.path}/".removeprefix("/")
        return {key.removeprefix(prefix) for key in collect_aiterator(self._path.store.list_prefix(prefix))}


class _StoreFile(File):
    def __init__(self, path: Any) -> None:
        self._path, self.size, self.version = path, sync(path.store.getsize(path.path)), "?"

    def read_into(self, offset: int, out: Dense) -> None:
        out[:] = (
            sync(self._path.get(byte_range=RangeByteRequest(offset, offset + len(out)))).as_numpy_array().view(np.uint8)
        )
