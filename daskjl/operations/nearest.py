"""The rows of a target that are nearest to some raw queries, by a pass over all of it."""

import io
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import check_deadline
from daskjl.distortion.recall import Nearest, find_nearest
from daskjl.distortion.rows import HeldRows, spans
from daskjl.errors import InputError, RunError
from daskjl.execution.runner import Runner
from daskjl.operations.changes import Watch
from daskjl.operations.recorded import open_as_recorded
from daskjl.operations.result import Result
from daskjl.operations.scan import RowReader, admit
from daskjl.projection import Projection
from daskjl.sources.schema import Axis, Schema, column_order
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.strips import with_gaps_as_nan
from daskjl.sources.views import matched
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.targets.ids import take_ids
from daskjl.targets.record import Record
from daskjl.transforms.screening import first_non_finite

# Shares of a task's memory: for the queries of one pass with their neighbours, the rows in hand, and the search.
_QUERY_SHARE, _ROW_SHARE, _WORK_SHARE = 0.15, 0.1, 0.2
_BYTES_PER_NEIGHBOUR = 256
_MOST_QUERY_BYTES = 64_000_000
_STRIP_BYTES = 16_000_000

# A task has about this many multiplications, some seconds' worth. Reading a row costs as much as this many queries.
_TASK_PRODUCTS = 2 * 10**11
_QUERIES_PER_READ = 200

_SHOWN_QUERIES = 10


@dataclass(frozen=True, eq=False)
class Neighbours(Result):
    """The nearest rows of each query. Each array has a line for each query, with the nearest first."""

    rows: Dense
    """Row numbers in the target; ties go to the lower. -1 for a query that is skipped for holding NaN or infinity."""

    distances: Dense
    """Euclidean and not squared; for the metric "inner", the inner products."""

    ids: Dense | None
    """The names of those rows, if the target has any."""

    metric: str
    target: str
    rows_searched: int

    def headline(self) -> str:
        (queries, count), by = self.rows.shape, "inner product" if self.metric == "inner" else "distance"
        asked = "1 query" if queries == 1 else f"each of {queries:,} queries"
        found = "nearest" if count == 1 else f"{count:,} nearest"
        return f"The {found} of {self.rows_searched:,} rows for {asked}, with the {by} in brackets."

    def facts(self) -> list[tuple[str, str]]:
        return [(f"query {query}", self._line(query)) for query in range(min(len(self.rows), _SHOWN_QUERIES))]

    def remarks(self) -> list[str]:
        is_cut = len(self.rows) > _SHOWN_QUERIES
        return [f"These are the first {_SHOWN_QUERIES} queries. The JSON has all of them."] * is_cut

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"ids": None if self.ids is None else _plain(self.ids)}

    def _line(self, query: int) -> str:
        if (self.rows[query] < 0).any():
            return "skipped, since it holds NaN or infinity"
        names = [f"row {row}" for row in self.rows[query]]
        if self.ids is not None:
            names = [f"{row} {name!r}" for row, name in zip(names, _plain(self.ids[query]), strict=True)]
        return ", ".join(f"{name} ({value:.4g})" for name, value in zip(names, self.distances[query], strict=True))


def _plain(ids: Dense) -> Any:
    """As lists of JSON's types, with times as text."""
    return (np.datetime_as_string(ids, "auto") if ids.dtype.kind == "M" else ids).tolist()


