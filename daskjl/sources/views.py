"""Sources that show another source's values in another arrangement."""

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
from daskjl.sources.limits import matrix_shape
from daskjl.sources.schema import Axis, Schema, column_order
from daskjl.sources.source import ChunkCount, Compute, Fingerprint, ListedFile, Source, SourceOptions, Tile
from daskjl.sources.strips import converted
from daskjl.spelling import option
from daskjl.storage.location import Location

_DESCRIPTION = (
    *("name", "location", "rows", "columns", "dtype", "nonzeros", "chunk_rows", "row_dimension", "row_shape", "column"),
    *(
        "ids",
        "schema",
        "beside",
        "attributes",
        "options",
        "files",
        "file_count",
        "notes",
        "caution",
        "masks_default_fill",
        "is_computed",
        "codes",
    ),
)


def matched(source: Source, wanted: Schema | None, owner: object, cure: str = "") -> Source:
    """`source` with its columns in the order of those that `owner` has. Raises InputError if they are other columns.

    If either side has no labels, columns go by position. The result's `schema` is all that both sides know: the very
    object `wanted` unless the source adds something. `cure` is as for `column_order`.
    """
    if wanted is None or source.schema is None:
        return source
    if (order := column_order(source.schema, wanted, source.name, owner, cure)) is None:
        result = copy.copy(source)
        result.schema = wanted.completed_by(source.schema)
        return result
    result = source.reordered(order)
    result.schema, result.row_shape = wanted, wanted.shape
    result.notes += (f"{source.name} has its columns in another order, and is read in that of {owner}.",)
    return result


def with_scalar_time(
    open_array: Callable[[SourceOptions], Source], times: Mapping[str, RowIds], options: SourceOptions
) -> Source:
    """Opens a variable that may be a snapshot: a map of one moment, which is one row however many axes it has.

    `times` are its scalar coordinates that hold a time. It is a snapshot if `row_dimension` names one of them, or by
    default if it is one of several files and its first axis is no time itself.
    """
    name = options.row_dimension or ("time" if "time" in times else next(iter(times), ""))
    if name not in times or options.ids not in (None, *times) or not (options.row_dimension or options.is_part):
        return open_array(options)
    whole = open_array(replace(options, row_dimension=None, ids=None))
    if options.row_dimension is None:
        if whole.row_dimension in ("time", "step") or (whole.ids and whole.ids.dtype().kind == "M"):
            return open_array(options)
        if options.recorded_rows not in (None, name):
            whole.caution = (
                f"Each file such as {whole.name} has a single {name}, and would now be one row. The target keeps its "
                f"rows, one for each {whole.row_dimension}. For a row for each file, project into a new target."
            )
            return whole
    return Snapshot(whole, name, times[options.ids or name])


class View(Source):
    """It is the same source as `inner`, and changes when that does."""

    def __init__(self, inner: Source) -> None:
        self.inner = inner
        for name in _DESCRIPTION:
            setattr(self, name, getattr(inner, name))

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

    def check_unchanged(self) -> None:
        self.inner.check_unchanged()

    def has_grown(self) -> bool:
        return self.inner.has_grown()

    def non_finite_hint(self) -> str:
        return self.inner.non_finite_hint()


class Reordered(View):
    """Column j is column `order[j]` of the inner source. It is read in strips of whole rows."""

    def __init__(self, inner: Source, order: Dense) -> None:
        super().__init__(inner)
        self._order = order.astype(np.min_scalar_type(-len(order)))
        self._digest = hashlib.sha256(self._order.tobytes()).hexdigest()

    def reordered(self, order: Dense) -> Source:
        order = self._order[order]
        return copy.copy(self.inner) if (np.diff(order) > 0).all() else Reordered(self.inner, order)

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        strip: Any = np.empty((0, 0))
        for top, left, block in self.inner.tiles(start, stop, min_rows=min_rows):
            height, width = block.shape
            if width < self.columns:
                strip = strip if len(strip) == height else np.empty((height, self.columns), self.dtype)
                strip[:, left : left + width] = block
            if left + width == self.columns:
                yield Tile(top, columns.start if columns else 0, self._picked(strip if left else block, columns))

    def read(self, start: int, stop: int, columns: range | None = None) -> Block:
        return self._picked(self.inner.read(start, stop), columns)

    def take(self, rows: Dense) -> Block:
        return self._picked(self.inner.take(rows), None)

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        return self.inner.strip_rows(rows, min_rows)

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        """A strip as it was read, and this one and the last as they are handed on."""
        reading = self.inner.tile_memory(rows, min_rows)
        strip = reading if self.sparse else self.strip_rows(rows, min_rows) * self.columns * self.dtype.itemsize
        return reading + 3 * strip + 16 * self.columns

    def row_offsets(self, rows: Dense) -> Dense:
        return self.inner.row_offsets(rows)

    def part(self, start: int, stop: int) -> Source:
        part = copy.copy(self)
        part.inner = self.inner.part(start, stop)
        part.ids, part.files = part.inner.ids, part.inner.files
        return part

    def fingerprints(self, bands: Sequence[range], *, checksum: bool = False) -> list[Fingerprint]:
        found = self.inner.fingerprints(bands, checksum=checksum)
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


