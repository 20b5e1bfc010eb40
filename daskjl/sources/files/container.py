"""A file of named arrays: choosing the matrix in it, and what names its rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.cf_encoding import CfEncoding
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.files.array import ArrayBytes, ArrayInFile
from daskjl.sources.files.stored import StoredFile
from daskjl.sources.ids import RowIds, plain_names
from daskjl.sources.limits import flattening_notes, matrix_shape, real_type, row_axis
from daskjl.sources.netcdf.conventions import auxiliary_names, typed_encoding
from daskjl.sources.netcdf.times import decode_times
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option

_MOST_LISTED = 20


@dataclass(frozen=True)
class Array:
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    dimensions: tuple[str, ...] = ()
    """Only a netCDF variable has them, and only then do its attributes mean anything."""

    attributes: Mapping[str, Any] = field(default_factory=dict)


class Container(ABC):
    def __init__(self, file: StoredFile) -> None:
        self.file, self.name = file, str(file.location)

    @abstractmethod
    def arrays(self) -> Mapping[str, Array]:
        """By path."""

    @abstractmethod
    def stored(self, array: Array) -> tuple[ArrayBytes, ChunkLayout]: ...

    def find(self, path: str) -> Array | None:
        return self.arrays().get(path)

    def encoding(self, array: Array) -> CfEncoding | None:
        return typed_encoding(f"{self.name}/{array.path}", array.attributes, array.dtype) if array.dimensions else None

    def names_in(self, array: Array) -> RowIds:
        values, layout = self.stored(array)
        is_packed = "scale_factor" in array.attributes or "add_offset" in array.attributes
        vector = ArrayInFile(values, layout, self.encoding(array) if is_packed or not array.dimensions else None)
        return _VectorIds(array.path.rpartition("/")[2], vector, array.attributes)

    def open(self, inside: str, options: SourceOptions) -> Source:
        """The array at that path, or else the only matrix below it."""
        array = self.find(inside) if inside else None
        source = self.open_array(array or self.only_matrix(inside), options)
        if array is None:
            source.notes = (f"Reading {source.name}, the only matrix there.", *source.notes)
        return source

    def open_array(self, array: Array, options: SourceOptions) -> Source:
        name = f"{self.name}/{array.path}"
        axis = row_axis(name, array.dimensions, options)
        shape = (*array.shape[axis : axis + 1], *array.shape[:axis], *array.shape[axis + 1 :])
        matrix_shape(name, shape)
        real_type(name, array.dtype)
        (values, layout), cf = self.stored(array), self.encoding(array)
        source = ArrayInFile(values, layout.with_rows_on(axis), cf)
        source.row_shape = shape[1:]
        if array.dimensions:
            source.row_dimension = array.dimensions[axis]
            source.ids = self._coordinate(array, axis)
            others = [other for other in range(len(shape)) if other != axis]
            source.labels = (
                array.path,
                *(array.dimensions[other] for other in others),
                *((found, array.shape[other]) for other in others if (found := self._coordinate(array, other))),
            )
        if options.ids is not None:
            source.ids = self.chosen_ids(array, source, options.ids)
        source.notes = flattening_notes(name, shape, source.row_dimension) + ((cf.note(name),) if cf else ())
        return source

    def only_matrix(self, below: str) -> Array:
        arrays = self.arrays()
        auxiliary = auxiliary_names({path: array.attributes for path, array in arrays.items() if array.dimensions})
        inside = [array for path, array in arrays.items() if not below or path.startswith(f"{below}/")]
        if below and not inside:
            raise InputError(f"{self.name} holds no {below}. It has {_listed(list(arrays.values()))}.")
        found = [a for a in inside if len(a.shape) >= 2 and a.dtype.kind not in "SOU" and a.path not in auxiliary]
        if len(found) == 1:
            return found[0]
        where = self.file.location / below
        if not found:
            raise InputError(f"{where} holds no matrix, or array of more dimensions. It has {_listed(inside)}.")
        raise InputError(
            f"{where} holds several matrices: {_listed(found)}. "
            f"Name one by its path, as in {self.name}/{found[0].path}."
        )

    def chosen_ids(self, matrix: Array, source: Source, name: str) -> RowIds:
        def fits(array: Array) -> bool:
            return _names_along(array, source.rows, source.row_dimension)

        if (array := self._nearest(matrix, name)) is None or not fits(array):
            fitting = [array.path for array in self.arrays().values() if fits(array)][:_MOST_LISTED]
            cure = f"Choose among {', '.join(fitting)}" if fitting else "It has none that could: leave that out"
            raise InputError(
                f"{option('ids', name)} is no array in {self.name} with one value for each of the {source.rows:,} "
                f"rows of {matrix.path}. {cure}."
            )
        return self.names_in(array)

    def _coordinate(self, matrix: Array, axis: int) -> RowIds | None:
        array = self._nearest(matrix, matrix.dimensions[axis])
        return (
            self.names_in(array) if array and _names_along(array, matrix.shape[axis], matrix.dimensions[axis]) else None
        )

    def _nearest(self, matrix: Array, name: str) -> Array | None:
        """In the matrix's own group, or else in one above."""
        groups = matrix.path.split("/")[:-1]
        paths = ("/".join([*groups[:depth], name.strip("/")]) for depth in range(len(groups), -1, -1))
        return next(filter(None, map(self.find, paths)), None)


def _names_along(array: Array, length: int, dimension: str | None) -> bool:
    """netCDF has text as a matrix of single characters."""
    is_vector = len(array.shape) == 1 or (len(array.shape) == 2 and array.dtype == "S1")
    is_along = not array.dimensions or dimension in (None, array.dimensions[0])
    return is_vector and is_along and array.shape[0] == length and array.dtype.kind in "biufSO"


def _listed(arrays: list[Array]) -> str:
    shown = ", ".join(f"{array.path} {array.shape}" for array in arrays[:_MOST_LISTED])
    return shown + " and more" * (len(arrays) > _MOST_LISTED) if arrays else "no arrays"


class _VectorIds(RowIds):
    def __init__(self, name: str, vector: ArrayInFile, attributes: Mapping[str, Any]) -> None:
        self.name, self._vector, self._attributes = name, vector, attributes

    def read(self, start: int, stop: int) -> Dense:
        values = self._vector.read(start, stop)
        if values.dtype == "S1":
            values = values.view(f"S{values.shape[1]}")
        return decode_times(plain_names(values[:, 0]), self._attributes)

    def dtype(self) -> np.dtype[Any]:
        return self.read(0, 0).dtype

    def version(self, start: int, stop: int) -> str | None:
        return self._vector.files_digest()