def open_queries(
    queries: Any, options: Mapping[str, Any] | None, selection: SourceOptions, record: Record, projection: Projection
) -> Source | Dense:
    """The queries as a source. One row, or a list of rows, is no source, and comes back already projected."""
    if isinstance(queries, str | os.PathLike) and os.fspath(queries).endswith(".npy"):
        queries = _one_row_in(Location.parse(queries, options), projection.d, queries)
    if isinstance(queries, list | tuple):
        # Joined first, rows with labels would lose them.
        if any(hasattr(row, "shape") for row in queries) and not any(map(np.isscalar, queries)):
            return np.vstack([np.asarray(projection.apply(row)) for row in queries])
        is_source = all(isinstance(path, str | os.PathLike) for path in queries)
    else:
        shape = getattr(queries, "shape", None)
        is_known = isinstance(shape, tuple) and all(isinstance(size, int) for size in shape)
        is_source = not (shape and is_known and (len(shape) < 2 or math.prod(shape) in (0, projection.d)))
    if not is_source:
        return np.atleast_2d(np.asarray(projection.apply(queries)))

    source = open_as_recorded(queries, options, selection, record)
    along, schema = record.source.get("row_dimension"), source.description.schema
    if along and not selection.row_dimension and schema and along in (axis.dimension for axis in schema.axes):
        source = open_as_recorded(queries, options, replace(selection, row_dimension=along), record)
    if source.rows > 1 and source.rows * source.columns == projection.d and not source.sparse:
        return np.atleast_2d(np.asarray(projection.apply(_as_one_row(source, projection.schema))))
    source = matched(source, projection.schema, "the target")
    if source.columns != projection.d:
        hint = " Rows are points: transpose it." * (source.rows == projection.d)
        raise InputError(
            f"{source.name} has {source.columns} columns, but the target was made from rows of {projection.d}. "
            f"Give raw rows as queries, not projected ones.{hint}"
        )
    return source


def _as_one_row(source: Source, wanted: Schema | None) -> Dense:
    """A single map, such as one day of a cube, opens as a row for each latitude. This undoes that."""
    told, values = source.description, np.asarray(_values(source, range(source.rows)))
    if wanted is None or told.schema is None:
        return values.reshape(source.rows, *told.row_shape or (-1,))
    schema = replace(told.schema, axes=(Axis(source.rows, told.row_dimension, told.ids), *told.schema.axes))
    order = column_order(schema, wanted, source.name, "the target")
    return values.ravel() if order is None else values.ravel()[order]


def _one_row_in(file: Location, d: int, otherwise: Any) -> Any:
    """What a .npy file holds if that is a single row of d values, and else `otherwise`."""
    with suppress(ValueError, EOFError, MemoryError):
        if files.is_file(file) and (values := np.load(io.BytesIO(files.read(file, 0, 8 * d + 4096) or b""))).size == d:
            return values
    return otherwise


