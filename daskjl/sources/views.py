"""Sources that show another source's values in another arrangement, or decoded."""

import copy
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.errors import InputError
from daskjl.sources.content import combined
from daskjl.sources.ids import HeldIds, RowIds
from daskjl.sources.schema import Axis, Schema, column_order
from daskjl.sources.source import ChunkCount, Compute, Fingerprint, ListedFile, Source, SourceOptions, Tile
from daskjl.sources.strips import whole_rows
from daskjl.spelling import option
from daskjl.storage.location import Location
from daskjl.transforms.codes import MOST_BITS, Codes


def matched(source: Source, wanted: Schema | None, owner: object, cure: str = "") -> Source:
    """`source` with its columns in the order of those that `owner` has. Raises InputError if they are other columns.

    If either side has no labels, columns go by position. The result's `schema` is all that both sides know: the very
    object `wanted` unless the source adds something. `cure` is as for `column_order`.
    """
    if wanted is None or (found := source.description.schema) is None:
        return source
    if (order := column_order(found, wanted, source.name, owner, cure)) is None:
        return source.described(schema=wanted.completed_by(found))
    note = f"{source.name} has its columns in another order, and is read in that of {owner}."
    return reordered(source, order).described(schema=wanted, row_shape=wanted.shape).noted(note)


def reordered(source: Source, order: Dense) -> Source:
    """A source whose column j is column `order[j]` of the given one."""
    return source.read_in_order(order) or _Reordered(source, order)


def with_scalar_time(
    open_array: Callable[[SourceOptions], Source], times: Mapping[str, RowIds], options: SourceOptions
) -> Source:
    """Opens a variable that may be a map of one moment, which is one row however many axes it has.

    `times` are its scalar coordinates that hold a time. It is such a map if `row_dimension` names one of them, or by
    default if it is one of several files and its first axis is no time itself.
    """
    name = options.row_dimension or ("time" if "time" in times else next(iter(times), ""))
    if name not in times or options.ids not in (None, *times) or not (options.row_dimension or options.is_part):
        return open_array(options)
    whole = open_array(replace(options, row_dimension=None, ids=None))
    along = whole.description.row_dimension
    if options.row_dimension is None:
        if along in ("time", "step") or (whole.ids and whole.ids.dtype().kind == "M"):
            return open_array(options)
        if options.recorded_rows not in (None, name):
            return whole.described(
                caution=f"Each file such as {whole.name} has a single {name}, and would now be one row. The target "
                f"keeps its rows, one for each {along}. For a row for each file, project into a new target."
            )
    return _OneRow(whole, name, times[options.ids or name])


class View(Source):
    """Shows other values, but is the same source as `inner`, and changes when that does.

    A subclass sets what differs, and says how its rows are read.
    """

    def __init__(self, inner: Source) -> None:
        self.inner, self.name, self.location, self.description = inner, inner.name, inner.location, inner.description
        self.rows, self.columns, self.dtype, self.nonzeros = inner.rows, inner.columns, inner.dtype, inner.nonzeros
        self.chunk_rows, self.is_computed, self.missing_integer = (
            inner.chunk_rows,
            inner.is_computed,
            inner.missing_integer,
        )

    def part(self, start: int, stop: int) -> Source:
        part = copy.copy(self)
        part.inner = self.inner.part(start, stop)
        part.description = part.inner.description
        return part

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        return self.inner.strip_rows(rows, min_rows)

    def row_offsets(self, rows: Dense) -> Dense:
        return self.inner.row_offsets(rows) * (self.nbytes / self.inner.nbytes)

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        return self.inner.fingerprints(bands)

    def stamp(self) -> str | None:
        return self.inner.stamp()

    def identity(self) -> str:
        return self.inner.identity()

    def is_known_as(self, identity: str) -> bool:
        return self.inner.is_known_as(identity)

    def reads_from(self) -> list[Location]:
        return self.inner.reads_from()

    def listed_files(self) -> Sequence[ListedFile]:
        return self.inner.listed_files()

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        return self.inner.chunk_counts(stop)

    def compute_shared(self, compute: Compute, memory: int) -> None:
        self.inner.compute_shared(compute, memory)

    def has_grown(self) -> bool:
        return self.inner.has_grown()

    def non_finite_hint(self) -> str:
        return self.inner.non_finite_hint()


