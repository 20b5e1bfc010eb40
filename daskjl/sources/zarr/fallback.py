"""Zarr arrays that are left to zarr itself: stores that are not files, and extensions that only it knows."""

from typing import Any

import dask.array
import numpy as np
from zarr.storage import MemoryStore, ZipStore

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.cf_encoding import CfEncoding, cf_encoding_of, dimension_names
from daskjl.sources.lazy.dask_array import DaskSource
from daskjl.sources.limits import matrix_shape, real_type
from daskjl.sources.memory import ArraySource
from daskjl.sources.source import Source
from daskjl.storage.nodes import Node


class _Values:
    """The user's numbers, for whatever slices them."""

    def __init__(self, array: Any, cf: CfEncoding | None, chunks: tuple[int, ...]) -> None:
        self._array, self._cf = array, cf
        self.shape, self.ndim, self.chunks = array.shape, array.ndim, chunks
        self.dtype = array.dtype.newbyteorder("=") if cf is None else cf.dtype

    def __getitem__(self, selection: Any) -> Dense:
        stored = np.asarray(self._array[selection], self._array.dtype.newbyteorder("="))
        return stored if self._cf is None else self._cf.decode(stored)


def through_zarr(array: Any, node: Node | None = None) -> Source:
    """`node` is the same array, if it is in files."""
    if not hasattr(array, "shape"):
        raise InputError(f"This Zarr group is not in files. Pass one of its arrays: {', '.join(sorted(array.keys()))}.")
    name = node.name if node else "the Zarr array"
    matrix_shape(name, array.shape)
    document = {**array.metadata.to_dict(), "attributes": dict(array.attrs)}
    try:
        chunks = largest = array.chunks
    except NotImplementedError:  # the grid is not regular
        chunks = array.read_chunk_sizes
        largest = tuple(map(max, chunks))
    values = _Values(array, cf_encoding_of(name, document, real_type(name, array.dtype)), largest)
    source: Source
    if isinstance(array.store, MemoryStore | ZipStore):  # these would travel whole, or not at all
        source = ArraySource(name, values)
    else:
        lazy = dask.array.from_array(values, chunks=chunks, meta=np.empty((0,) * array.ndim, values.dtype))
        source = DaskSource(lazy, name, node.folder.on_disk, node.check_unchanged) if node else DaskSource(lazy, name)
    source.row_dimension = next(iter(dimension_names(document)), None)
    return source