def search_target(
    target: Source,
    record: Record,
    projection: Projection,
    queries: Source | Dense,
    count: int,
    metric: str,
    runner: Runner,
) -> Neighbours:
    """`queries` is a source of raw rows, or an array of projected ones."""
    admit(target, runner)
    watch = Watch(target, runner)
    count = min(count, target.rows - record.rows_skipped)
    query_bytes = 16 * target.columns + _BYTES_PER_NEIGHBOUR * count
    height = max(int(min(_QUERY_SHARE * runner.memory, _MOST_QUERY_BYTES)) // query_bytes, 1)
    total = queries.rows if isinstance(queries, Source) else len(queries)
    rows, distances = np.full((total, count), -1), np.full((total, count), np.nan)
    with runner.progress.stage("Searching", target.rows * -(-total // height)) as advance:
        for first, projected in _in_turns(queries, projection, height, runner):
            if record.non_finite != "skip" and (fault := first_non_finite(projected)):
                raise InputError(
                    f"Query {first + fault[0]} holds NaN or infinity, or values so large that its projection "
                    "overflows. Correct it, or leave it out."
                )
            if len(asked := np.flatnonzero(np.isfinite(projected).all(axis=1))):
                found = _one_pass(target, record, projected[asked], count, metric == "inner", runner, advance)
                rows[first + asked] = found["row"]
                distances[first + asked] = 0 - found["distance"] if metric == "inner" else np.sqrt(found["distance"])
    ids = _names_of(target, record, rows)
    target.check_unchanged()
    if (look := watch.look()).changed or look.doubted:
        raise RunError(f"{target.name} was written to during the search. Search again when that run has ended.")
    return Neighbours(rows, distances, ids, metric, target.name, target.rows - record.rows_skipped)


def _in_turns(
    queries: Source | Dense, projection: Projection, height: int, runner: Runner
) -> Iterator[tuple[int, Dense]]:
    """The projected queries, `height` at a time, each batch with the number of its first query."""
    if not isinstance(queries, Source):
        yield from ((turn.start, queries[turn]) for turn in spans(len(queries), height))
        return
    admit(queries, runner)
    strip = _strip_rows(queries, runner.memory)
    for turn in spans(queries.rows, height):
        pieces = (turn[piece.start : piece.stop] for piece in spans(len(turn), strip))
        jobs = ((projection, queries.part(piece.start, piece.stop), piece) for piece in pieces)
        yield turn.start, np.concatenate(runner.gather(_project, jobs))
    queries.check_unchanged()


def _project(projection: Projection, source: Source, rows: range) -> Any:
    return projection.apply(_values(source, rows))


def _values(source: Source, rows: range) -> Any:
    return with_gaps_as_nan(source.read(rows.start, rows.stop), source.missing_integer)


def _one_pass(
    target: Source,
    record: Record,
    queries: Dense,
    count: int,
    inner: bool,
    runner: Runner,
    advance: Callable[[int], None],
) -> Dense:
    """The records of each query's neighbours, a line for each. Later tasks are told how near a row must be by now."""
    strip = _strip_rows(target, runner.memory)
    wanted = min(_TASK_PRODUCTS / ((len(queries) + _QUERIES_PER_READ) * target.columns), target.rows / runner.slots / 3)
    tasks = list(spans(target.rows, math.ceil(wanted / strip) * strip))
    nearest, held = Nearest(len(queries), count), runner.keep(HeldRows, queries)
    reader = RowReader(target, "error" if record.non_finite != "skip" else "skip")
    shared = held, count, inner, strip, int(_WORK_SHARE * runner.memory)
    jobs = ((reader.part(rows.start, rows.stop), rows, nearest.limits(), *shared) for rows in tasks)
    for position, found in runner.map(_search, jobs):
        nearest += found
        advance(len(tasks[position]))
    if len(nearest.found) != len(queries) * count:
        raise InputError(f"{target.name} has lost rows that its record counts. Run daskjl project on it again.")
    return nearest.found.reshape(len(queries), count)


def _search(
    reader: RowReader, rows: range, limits: Dense, queries: HeldRows, count: int, inner: bool, strip: int, room: int
) -> Nearest:
    nearest = Nearest(queries.count, count)
    for span in spans(len(rows), strip):
        check_deadline()
        numbers, values = reader.read_kept(np.arange(span.start, span.stop) + rows.start)
        if len(numbers):
            nearest += find_nearest(queries, HeldRows(values), numbers, count, limits, room, inner=inner)
            limits = np.minimum(limits, nearest.limits())
    return nearest


def _strip_rows(source: Source, memory: int) -> int:
    """How many rows to read at once: whole chunks, unless one chunk's rows would not fit."""
    row_bytes = max(source.nbytes // source.rows, 1)
    chunks = max(_STRIP_BYTES // (row_bytes * source.chunk_rows), 1)
    return max(min(chunks * source.chunk_rows, int(_ROW_SHARE * memory) // row_bytes), 1)


def _names_of(target: Source, record: Record, rows: Dense) -> Dense | None:
    """A copy of a target in another format has its names beside its rows, like any source."""
    if not rows.size:
        return None
    wanted, places = np.unique(np.maximum(rows, 0), return_inverse=True)
    if target.location and (stored := take_ids(target.location, wanted, appended=record.batches is not None)):
        found: Dense = stored[1][places]
    elif target.ids is not None:
        found = target.ids.take(wanted)[places]
    else:
        return None
    if (rows < 0).any():
        found = found if found.dtype.kind == "M" else found.astype(object)
        found[rows < 0] = None
    return found
