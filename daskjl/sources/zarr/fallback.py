"""Zarr arrays that are left to zarr itself: stores that are not files, and extensions that only it knows."""

import pickle
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.hashing import hash_buffer_hex
from zarr.storage import MemoryStore, ZipStore

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.cf_encoding import CfEncoding, auxiliary_names, cf_encoding_of, dimension_names
from daskjl.sources.limits import matrix_shape, real_type, row_axis, rows_first
from daskjl.sources.memory import ArraySource
from daskjl.sources.objects.dask_array import DaskSource
from daskjl.sources.origins import LastingName, icechunk_session, lasting_name
from daskjl.sources.sliced import Sliced
from daskjl.sources.source import ChunkCount, Source, SourceOptions
from daskjl.sources.zarr.any_store import count_stored_chunks, document_of
from daskjl.storage.nodes import Node

_FRAME_START = 3
_BODY_START = 11


def through_zarr(array: Any, options: SourceOptions, node: Node | None = None) -> Source:
    """`node` is the same array, if it is in files."""
    name, document = node.name if node else "the Zarr array", document_of(array)
    dimensions = dimension_names(document)
    axis = row_axis(name, dimensions, options)
    matrix_shape(name, rows_first(array.shape, axis))
    try:
        chunks = largest = array.chunks
    except NotImplementedError:  # the grid is not regular
        chunks = array.read_chunk_sizes
        largest = tuple(map(max, chunks))
    stored = real_type(name, array.dtype).newbyteorder("=")
    cf = cf_encoding_of(name, document, stored)
    values = Sliced(name, array, cf.dtype if cf else stored, largest, axis, partial(_decoded, stored, cf))
    lasting = None
    if (session := icechunk_session(array)) and (known_as := lasting_name(array)):
        lasting = LastingName(known_as, None if session.has_uncommitted_changes else f"{session.snapshot_id} {axis}")
    if _travels(array):
        meta = np.empty((0,) * array.ndim, values.dtype)
        lazy = dask.array.from_array(values, chunks=rows_first(chunks, axis), meta=meta)
        place, check = (node.folder.on_disk, node.check_unchanged) if node else (None, None)
        earlier = identity_in_release_1(array) if not (node or cf or axis) and chunks is largest else None
        source: Source = DaskSource(lazy, name, place, check, lasting=lasting, earlier_identity=earlier)
    else:
        source = _HeldZarr(name, values, lasting=lasting)
    return source.described(row_dimension=dimensions[axis] if dimensions else None)


class _HeldZarr(ArraySource):
    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        return count_stored_chunks(self._values.array) if isinstance(self._values, Sliced) else iter(())


def only_array(group: Any) -> Any:
    """The only matrix of a group that is not stored in files."""
    arrays = {path: member for path, member in group.members(max_depth=None) if hasattr(member, "shape")}
    auxiliary = auxiliary_names({path: dict(array.attrs) for path, array in arrays.items()})
    found = sorted(path for path, array in arrays.items() if array.ndim >= 2 and path not in auxiliary)
    if len(found) != 1:
        raise InputError(f"This Zarr group has {len(found)} matrices. Pass one array of {', '.join(sorted(arrays))}.")
    return arrays[found[0]]


def _decoded(dtype: np.dtype[Any], cf: CfEncoding | None, stored: Any) -> Dense:
    return np.asarray(stored, dtype) if cf is None else cf.decode(np.asarray(stored, dtype))


def _travels(array: Any) -> bool:
    """Whether workers can be sent the store. One in memory would travel whole, and a writable session not at all."""
    import cloudpickle  # type: ignore[import-untyped]

    in_memory = isinstance(array.store, MemoryStore | ZipStore) or (icechunk_session(array) and not lasting_name(array))
    with suppress(Exception):
        return not in_memory and bool(cloudpickle.dumps(array))
    return False


def identity_in_release_1(array: Any) -> str:
    """What release 1 called an array that needs no decoding by xarray's rules: Dask's hash of a pickled wrapper."""
    meta = np.empty((0,) * array.ndim, array.dtype.newbyteorder("="))
    return f"dask {dask.array.from_array(_Values(array), chunks=array.chunks, meta=meta).name}"


class _Values:
    """Its name and its attributes, in this order, are part of the hash."""

    def __init__(self, array: Any) -> None:
        self._array, self._packing = array, None
        self.shape, self.ndim, self.chunks = array.shape, array.ndim, array.chunks
        self.dtype = array.dtype.newbyteorder("=")

    def __dask_tokenize__(self) -> tuple[str, list[str]]:
        here, there = (bytes([len(module)]) + module.encode() for module in (__name__, "daskjl.stores.other_zarr"))
        pickled = pickle.dumps(self, protocol=5)
        body = pickled[_BODY_START:].replace(here, there, 1)
        return hash_buffer_hex(pickled[:_FRAME_START] + len(body).to_bytes(8, "little") + body), []