class Snapshot(View):
    """All values of the inner source as one row, which is named by a time."""

    def __init__(self, inner: Source, dimension: str, time: RowIds) -> None:
        super().__init__(inner)
        schema = inner.schema or Schema(tuple(map(Axis, inner.row_shape or (inner.columns,))))
        self.schema = replace(schema, axes=(Axis(inner.rows, inner.row_dimension, inner.ids), *schema.axes))
        self.rows, self.columns, self.chunk_rows, self.row_shape = 1, inner.rows * inner.columns, 1, self.schema.shape
        self.row_dimension, self.ids = dimension, _Moment(time.name, time.read(0, 1))
        self.notes = (
            f"{inner.name} has a single {dimension}, so it is one row of {self.columns:,} columns. "
            f"For a row for each {inner.row_dimension}, give {option('row_dimension', inner.row_dimension)}.",
        )

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        if start < stop:
            yield Tile(0, columns.start if columns else 0, self.read(0, 1, columns))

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

    def fingerprints(self, bands: Sequence[range], *, checksum: bool = False) -> list[Fingerprint]:
        return self.inner.fingerprints([range(self.inner.rows)], checksum=checksum) * len(bands)


class SideBySide(Source):
    """Vectors of one length as the columns of a matrix, as AnnData stores a data frame."""

    nonzeros = None

    def __init__(self, name: str, location: Location, vectors: Mapping[str, Source]) -> None:
        self.name, self.location, self._vectors = name, location, list(vectors.values())
        if len({vector.rows for vector in self._vectors}) != 1:
            fault = "columns of several lengths" if vectors else "no column of numbers"
            raise InputError(f"The data frame {name} has {fault}. Store its values as an array.")
        self.rows, self.columns = matrix_shape(name, (self._vectors[0].rows, len(vectors)))
        self.dtype = np.result_type(*{vector.dtype for vector in self._vectors})
        self.chunk_rows = max(vector.chunk_rows for vector in self._vectors)
        self.schema = Schema.named(np.array(list(vectors), object))

    def identity(self) -> str:
        return self.name

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        for top in range(start, stop, height := self.strip_rows(self.rows, min_rows)):
            yield Tile(top, columns.start if columns else 0, self.read(top, min(top + height, stop), columns))

    def read(self, start: int, stop: int, columns: range | None = None) -> Dense:
        vectors = self._vectors if columns is None else self._vectors[columns.start : columns.stop]
        return np.hstack([converted(np.asarray(each.read(start, stop)), self.dtype, each.name) for each in vectors])

    def take(self, rows: Dense) -> Dense:
        return np.hstack([converted(np.asarray(each.take(rows)), self.dtype, each.name) for each in self._vectors])

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        return min(rows, max(self.chunk_rows, min_rows))

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        strip = self.strip_rows(rows, min_rows) * self.columns * self.dtype.itemsize
        return 3 * strip + max(vector.tile_memory(rows, min_rows) for vector in self._vectors)

    def fingerprints(self, bands: Sequence[range], *, checksum: bool = False) -> list[Fingerprint]:
        by_band = zip(*(vector.fingerprints(bands, checksum=checksum) for vector in self._vectors), strict=True)
        return [
            Fingerprint(combined(*(each.digest for each in found)), sum(each.missing_chunks for each in found))
            for found in by_band
        ]

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        return (count for vector in self._vectors for count in vector.chunk_counts(stop))

    def check_unchanged(self) -> None:
        for vector in self._vectors:
            vector.check_unchanged()


class _Moment(RowIds):
    """Unlike HeldIds, it is pickled with its source, as the parts of a joined source are."""

    def __init__(self, name: str, value: Dense) -> None:
        self.name, self._held = name, HeldIds(name, value)

    def read(self, start: int, stop: int) -> Dense:
        return self._held.read(start, stop)

    def version(self, start: int, stop: int) -> str | None:
        return str(self._held.read(0, 1)[0])
