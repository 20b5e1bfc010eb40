"""Projecting rows that are too few to keep every worker busy: each takes a share of the columns."""

from typing import NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.operations.project.tasks import Origin, Strip, Work, Written, write_bands
from daskjl.operations.scan import scan
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.targets.claim import Claim


class Share(NamedTuple):
    """The projection of some rows over some columns, as one partial sum for each segment."""

    sums: list[Dense]
    gaps: Dense


def project_share(work: Work, source: Source, rows: range, columns: range) -> Share:
    transform, dtype = Projection.from_dict(work.spec).transform, work.dtype
    segment = transform.segment
    share = Share(
        [np.empty((len(rows), transform.k), dtype) for _ in columns[::segment]], np.zeros(len(rows), np.int64)
    )
    for tile in scan(work.reader(source), rows, min_rows=work.min_rows, columns=columns):
        height, width = tile.values.shape
        strip = slice(tile.row - rows.start, tile.row - rows.start + height)
        share.gaps[strip] += tile.non_finite
        values, column = np.asarray(tile.values), tile.column
        while column < tile.column + width:
            if column % segment == 0:
                accumulator = transform.accumulator(height, dtype, column)
            stop = min(column - column % segment + segment, tile.column + width)
            accumulator.add(values[:, column - tile.column : stop - tile.column])
            if stop % segment == 0 or stop == columns.stop:
                share.sums[(column - columns.start) // segment][strip] = accumulator.finish()
            column = stop
    return share


def write_shares(
    work: Work, claim: Claim, source: Source, bands: range, origins: list[Origin], shares: list[Share]
) -> Written:
    """Adds the segments from left to right, exactly as one accumulator would have."""
    first, *others = (partial for share in shares for partial in share.sums)
    total = first.copy()
    with np.errstate(invalid="ignore", over="ignore"):
        for partial in others:
            total += partial
    return write_bands(work, claim, source, bands, origins, [Strip(total, np.sum([s.gaps for s in shares], axis=0))])
