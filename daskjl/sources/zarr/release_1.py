"""What release 1 called an array that it left to zarr, so that its targets go on: Dask's hash of a pickled wrapper."""

import pickle
from typing import Any

import dask.array
import numpy as np
from dask.hashing import hash_buffer_hex

_FRAME_START = 3
_BODY_START = 11


def identity_in_release_1(array: Any) -> str:
    """Of one that needs no decoding by xarray's rules."""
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
