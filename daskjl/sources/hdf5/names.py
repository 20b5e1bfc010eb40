"""Names in an HDF5 file: a dataset, or a column of one of AnnData's tables."""

from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.files.stored import StoredFile
from daskjl.sources.hdf5.handles import Handle, opened
from daskjl.sources.ids import RowIds, as_text, plain_names


class Hdf5Ids(RowIds):
    """`field` is for a table that is one dataset of records, as in early versions of AnnData."""

    def __init__(self, name: str, file: StoredFile, path: str, field: str | None = None) -> None:
        self.name, self._file, self._path, self._field = name, file, path, field

    def read(self, start: int, stop: int) -> Dense:
        with opened(self._file) as handle:
            if self._field is not None:
                return plain_names(handle[self._path][start:stop][self._field])
            return _column(handle, handle[self._path], slice(start, stop))

    def dtype(self) -> np.dtype[Any]:
        return self.read(0, 0).dtype

    def version(self, start: int, stop: int) -> str | None:
        return self._file.digest(f"{self._path} {self._field}")


def _column(handle: Handle, node: Any, rows: slice) -> Dense:
    if isinstance(node, handle.h5py.Group):
        if "codes" in node:
            return _categories(handle, node["categories"], node["codes"][rows])
        names = as_text(node["values"][rows])
        names[node["mask"][rows]] = ""
        return names
    if isinstance(reference := node.attrs.get("categories"), handle.h5py.Reference):
        return _categories(handle, handle.root[reference], node[rows])
    values = node[rows]
    return plain_names(values if values.ndim == 1 else values.view(f"S{values.shape[1]}")[:, 0])


def _categories(handle: Handle, categories: Any, codes: Dense) -> Dense:
    """A missing value has the code -1."""
    names, known = np.full(len(codes), "", object), codes >= 0
    if known.any():
        first, last = int(codes[known].min()), int(codes.max())
        names[known] = as_text(_column(handle, categories, slice(first, last + 1)))[codes[known] - first]
    return names
