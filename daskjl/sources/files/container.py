"""A file of named arrays: choosing the matrix in it, and what names its rows and columns.

An array's bytes are dressed as a folder of chunks, so that it is read as Zarr's are.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.cf_encoding import (
    ATTRIBUTES,
    PACKING,
    CfEncoding,
    auxiliary_names,
    decode_times,
    is_time,
    plain_attributes,
    typed_encoding,
    with_default_fill,
)
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.chunks.seeking import SPAN_BYTES
from daskjl.sources.chunks.source import ChunkedSource
from daskjl.sources.content import combined
from daskjl.sources.files.stored import StoredFile
from daskjl.sources.ids import RowIds, StoredIds
from daskjl.sources.limits import (
    NAME_BYTES,
    SeveralMatrices,
    few,
    flattening_notes,
    matrix_shape,
    real_type,
    row_axis,
    rows_first,
)
from daskjl.sources.schema import Axis, Labelled, Schema, units_of
from daskjl.sources.source import ChunkCount, Fingerprint, Source, SourceOptions
from daskjl.sources.strips import with_gaps_as_nan
from daskjl.sources.views import with_scalar_time
from daskjl.spelling import option
from daskjl.storage.folder import File, Folder
from daskjl.storage.location import Location


class ArrayBytes(Folder):
    """A subclass says in `open` where a chunk's bytes come from."""

    counts = ChunkCount(0, 0)
    """It counts the format's own chunks. One that was never written reads as the fill value."""

    revision = ""
    """Part of the fingerprint. It is set where an earlier release read other values from the same bytes."""

    working_memory = 0
    """Bytes that it needs beside the chunk that it fills."""

    def __init__(self, file: StoredFile, path: str) -> None:
        self.file, self.path, self.location = file, path, file.location / path

    @property
    def on_disk(self) -> Location:
        return self.file.on_disk

    def __truediv__(self, name: str) -> Folder:
        return self.file.folder / f"{self.file.key}/{self.path}/{name}"

    def versions(self, keys: Sequence[str], prefixes: Sequence[str] = ()) -> list[str | None]:
        return self.file.folder.versions([self.file.key]) * len(keys)

    def walk(self) -> Iterator[tuple[str, str]]:
        return iter(())

    def children(self, limit: int | None = None) -> list[str]:
        return []


@dataclass(frozen=True)
class Extent:
    """Where uncompressed values lie: `count` records of `size` bytes, one every `stride`."""

    offset: int
    size: int
    stride: int = 0
    count: int = 1

    @property
    def end(self) -> int:
        return self.offset + (self.count - 1) * self.stride + self.size if self.count else 0


class PlainBytes(ArrayBytes):
    def __init__(self, file: StoredFile, path: str, extent: Extent) -> None:
        super().__init__(file, path)
        self._extent = extent
        self.working_memory = SPAN_BYTES * (extent.count > 1)

    def open(self, key: str, *, whole: bool = False) -> File:
        return _Records(self.file.open_to_read(), self._extent, widest_gap=1 << 20 if self.remote else 16 << 10)


