"""Choosing the columns of a Parquet file that hold the vectors, and the one that names the rows."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.files.stored import StoredFile
from daskjl.sources.ids import RowIds, as_text, plain_names
from daskjl.sources.limits import NoRows, few
from daskjl.sources.objects.frames import as_tensors, refuse_vectors_as_text, vectors_as_bytes
from daskjl.sources.parquet.source import ListSource, WideSource
from daskjl.sources.parquet.table import Columns, Footer, footer_of
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option
from daskjl.storage.folder import Folder

_SAMPLE_ROWS = 16
_SHORT_BYTES = 9  # five numbers and what parts them
_NAMES_AT_ONCE = 1 << 14


def open_parquet(folder: Folder, file: str, inside: str, options: SourceOptions) -> Source:
    stored = StoredFile.at(folder, file)
    if inside:
        raise InputError(f"{stored.location} is a table. Name the file itself, with {option('column', inside)}.")
    footer = footer_of(stored)
    if not footer.edges[-1]:
        raise NoRows(f"{stored.location} is empty: it has no rows. Check that it was written in full.")
    with stored.reading():
        table = _Table(stored, footer, options)
        return table.matrix().described(ids=None if options.ids is None else table.ids(options.ids))


class _Table:
    def __init__(self, file: StoredFile, footer: Footer, options: SourceOptions) -> None:
        self._file, self._footer, self._options, self._is = file, footer, options, footer.arrow.types
        self._types = {field.name: getattr(field.type, "storage_type", field.type) for field in footer.schema}

    def matrix(self) -> Source:
        if (column := self._options.column) is not None:
            return self._lists(column)
        lists = [
            name for name, kind in self._types.items() if self._element(kind) is not None and name != self._options.ids
        ]
        if len(lists) > 1:
            raise InputError(
                f"{self._file.location} has several columns of lists: {few(lists)}. "
                f"Choose one, as in {option('column', lists[0])}."
            )
        if not lists:
            return self._wide()
        source = self._lists(lists[0])
        return source.noted(f"Reading the column {lists[0]} of {source.name}, the only one with lists of numbers.")

    def ids(self, name: str) -> RowIds:
        kind = self._type_of("ids", name)
        if self._is.is_nested(kind):
            raise InputError(f"The column {name} of {self._file.location} is {kind}, but a row's name is one value.")
        # Integers have no NaN, and floats would round long ones.
        is_text = self._is.is_integer(_decoded(kind)) and self._footer.may_hold_nulls(name)
        return _ColumnIds(name, Columns(self._file, (name,), _NAMES_AT_ONCE), is_text)

    def _lists(self, column: str) -> Source:
        kind = self._type_of("column", column)
        if (element := self._element(kind)) is None:
            others = [name for name, other in self._types.items() if self._element(other) is not None]
            cure = f"Choose among {few(others)}" if others else f"Leave {option('column')} out for all numeric columns"
            raise InputError(f"The column {column} of {self._file.location} is {kind}, not lists of numbers. {cure}.")
        source = ListSource(self._file, column, getattr(kind, "list_size", None), self._with_nulls(column, element))
        return as_tensors(source, self._footer.schema.field(column).type)

    def _wide(self) -> Source:
        """pandas stores its index as a column. Flags beside numbers are taken for labels."""
        location = self._file.location
        skipped = [self._options.ids, *self._footer.index_columns]
        if nested := [name for name, kind in self._types.items() if name not in skipped and self._holds_vectors(kind)]:
            raise InputError(
                f"The column {nested[0]} of {location} is {self._types[nested[0]]}. Store each row as one flat list "
                "(in Spark, by vector_to_array)."
            )
        found = {
            name: dtype
            for name, kind in self._types.items()
            if name not in skipped and (dtype := self._number(kind)) is not None
        }
        found = {name: dtype for name, dtype in found.items() if dtype.kind != "b"} or found
        samples = {name: self._sample(name) for name in self._types if name not in found and name not in skipped}
        for name, values in samples.items():
            refuse_vectors_as_text(location, name, values, len(found))
        if len(found) < 2 and (not found or set(self._types) - {*found, *skipped}):
            raise InputError(
                f"{location} has no column with lists of numbers, and too few numeric columns to be a matrix. "
                f"It has {self._described()}."
            )
        self._refuse_repeats(found)
        dtype = np.result_type(*{self._with_nulls(name, dtype) for name, dtype in found.items()})
        left_out = [name for name in self._types if name not in found]
        note = f"Reading the {len(found)} numeric columns of {location}: {few(found)}."
        notes = (note + (f" Left out: {few(left_out)}." if left_out else ""),)
        cautions = (vectors_as_bytes(location, name, values, len(found)) for name, values in samples.items())
        return WideSource(self._file, list(found), dtype).described(notes=notes, caution=max(cautions, default=""))

    def _sample(self, name: str) -> list[Any]:
        """The first values of a column of text or bytes, unless the footer shows that they are all short."""
        kind = self._types[name]
        if self._is.is_nested(kind) or not any(word in str(kind) for word in ("string", "binary")):
            return []
        chunk = self._footer.chunks(name)[0]
        if (known := chunk.statistics) and known.has_min_max and len(known.min_raw + known.max_raw) < _SHORT_BYTES:
            return []
        _, batch = next(Columns(self._file, (name,), _SAMPLE_ROWS).batches(0, int(self._footer.edges[-1])))
        return list(filter(None, batch.column(name).to_pylist()))

    def _type_of(self, keyword: str, name: str) -> Any:
        if name not in self._types:
            raise InputError(
                f"{option(keyword, name)} is no column of {self._file.location}. It has {self._described()}."
            )
        self._refuse_repeats([name])
        return self._types[name]

    def _refuse_repeats(self, names: Iterable[str]) -> None:
        counts = Counter(self._footer.schema.names)
        if repeated := [name for name in names if counts[name] > 1]:
            raise InputError(f"{self._file.location} has several columns called {repeated[0]}. Rename them.")

    def _described(self) -> str:
        return few(f"{name} ({kind})" for name, kind in self._types.items())

    def _number(self, kind: Any) -> np.dtype[Any] | None:
        if self._is.is_decimal(kind):
            return np.dtype(np.float64)
        if self._is.is_boolean(kind):
            return np.dtype(bool)
        letter = "f" if self._is.is_floating(kind) else "i" if self._is.is_signed_integer(kind) else "u"
        return np.dtype(f"{letter}{kind.byte_width}") if letter != "u" or self._is.is_integer(kind) else None

    def _element(self, kind: Any) -> np.dtype[Any] | None:
        """The type of the values, for lists of numbers."""
        return self._number(kind.value_type) if hasattr(kind, "value_field") else None

    def _holds_vectors(self, kind: Any) -> bool:
        """Whether a column of this type has lists of numbers, at any depth."""
        inner = (kind.field(number).type for number in range(kind.num_fields))
        return self._element(kind) is not None or any(map(self._holds_vectors, inner))

    def _with_nulls(self, name: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.result_type(dtype, np.float32) if dtype.kind != "f" and self._footer.may_hold_nulls(name) else dtype


def _decoded(kind: Any) -> Any:
    return kind.value_type if hasattr(kind, "index_type") else kind


class _ColumnIds(RowIds):
    def __init__(self, name: str, column: Columns, is_text: bool) -> None:
        self.name, self._column, self._is_text = name, column, is_text

    def read(self, start: int, stop: int) -> Dense:
        found = [self._names(batch.column(self.name)) for _, batch in self._column.batches(start, stop)]
        return np.concatenate(found) if found else np.empty(0, self.dtype())

    def dtype(self) -> np.dtype[Any]:
        footer = footer_of(self._column.file)
        return self._names(footer.arrow.nulls(0, footer.schema.field(self.name).type)).dtype

    def version(self, start: int, stop: int) -> str | None:
        return self._column.file.digest(self.name)

    def _names(self, array: Any) -> Dense:
        kinds = footer_of(self._column.file).arrow.types
        array = array.dictionary_decode() if kinds.is_dictionary(array.type) else array
        tests = kinds.is_integer, kinds.is_floating, kinds.is_timestamp, kinds.is_date
        if not self._is_text and any(test(array.type) for test in tests):
            return plain_names(array.to_numpy(zero_copy_only=False))
        return as_text(np.array(array.to_pylist(), object))
