"""Rows with NaN or infinity, which have no distance."""

from dataclasses import replace

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import spans
from daskjl.errors import InputError
from daskjl.operations.scan import RowReader, scan
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.reading import NonFiniteTargetError, Selection
from daskjl.sources.source import Source
from daskjl.spelling import option


def rows_to_skip(comparison: Comparison) -> Dense:
    """The source's rows that hold any. This takes a pass of its own."""
    source = comparison.source
    found = [np.zeros(0, np.int64)]
    if source.dtype.kind == "f" or source.missing_integer is not None:
        height = comparison.streaming_height(8)
        jobs = ((RowReader(source.part(band.start, band.stop), "skip"), band) for band in spans(source.rows, height))
        with comparison.runner.progress.stage("Finding rows to skip", source.rows, nbytes=source.nbytes) as advance:
            for position, rows in comparison.runner.map(_non_finite_rows, jobs):
                found.append(rows)
                advance(min(height, source.rows - position * height))
        comparison.source_rows.add(source.rows)
    return np.sort(np.concatenate(found))


def all_rows_skipped(source: Source) -> InputError:
    return InputError(
        f"All {source.rows:,} rows of {source.name} hold NaN or infinity, so skipping them leaves nothing to verify. "
        f"Use {option('non_finite', 'zero')} to count such values as 0, or drop the columns that hold them."
    )


def check_target(comparison: Comparison) -> None:
    """Read all of it, for a sample that does not: a row that was never written must not pass."""
    target = comparison.target
    if target.dtype.kind != "f":
        return
    alone = replace(comparison, source=target)
    jobs = ((alone.select(rows),) for rows in alone.bands(alone.streaming_height(8)))
    with comparison.runner.progress.stage("Checking the target", comparison.rows, nbytes=target.nbytes) as advance:
        for _, count in comparison.runner.map(_read_target, jobs):
            advance(count)


def blame(comparison: Comparison, error: NonFiniteTargetError) -> InputError:
    """Raises the source's error instead if the value came from there."""
    row, column = error.args
    comparison.runner.gather(RowReader.check, [(comparison.select(np.array([row])).source, row)])
    cure = "Project it again."
    if comparison.non_finite == "zero":
        cure = f"Project it again or, if such rows were left out, verify with {option('non_finite', 'skip')}."
    return InputError(
        f"The target {comparison.target.name} holds NaN or infinity at row {row}, column {column}, where the "
        f"source is finite. That row was never written, is damaged, or overflowed the target's type. {cure}"
    )


def _non_finite_rows(reader: RowReader, band: range) -> Dense:
    found = [tile.row + np.flatnonzero(tile.non_finite) for tile in scan(reader, band)]
    return np.unique(np.concatenate(found))


def _read_target(selection: Selection) -> int:
    for piece in spans(selection.target.source.columns, selection.width(selection.target)):
        selection.target.read(selection.rows, piece)
    return len(selection.rows)
