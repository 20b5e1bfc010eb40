"""The one way from a source to its rows: every operation opens, reads and cleans them here."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, get_args

import numpy as np
from numpy.typing import DTypeLike

from daskjl.arrays import Block, Dense
from daskjl.checks import one_of
from daskjl.choices import NonFinite
from daskjl.errors import InputError, warn
from daskjl.execution.runner import Runner
from daskjl.operations.absent_chunks import count_chunks, warn_of_absent_chunks
from daskjl.operations.preflight import require_shared
from daskjl.operations.preprocessed import preprocessed
from daskjl.sources.ids import by_chunk
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.sources.weights import read_weights
from daskjl.spelling import option
from daskjl.transforms.screening import first_inexact, first_non_finite, zero_non_finite

log = logging.getLogger("daskjl")

POLICIES = get_args(NonFinite)

_MOST_DECODED_BYTES = 256_000_000


class NonFiniteError(InputError):
    row: int
    column: int


def open_rows(source: object, storage_options: Mapping[str, Any] | None = None, **selection: Any) -> Source:
    """Reads metadata only, and logs how it was understood. `selection` goes to `open_source`."""
    opened = open_source(source, storage_options, **selection)
    for note in opened.description.notes:
        log.info("%s", note)
    if opened.description.caution:
        warn(opened.description.caution)
    return opened


def open_reader(
    source: object,
    storage_options: Mapping[str, Any] | None,
    non_finite: str,
    preprocess: object = None,
    dtype: DTypeLike | None = None,
    weights: object = None,
    **selection: Any,
) -> "RowReader":
    """`dtype` is that of the projection, which decides the precision of the steps."""
    policy = one_of("non_finite", non_finite, POLICIES)
    opened = open_rows(source, storage_options, **selection)
    return RowReader(preprocessed(opened, preprocess, dtype, read_weights(weights, opened, storage_options)), policy)


def admit(source: Source, runner: Runner) -> None:
    """Before an operation reads: compare the workers' view, warn of absent chunks, and do what rows share."""
    require_shared(runner, source)
    warn_of_absent_chunks(source, count_chunks(source).absent)
    source.compute_shared(runner.compute, runner.memory)


class CleanTile(NamedTuple):
    """A tile with zeros in place of NaN and infinity. Its buffer may be reused: never keep or change it."""

    row: int
    column: int
    values: Block

    non_finite: Dense
    """How many values of each row were replaced. Added up over a row's tiles, this goes to `is_skipped`."""


def is_skipped(policy: str, non_finite: Dense) -> Dense:
    """Which rows are left out, given how many values of each were replaced."""
    return non_finite > 0 if policy == "skip" else np.zeros(len(non_finite), bool)


class Listener(Protocol):
    def add(self, tile: CleanTile) -> None:
        """Tiles come strip by strip from top to bottom, and within a strip from left to right."""