class _Reordered(View):
    """Column j is column `order[j]` of the inner source. It is read in strips of whole rows."""

    def __init__(self, inner: Source, order: Dense) -> None:
        super().__init__(inner)
        self._order = order.astype(np.min_scalar_type(-len(order)))
        self._digest = hashlib.sha256(self._order.tobytes()).hexdigest()

    def read_in_order(self, order: Dense) -> Source:
        order = self._order[order]
        source = self.inner if (np.diff(order) > 0).all() else _Reordered(self.inner, order)
        return source.described(**vars(self.description))

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        for top, _, rows in whole_rows(self.inner.tiles(start, stop, min_rows=min_rows), self.columns):
            yield Tile(top, columns.start if columns else 0, self._picked(rows, columns))

    def read(self, start: int, stop: int, columns: range | None = None) -> Block:
        return self._picked(self.inner.read(start, stop), columns)

    def take(self, rows: Dense) -> Block:
        return self._picked(self.inner.take(rows), None)

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        """A strip as it was read, and this one and the last as they are handed on."""
        reading = self.inner.tile_memory(rows, min_rows)
        strip = reading if self.sparse else self.strip_rows(rows, min_rows) * self.columns * self.dtype.itemsize
        return reading + 3 * strip + 16 * self.columns

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        found = self.inner.fingerprints(bands)
        return [each._replace(digest=combined(each.digest, self._digest)) for each in found]

    def stamp(self) -> str | None:
        return combined(self.inner.stamp(), self._digest)

    def _picked(self, rows: Any, columns: range | None) -> Block:
        return columns_in_order(rows, self._order if columns is None else self._order[columns.start : columns.stop])


def columns_in_order(rows: Any, order: Dense) -> Block:
    """A copy of dense or CSR rows that has the given columns."""
    if isinstance(rows, np.ndarray):
        return rows.take(order, axis=1)
    picked = rows[:, order]
    picked.sort_indices()
    return picked  # type: ignore[no-any-return]


class _OneRow(View):
    """All values of the inner source as one row, which is named by a time."""

    def __init__(self, inner: Source, dimension: str, time: RowIds) -> None:
        super().__init__(inner)
        own = inner.description
        schema = own.schema or Schema(tuple(map(Axis, own.row_shape or (inner.columns,))))
        schema = replace(schema, axes=(Axis(inner.rows, own.row_dimension, own.ids), *schema.axes))
        self.rows, self.columns, self.chunk_rows = 1, inner.rows * inner.columns, 1
        note = (
            f"{inner.name} has a single {dimension}, so it is one row of {self.columns:,} columns. "
            f"For a row for each {own.row_dimension}, give {option('row_dimension', own.row_dimension)}."
        )
        ids = HeldIds(time.name, time.read(0, 1))
        self.description = replace(
            own, row_dimension=dimension, row_shape=schema.shape, ids=ids, schema=schema, notes=(note,)
        )

    def part(self, start: int, stop: int) -> Source:
        return self

    def row_offsets(self, rows: Dense) -> Dense:
        return rows * self.nbytes

    def read(self, start: int, stop: int, columns: range | None = None) -> Dense:
        wanted, width = range(self.columns) if columns is None else columns, self.inner.columns
        first, last = wanted.start // width, -(-wanted.stop // width)
        row = np.asarray(self.inner.read(first, last)).reshape(1, -1)
        return row[start:stop, wanted.start - first * width : wanted.stop - first * width]

    def take(self, rows: Dense) -> Dense:
        return self.read(0, len(rows))

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        return self.inner.tile_memory(self.inner.rows) + self.nbytes

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        return self.inner.chunk_counts()

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        return self.inner.fingerprints([range(self.inner.rows)]) * len(bands)


def decoded(source: Source, attributes: Mapping[str, Any]) -> Source:
    """`source` itself, unless its attributes say that its bytes are codes. Nothing must take those for numbers."""
    record = attributes.get("daskjl")
    if not isinstance(record, Mapping) or (bits := record.get("bits")) is None or source.dtype != np.uint8:
        return source
    k = record["projection"].get("k") if isinstance(record.get("projection"), Mapping) else None
    is_sound = isinstance(k, int) and isinstance(bits, int) and k > 0 and 0 < bits <= MOST_BITS
    if not is_sound or (codes := Codes(k, bits)).row_bytes != source.columns:  # type: ignore[arg-type]
        raise InputError(
            f"{source.name} has {source.columns} bytes a row, which does not fit the k {k} and bits {bits} in its "
            "attribute 'daskjl'. Restore it from a good copy."
        )
    return _Decoded(source, codes)


class _Decoded(View):
    def __init__(self, inner: Source, codes: Codes) -> None:
        super().__init__(inner)
        self._codes = self.codes = codes
        self.columns = self.chunk_columns = codes.k
        self.dtype, self.description = np.dtype(np.float32), replace(inner.description, row_shape=None, schema=None)

    def read(self, start: int, stop: int, columns: range | None = None) -> Dense:
        stored = np.asarray(self.inner.read(start, stop))
        if columns is None:
            return self._codes.decode(stored)
        # A caller who asks for some columns has no room for all of them.
        out, height = np.empty((len(stored), len(columns)), self.dtype), self.chunk_rows
        for top in range(0, len(out), height):
            out[top : top + height] = self._codes.decode(stored[top : top + height])[:, columns.start : columns.stop]
        return out

    def take(self, rows: Dense) -> Dense:
        return self._codes.decode(np.asarray(self.inner.take(rows)))

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        return min(rows, -(-min_rows // self.chunk_rows) * self.chunk_rows)

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        strip = self.strip_rows(rows, min_rows)
        return self.inner.tile_memory(strip) + strip * (self._codes.row_bytes + self.columns * self.dtype.itemsize)
