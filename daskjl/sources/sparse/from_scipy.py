"""A SciPy matrix or array of any format, in this process. It is never changed."""

from operator import methodcaller
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.limits import matrix_shape, real_type
from daskjl.sources.memory import ArraySource
from daskjl.sources.sliced import Sliced
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.sparse.base import from_entries, sparse_type
from daskjl.sources.sparse.by_rows import CsrInMemory


def open_scipy(matrix: Any, name: str = "the SciPy matrix") -> CsrInMemory:
    shape = matrix_shape(name, matrix.shape)
    dtype = sparse_type(real_type(name, matrix.dtype).newbyteorder("="))
    if matrix.format != "csr":
        try:
            # SciPy converts without looking at the indices, and crashes on bad ones.
            if matrix.format in ("csc", "bsr"):
                type(matrix)((matrix.data, matrix.indices, matrix.indptr), shape=shape).check_format(full_check=True)
            entries = matrix.tocoo().reshape(shape)
            matrix = from_entries(entries.data.astype(dtype, copy=False), entries.row, entries.col, shape)
        except ValueError as error:
            raise InputError(f"The indices of {name} are invalid or out of range ({error}). Build it again.") from error
    stored = max(int(matrix.indptr[-1]), 0)  # SciPy allows spare room at the end
    vectors = {"indptr": matrix.indptr, "indices": matrix.indices[:stored], "data": matrix.data[:stored]}
    return CsrInMemory(name, None, shape, [ArraySource(key, np.asarray(vector)) for key, vector in vectors.items()])


def open_scipy_object(matrix: Any, options: SourceOptions) -> CsrInMemory:
    return open_scipy(matrix)


def open_pydata(array: Any, options: SourceOptions) -> Source:
    """An array of pydata/sparse. If what it leaves out is not 0, it is made dense a few rows at a time."""
    name = "the sparse array"
    shape, entries = matrix_shape(name, array.shape), array.asformat("coo")
    if array.fill_value == 0:
        return open_scipy(entries.reshape(shape).to_scipy_sparse(), name)
    return ArraySource(name, Sliced(name, entries, array.dtype, [1] * array.ndim, decode=methodcaller("todense")))