class _Records(File):
    """The records of an extent, without what lies between them."""

    def __init__(self, file: File, extent: Extent, widest_gap: int) -> None:
        self._file, self._extent = file, extent
        self.size, self.version = extent.size * extent.count, file.version
        self._at_once = SPAN_BYTES // extent.stride if 0 < extent.stride - extent.size <= widest_gap else 1

    def read_into(self, offset: int, out: Dense) -> None:
        size, stride = self._extent.size, self._extent.stride
        while len(out):
            record, within = divmod(offset, size)
            start = self._extent.offset + record * stride + within
            if not within and (count := min(len(out) // size, self._at_once)) > 1:
                span, done = np.empty((count, stride), np.uint8), count * size
                self._file.read_into(start, span.reshape(-1)[: span.size - stride + size])
                out[:done].reshape(count, size)[...] = span[:, :size]
            else:
                done = min(size - within, len(out))
                self._file.read_into(start, out[:done])
            offset, out = offset + done, out[done:]

    def close(self) -> None:
        self._file.close()


def layout_of(shape: tuple[int, ...], dtype: np.dtype[Any], chunk: tuple[int, ...] | None = None) -> ChunkLayout:
    """The layout of an array in C order. Without `chunk`, its values lie in one piece."""
    padding = (1,) * (2 - len(shape))
    shape, axes = shape + padding, tuple(range(len(shape + padding)))
    if chunk is None:
        whole = tuple(max(length, 1) for length in shape)
        return ChunkLayout(shape, dtype, whole, whole, axes, key="", header=0)
    return ChunkLayout(shape, dtype, chunk + padding, chunk + padding, axes, key=".".join(["{}"] * len(shape)))


class ArrayInFile(ChunkedSource):
    def __init__(self, values: ArrayBytes, layout: ChunkLayout, cf: CfEncoding | None = None) -> None:
        super().__init__(str(values.location), values, layout, cf)
        self._values = values

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        return super().tile_memory(rows, min_rows) + self._values.working_memory

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        """Every band depends on the whole file."""
        digest = self.files_digest()
        return [Fingerprint(digest, self._values.counts.absent if 0 in band else 0) for band in bands]

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        yield self._values.counts

    def files_digest(self) -> str | None:
        return self._values.file.digest(f"{self._values.path} {self._meaning}{self._values.revision}")

    def has_grown(self) -> bool:
        self._values.file.check_unchanged()
        return False


@dataclass(frozen=True)
class Array:
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    dimensions: tuple[str, ...] = ()
    """Only a netCDF variable has them. One whose name was lost is empty."""

    attributes: Mapping[str, Any] = field(default_factory=dict)
    """For a netCDF variable, at least the attributes that decide how it is read."""

    is_netcdf: bool = False
    """Whether a netCDF library wrote it, so that the default fill of its type marks a missing value."""


class Container(ABC):
    def __init__(self, file: StoredFile) -> None:
        self.file, self.name = file, str(file.location)

    @abstractmethod
    def arrays(self) -> Mapping[str, Array]:
        """Every array in the file, by its path."""

    @abstractmethod
    def stored(self, array: Array) -> tuple[ArrayBytes, ChunkLayout]: ...

    def find(self, path: str) -> Array | None:
        return self.arrays().get(path)

    def attributes(self, array: Array) -> Mapping[str, Any]:
        """All attributes of the array, also those that do not affect reading."""
        return array.attributes

    def encoding(self, array: Array) -> CfEncoding | None:
        return typed_encoding(f"{self.name}/{array.path}", array.attributes, array.dtype) if array.attributes else None

    def names_in(self, array: Array) -> RowIds:
        NAME_BYTES.check(f"{self.name}/{array.path}", math.prod(array.shape[1:]) * array.dtype.itemsize)
        attributes, cf = array.attributes, None
        # Masking alone would turn whole numbers into floats. `decode_times` masks times itself.
        if not attributes or "scale_factor" in attributes or "add_offset" in attributes:
            cf = self.encoding(array)
            attributes = {key: value for key, value in attributes.items() if key not in PACKING}
        return _VectorIds(array.path.rpartition("/")[2], ArrayInFile(*self.stored(array), cf), attributes)

    def open(self, inside: str, options: SourceOptions) -> Source:
        """The array at that path, or else the only matrix below it."""
        array = self.find(inside) if inside else None
        matrix = array or self.only_matrix(inside)
        times = self._scalar_times(matrix) if options.is_part or options.row_dimension else {}
        source = with_scalar_time(partial(self.open_array, matrix), times, options)
        return source if array else source.noted(f"Reading {source.name}, the only matrix there.")

    def variable(self, matrix: Array, name: str) -> Labelled | None:
        """The values of a small array beside the matrix."""
        if (array := self._nearest(matrix, name)) is None or not array.shape or array.dtype.kind not in "biuf":
            return None
        source = ArrayInFile(*self._stored_with_encoding(array))
        values = with_gaps_as_nan(source.read(0, source.rows), source.missing_integer)
        return Labelled(values.reshape(array.shape), Schema(tuple(self._axes(array))))

    def variable_reader(self, matrix: Array) -> Callable[[str], Labelled | None]:
        """A function like `variable` that still works after the source has been opened."""
        return partial(self.variable, matrix)

    def open_array(self, array: Array, options: SourceOptions) -> Source:
        name = f"{self.name}/{array.path}"
        axis = row_axis(name, array.dimensions, options)
        shape = rows_first(array.shape, axis)
        matrix_shape(name, shape)
        real_type(name, array.dtype)
        (values, layout, cf), stated = self._stored_with_encoding(array), self.encoding(array)
        axes, attributes = self._axes(array), plain_attributes(self.attributes(array))
        rows, units = axes.pop(axis), units_of(attributes)
        schema = Schema(tuple(axes), units, array.path if array.dimensions else None)
        source = ArrayInFile(values, layout.with_rows_on(axis), cf).described(
            row_dimension=rows.dimension,
            row_shape=shape[1:],
            ids=rows.labels,
            schema=schema if array.dimensions or units else None,
            beside=self.variable_reader(array),
            attributes=attributes,
            notes=flattening_notes(name, shape, rows.dimension) + ((stated.note(name),) if stated else ()),
        )
        return source if options.ids is None else source.described(ids=self.chosen_ids(array, source, options.ids))

    def only_matrix(self, below: str) -> Array:
        arrays = self.arrays()
        auxiliary = auxiliary_names({path: array.attributes for path, array in arrays.items() if array.dimensions})
        inside = [array for path, array in arrays.items() if not below or path.startswith(f"{below}/")]
        if below and not inside:
            raise InputError(f"{self.name} holds no {below}. It has {_listed(list(arrays.values()))}.")
        found = [a for a in inside if len(a.shape) >= 2 and a.dtype.kind not in "SOU" and a.path not in auxiliary]
        # As in xarray, a variable such as depth(time, depth) is a coordinate, unless there is nothing else.
        found = [array for array in found if array.path.rpartition("/")[2] not in array.dimensions] or found
        if len(found) == 1:
            return found[0]
        where = self.file.location / below
        if not found:
            raise InputError(f"{where} holds no matrix, or array of more dimensions. It has {_listed(inside)}.")
        raise SeveralMatrices.such_as(
            f"{self.name}/{found[0].path}", f"{where} holds several matrices: {_listed(found)}"
        )

    def chosen_ids(self, matrix: Array, source: Source, name: str) -> RowIds:
        def fits(array: Array) -> bool:
            return _names_along(array, source.rows, source.description.row_dimension)

        if (array := self._nearest(matrix, name)) is None or not fits(array):
            fitting = [array.path for array in self.arrays().values() if fits(array)]
            cure = f"Choose among {few(fitting)}" if fitting else "It has none that could: leave that out"
            raise InputError(
                f"{option('ids', name)} is no array in {self.name} with one value for each of the {source.rows:,} "
                f"rows of {matrix.path}. {cure}."
            )
        return self.names_in(array)

    def _stored_with_encoding(self, array: Array) -> tuple[ArrayBytes, ChunkLayout, CfEncoding | None]:
        (values, layout), cf = self.stored(array), self.encoding(array)
        if array.is_netcdf and "_FillValue" not in array.attributes:
            cf = with_default_fill(cf, array.dtype)
        return values, layout, cf

    def _axes(self, array: Array) -> list[Axis]:
        return [
            Axis(length, dimension or None, self._coordinate(array, dimension, length))
            for length, dimension in zip(array.shape, array.dimensions or ("",) * len(array.shape), strict=True)
        ]

    def _coordinate(self, matrix: Array, dimension: str, length: int) -> RowIds | None:
        array = self._nearest(matrix, dimension) if dimension else None
        return self.names_in(array) if array and _names_along(array, length, dimension) else None

    def _scalar_times(self, matrix: Array) -> dict[str, RowIds]:
        """The times that hold for the whole of a variable that has no time dimension."""
        if not matrix.dimensions or "time" in matrix.dimensions:
            return {}
        named, times = str(matrix.attributes.get("coordinates", "")).split(), {}
        for name in dict.fromkeys([*named, "time"]):
            array = self._nearest(matrix, name)
            is_single = array and array.shape in ((), (1,)) and set(array.dimensions).isdisjoint(matrix.dimensions)
            if array and is_single and array.dtype.kind in "iuf" and (name == "time" or is_time(array.attributes)):
                times[name] = self.names_in(array)
        return times

    def _nearest(self, matrix: Array, name: str) -> Array | None:
        """The array of that name in the matrix's own group, or else in a group above it."""
        groups = matrix.path.split("/")[:-1]
        paths = ("/".join([*groups[:depth], name.strip("/")]) for depth in range(len(groups), -1, -1))
        return next(filter(None, map(self.find, paths)), None)


def _names_along(array: Array, length: int, dimension: str | None) -> bool:
    """netCDF has text as a matrix of single characters."""
    is_vector = len(array.shape) == 1 or (len(array.shape) == 2 and array.dtype == "S1")
    is_along = not array.dimensions or dimension is None or array.dimensions[0] in ("", dimension)
    return is_vector and is_along and array.shape[0] == length and array.dtype.kind in "biufSO"


def _listed(arrays: list[Array]) -> str:
    return few(f"{array.path} {array.shape}" for array in arrays) or "no arrays"


class _VectorIds(StoredIds):
    def __init__(self, name: str, vector: ArrayInFile, attributes: Mapping[str, Any]) -> None:
        self.name, self._vector = name, vector
        self._attributes = {key: value for key, value in attributes.items() if key in ATTRIBUTES}

    def stored(self, start: int, stop: int) -> Dense:
        values = self._vector.read(start, stop)
        return values[:, 0] if values.shape[1] == 1 else values

    def width(self) -> int:
        return self._vector.columns * self._vector.dtype.itemsize

    def decoded(self, values: Dense) -> Dense:
        return decode_times(values, self._attributes)

    def version(self, start: int, stop: int) -> str | None:
        digest = self._vector.files_digest()
        # Release 2 took fill values for times and left some units undecoded, so the times that it stored are renewed.
        return combined(digest, "times") if is_time(self._attributes) else digest
