"""AnnData's tables, which are laid out alike in HDF5 and in Zarr.

`obs` names the rows of a matrix and `var` its columns. An entry of `obsm` may be a table itself.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.content import combined
from daskjl.sources.ids import RowIds, StoredIds, as_text, by_chunk
from daskjl.sources.limits import matrix_shape, real_type
from daskjl.sources.schema import Axis, Labelled, Schema
from daskjl.sources.source import Description, Fingerprint, Source
from daskjl.sources.strips import converted
from daskjl.storage.location import Location

ROW_TABLES = {
    **dict.fromkeys(("X", "layers", "obsm", "obsp", "raw/X", "raw.X"), "obs"),
    **dict.fromkeys(("varm", "varp"), "var"),
}
"""For each slot that holds matrices, the table that names their rows."""

_COLUMN_TABLES = {"X": "var", "layers": "var", "raw/X": "raw/var", "raw.X": "raw.var"}
_FRAME_STRIP_VALUES = 1 << 20


class Elements(ABC):
    """The groups and arrays of an AnnData file or store, by their paths from its root."""

    @abstractmethod
    def array(self, path: str) -> tuple[tuple[int, ...], np.dtype[Any]] | None:
        """Its shape and, if it holds records, their type. None if there is a group or nothing."""

    @abstractmethod
    def attributes(self, path: str) -> Mapping[str, Any]:
        """Empty if nothing is there."""

    @abstractmethod
    def vector(self, path: str, field: str | None = None) -> StoredIds:
        """The array at that path, or one field of its records."""

    @abstractmethod
    def check_unchanged(self) -> None: ...

    def version(self, what: str) -> str | None:
        """A digest of `what` and of the file, if all elements lie in one file."""
        return None


@dataclass(frozen=True, eq=False)
class Column(RowIds):
    """One column of a table. Its `values` are codes if it has `categories`. A `mask` marks those that are missing."""

    name: str
    length: int
    values: StoredIds
    categories: "Column | None" = None
    mask: StoredIds | None = None
    file_version: str | None = None

    def read(self, start: int, stop: int) -> Dense:
        if self.categories is None and self.mask is None:
            return self.values.read(start, stop)
        names, stored = np.full(stop - start, "", object), self.values.stored(start, min(stop, self.length))
        if self.mask is not None:
            known = np.flatnonzero(np.logical_not(self.mask.stored(start, start + len(stored))))
            names[known] = as_text(stored[known])
        elif self.categories is not None and len(known := np.flatnonzero(stored >= 0)):  # -1 means missing
            names[known] = as_text(self.categories.take(stored[known]))
        return names

    def numbers(self, start: int, stop: int) -> Dense:
        """The values, with NaN for those that are missing. Categories come as their names."""
        if self.categories is not None:
            return self.read(start, stop)
        values = self.values.stored(start, stop)
        if self.mask is None or values.dtype.kind not in "biuf":
            return values
        return np.where(self.mask.stored(start, stop), np.float32(np.nan), values)

    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype() if self.categories is None and self.mask is None else np.dtype(object)

    def version(self, start: int, stop: int) -> str | None:
        if self.file_version is not None or self.categories is not None:
            return self.file_version
        own = self.values.version(start, stop)
        return own if self.mask is None else combined(own, self.mask.version(start, stop))


def column_of(elements: Elements, table: str, name: str | None = None) -> Column | None:
    """A column of the table, or without a name its index. None if there is no such column."""
    records, key = elements.array(table), name and name.removeprefix(f"{table}/")
    fields = () if records is None else records[1].names or ()
    key = key or (next(iter(fields), None) if records else elements.attributes(table).get("_index"))
    if not isinstance(key, str):
        return None
    label = f"{table}_names" if name is None and key in ("_index", "index") else key
    if records is None:
        return _column_at(elements, f"{table}/{key}", label)
    # Before version 0.7 a table was one array of records, and the names of categories lay in `uns`.
    if key not in fields or not records[0]:
        return None
    categories = _column_at(elements, f"uns/{key}_categories", key) if records[1][key].kind in "iu" else None
    version = elements.version(f"{table} {key}{f'uns/{key}_categories' if categories else ''}")
    return Column(label, records[0][0], elements.vector(table, key), categories, None, version)


def _column_at(elements: Elements, path: str, label: str) -> Column | None:
    table, _, key = path.rpartition("/")
    values, categories, mask = path, None, None
    if elements.array(path) is not None:
        categories = f"{table}/__categories/{key}" if "categories" in elements.attributes(path) else None  # version 0.7
    elif elements.array(f"{path}/codes") is not None:
        values, categories = f"{path}/codes", f"{path}/categories"
    else:
        values, mask = f"{path}/values", f"{path}/mask"
    if (found := elements.array(values)) is None or len(found[0]) > 1:
        return None
    names = None if categories is None else _column_at(elements, categories, label)
    if categories is not None and names is None:
        raise InputError(f"The column {path} of the AnnData has lost the names of its categories. Write it again.")
    missing = elements.vector(mask) if mask and elements.array(mask) else None
    return Column(label, math.prod(found[0]), elements.vector(values), names, missing, elements.version(f"{path} None"))


def with_genes(source: Source, elements: Elements, slot: str) -> Source:
    """A matrix in that slot, with the names of its columns if `var` has them."""
    if (table := _COLUMN_TABLES.get(slot)) is None:
        return source
    if (genes := column_of(elements, table)) is None or genes.length != source.columns:
        return source
    genes.dtype()  # names that cannot be read are to show now
    schema = Schema((Axis(source.columns, None, genes),))
    return source.described(schema=schema, beside=partial(_numbers_in, elements, table, schema))


def _numbers_in(elements: Elements, table: str, schema: Schema, name: str) -> Labelled | None:
    column = column_of(elements, table, name)
    if column is None or (column.length,) != schema.shape:
        return None
    return Labelled(column.numbers(0, column.length), schema)


def sparse_format(attributes: Mapping[str, Any]) -> str | None:
    """Whether a group holds a matrix as "csr" or "csc". Old files spell these attributes as h5sparse did."""
    spelled = str(attributes.get("encoding-type") or attributes.get("h5sparse_format")).removesuffix("_matrix")
    return spelled if spelled in ("csr", "csc") else None


def is_frame(attributes: Mapping[str, Any]) -> bool:
    return attributes.get("encoding-type") == "dataframe"


class Frame(Source):
    """The numeric columns of the table at a path, as a matrix."""

    def __init__(self, name: str, location: Location, elements: Elements, path: str) -> None:
        listed = [str(column) for column in np.ravel(elements.attributes(path).get("column-order", ()))]
        found = {key: _column_at(elements, f"{path}/{key}", key) for key in listed}
        if lacking := [key for key, column in found.items() if column is None]:
            raise InputError(f"The data frame {name} is damaged: it lacks its column {lacking[0]}. Write it again.")
        types = {column: column.numbers(0, 0).dtype for column in found.values() if column is not None}
        self._columns = [column for column, dtype in types.items() if dtype.kind in "biuf"]
        if len(lengths := {column.length for column in self._columns}) != 1:
            fault = "columns of several lengths" if lengths else "no column of numbers"
            raise InputError(f"The data frame {name} has {fault}. Name another entry.")
        self.name, self.location, self._elements = name, location, elements
        self.rows, self.columns = matrix_shape(name, (*lengths, len(self._columns)))
        self.dtype = real_type(name, np.result_type(*{types[column] for column in self._columns}))
        self.chunk_rows = min(max(_FRAME_STRIP_VALUES // self.columns, 1), self.rows)
        others = ", ".join(column.name for column, dtype in types.items() if dtype.kind not in "biuf")
        self.description = Description(
            schema=Schema.named([column.name for column in self._columns]),
            notes=(f"The columns of {name} that hold no numbers are left out: {others}.",) if others else (),
        )

    def read(self, start: int, stop: int, columns: range | None = None) -> Dense:
        wanted = self._columns if columns is None else self._columns[columns.start : columns.stop]
        return np.stack([converted(column.numbers(start, stop), self.dtype, self.name) for column in wanted], axis=1)

    def take(self, rows: Dense) -> Dense:
        runs = by_chunk(rows, self.chunk_rows)
        return np.vstack([self.read(0, 0), *(self.read(run[0], run[-1] + 1)[run - run[0]] for run in runs)])

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        return min(rows, max(self.chunk_rows, min_rows))

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        """The last strip, and this one by columns and stacked."""
        return 3 * self.strip_rows(rows, min_rows) * self.columns * self.dtype.itemsize

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        def digest(rows: range) -> str | None:
            return combined(*(combined(each.name, each.version(rows.start, rows.stop)) for each in self._columns))

        return [Fingerprint(digest(band), 0) for band in bands]

    def has_grown(self) -> bool:
        self._elements.check_unchanged()
        return False
