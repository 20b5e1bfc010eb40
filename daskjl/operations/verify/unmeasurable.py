"""Rows with NaN or infinity, which have no distance."""

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import spans
from daskjl.errors import InputError
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.reading import NonFiniteTargetError, Reader, Selection
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.transforms.screening import zero_non_finite


def rows_to_skip(comparison: Comparison) -> Dense:
    """The source's rows that have a gap. This takes a pass of its own."""
    source = comparison.source.array
    found = [np.zeros(0, np.int64)]
    if source.dtype.kind == "f":
        height = comparison.streaming_height(8)
        jobs = ((source.part(band.start, band.stop), band) for band in spans(source.rows, height))
        with comparison.runner.progress.stage("Finding rows to skip", source.rows, nbytes=source.nbytes) as advance:
            for position, rows in comparison.runner.map(_rows_with_gaps, jobs):
                found.append(rows)
                advance(min(height, source.rows - position * height))
    return np.sort(np.concatenate(found))


def all_rows_skipped(source: Source) -> InputError:
    return InputError(
        f"All {source.rows:,} rows of {source.name} hold NaN or infinity, so skipping them leaves nothing to verify. "
        f"Use {option('non_finite', 'zero')} to count such values as 0, or drop the columns that hold them."
    )


def check_target(comparison: Comparison) -> None:
    """Read all of it, for a sample that does not: a row that was never written must not pass."""
    target = comparison.target.array
    if target.dtype.kind != "f":
        return
    alone = Comparison(
        comparison.target, comparison.target, None, comparison.runner, comparison.memory, comparison.skipped
    )
    jobs = ((alone.select(rows),) for rows in alone.bands(alone.streaming_height(8)))
    with comparison.runner.progress.stage("Checking the target", comparison.rows, nbytes=target.nbytes) as advance:
        for _, count in comparison.runner.map(_read_target, jobs):
            advance(count)


def blame(comparison: Comparison, error: NonFiniteTargetError) -> InputError:
    """Raises the source's error instead if the gap came from there."""
    row, column = error.args
    selection = comparison.select(np.array([row]))
    comparison.runner.gather(_read_all, [(selection.source, selection.rows, selection.room)])
    cure = "Project it again."
    if comparison.source.on_gap == "zero":
        cure = "Project it again or, if rows with gaps were left out, verify with --non-finite skip."
    return InputError(
        f"The target {comparison.target.array.name} holds NaN or infinity at row {row}, column {column}, where the "
        f"source is finite. That row was never written, is damaged, or overflowed the target's type. {cure}"
    )


def _rows_with_gaps(source: Source, band: range) -> Dense:
    has_gap = np.zeros(len(band), bool)
    for tile in source.tiles(band.start, band.stop):
        counts = zero_non_finite(tile.values)[1]
        has_gap[tile.row - band.start :][: len(counts)] |= counts > 0
    return band.start + np.flatnonzero(has_gap)


def _read_target(selection: Selection) -> int:
    _read_all(selection.target, selection.rows, selection.room)
    return len(selection.rows)


def _read_all(reader: Reader, rows: Dense, room: int) -> None:
    for columns in spans(reader.array.columns, reader.width(len(rows), room)):
        reader.read(rows, columns)