@dataclass(frozen=True)
class RowReader:
    """A source, and what to do about its NaN and infinity."""

    source: Source
    non_finite: str = "error"

    searches: bool = True
    """False lets NaN through under `error`, for a projection: it shows in the far smaller result. Then `check`."""

    def part(self, start: int, stop: int) -> "RowReader":
        """What to send to a task that touches only these rows."""
        return replace(self, source=self.source.part(start, stop))

    def read(self, rows: Dense | range, columns: range | None = None) -> CleanTile:
        """The given rows, which are sorted and distinct, as one block that the caller owns."""
        columns = None if columns is None or len(columns) == self.source.columns else columns
        start, stop = int(rows[0]), int(rows[-1]) + 1
        if stop - start == len(rows):
            block = self.source.read(start, stop, columns)
        else:
            picked = np.asarray(rows)
            block = self.source.take(picked) if columns is None else _take_columns(self.source, picked, columns)
        return self.clean(block, rows, columns.start if columns else 0)

    def read_kept(self, rows: Dense) -> tuple[Dense, Block]:
        """Those of the given rows that are not skipped: their numbers, and their values."""
        tile = self.read(rows)
        kept = np.flatnonzero(~is_skipped(self.non_finite, tile.non_finite))
        return rows[kept], tile.values if len(kept) == len(rows) else tile.values[kept]

    def clean(self, block: Block, rows: Dense | range, column: int) -> CleanTile:
        """`block` holds `rows` from `column` on."""
        if (gap := self.source.missing_integer) is not None and (gaps := np.asarray(block) == gap).any():
            if self.non_finite == "error":
                row, at = np.unravel_index(gaps.argmax(), gaps.shape)
                raise _non_finite_error(self.source, int(rows[row]), column + int(at))
            return self.clean(np.where(gaps, 0, np.asarray(block)), rows, column)._replace(non_finite=gaps.sum(axis=1))
        if found := first_inexact(block):
            raise InputError(
                f"{self.source.name} holds {block[found]} at row {rows[found[0]]}, column {column + found[1]}, which "
                "float64 cannot tell from its neighbours. Subtract a common offset from such columns, which changes no "
                "distance; or convert the source to float64, if the last digits do not matter."
            )
        if self.non_finite != "error":
            return CleanTile(int(rows[0]), column, *zero_non_finite(block))
        if self.searches and (found := first_non_finite(block)):
            self.source.check_unchanged()  # a source that has vanished may read as NaN
            raise _non_finite_error(self.source, int(rows[found[0]]), column + found[1])
        return CleanTile(int(rows[0]), column, block, np.zeros(len(rows), np.int64))

    def check(self, row: int) -> None:
        """Raise the error that a search of this row gives, if any."""
        for _ in scan(replace(self, searches=True), range(row, row + 1)):
            pass


def scan(
    reader: RowReader,
    rows: range,
    listeners: Iterable[Listener] = (),
    *,
    min_rows: int = 1,
    columns: range | None = None,
) -> Iterator[CleanTile]:
    """One pass: each tile is decoded once, told to every listener, and then yielded."""
    listeners = tuple(listeners)
    for row, column, values in reader.source.tiles(rows.start, rows.stop, min_rows=min_rows, columns=columns):
        tile = reader.clean(values, range(row, row + values.shape[0]), column)
        for listener in listeners:
            listener.add(tile)
        yield tile


def batches(source: Source, rows: Dense, most_bytes: float) -> list[Dense]:
    """Sorted rows in batches of about that size, cut only between chunks, so that none is decoded twice."""
    row_bytes = source.nbytes / source.rows
    cuts, start, chunks = [], 0, 0
    for stop in (np.flatnonzero(np.diff(rows // source.chunk_rows)) + 1).tolist():
        chunks += 1
        if (stop - start + 1) * row_bytes > most_bytes or chunks * source.chunk_rows * row_bytes > _MOST_DECODED_BYTES:
            cuts.append(stop)
            start, chunks = stop, 0
    return np.split(rows, cuts)


def _non_finite_error(source: Source, row: int, column: int) -> NonFiniteError:
    sentences = (
        f"{source.name} holds NaN or infinity at row {row}, column {column}.",
        source.non_finite_hint(),
        f"Use {option('non_finite', 'zero')} to count such values as 0,",
        f"or {option('non_finite', 'skip')} to leave their rows out.",
    )
    error = NonFiniteError(" ".join(filter(None, sentences)))
    error.row, error.column = row, column
    return error


def _take_columns(source: Source, rows: Dense, columns: range) -> Dense:
    block = np.empty((len(rows), len(columns)), source.dtype)
    for wanted in by_chunk(rows, source.chunk_rows):
        group = rows.searchsorted(wanted)
        for tile in source.tiles(int(wanted[0]), int(wanted[-1]) + 1, columns=columns):
            (height, width), first = tile.values.shape, tile.column - columns.start
            inside = group[(wanted >= tile.row) & (wanted < tile.row + height)]
            block[inside, first : first + width] = tile.values[rows[inside] - tile.row]
    return block
