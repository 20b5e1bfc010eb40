"""Chooses the centres that rows are coded from. Any choice gives the right answer, and a good one gives it sooner.

A pair's margin grows with its rows' distances from their centres. In clusters, counts and time series many pairs are
far closer to each other than to the mean, and with the mean alone all those would stay in doubt.
"""

from typing import Any

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.distortion.differences import exact_in
from daskjl.distortion.screen import PANEL, ByteRows, Layout, to_centres

_MEAN_ROWS = 32
_MOST_CENTRES = 64
# A row's distance to a centre costs about ten screened pairs, so this keeps the centres below a tenth of the work.
_PAIRS_PER_DISTANCE = 128
_BYTES_PER_DISTANCE = 64
_TRIAL_ROWS_PER_CENTRE = 8


def mean_of(blocks: list[Any]) -> Dense:
    """Of a few rows of each block."""
    spread = [block[:: max(block.shape[0] * len(blocks) // _MEAN_ROWS, 1)] for block in blocks]
    with np.errstate(all="ignore"):
        return np.asarray(np.mean([rows.mean(axis=0, dtype=exact_in(rows.dtype)) for rows in spread], axis=0))


def centres_worth_having(pairs: int, rows: int, room: int) -> int:
    return min(pairs // (rows * _PAIRS_PER_DISTANCE), room // (rows * _BYTES_PER_DISTANCE), _MOST_CENTRES)


def encode_grouped(sources: list[Block], targets: list[Block], most: int) -> tuple[list[Layout], list[list[ByteRows]]]:
    """For one set of rows or two: each set's layout, and its codes in the source and in the target.

    Beside the mean there are up to `most` centres: the origin and some of the rows.
    """
    spaces, count = (sources, targets), most // len(sources)
    centres = [mean_of(blocks)[None] for blocks in spaces]
    if count:
        centres = [_candidates(blocks, mean, count) for blocks, mean in zip(spaces, centres, strict=True)]
        useful = _useful(sources, centres[0], count)
        centres = [each[useful] for each in centres]
    if len(centres[0]) == 1:
        layouts = [Layout.plain(block.shape[0]) for block in sources]
        return layouts, [[ByteRows(block, centres[space]) for block in spaces[space]] for space in (0, 1)]
    layouts = []
    codes: list[list[ByteRows]] = [[], []]
    for blocks in zip(sources, targets, strict=True):
        for space, block in enumerate(blocks):
            table = to_centres(block, np.arange(block.shape[0]), centres[space])
            if space == 0:
                layouts.append(_by_centre(table.argmin(axis=0)))
            codes[space].append(ByteRows(block, centres[space], layouts[-1], table))
    return layouts, codes


def _candidates(blocks: list[Any], mean: Dense, count: int) -> Dense:
    rows = [block[_drawn(block.shape[0], count)] for block in blocks]
    dense = [some if isinstance(some, np.ndarray) else some.toarray() for some in rows]
    return np.concatenate([mean, np.zeros_like(mean), *dense], dtype=exact_in(*(block.dtype for block in blocks)))


def _useful(blocks: list[Block], centres: Dense, count: int) -> Dense:
    """The mean, and each centre that some row of a trial is much nearer to."""
    trials = [_drawn(block.shape[0], (1 + _TRIAL_ROWS_PER_CENTRE) * count)[count:] for block in blocks]
    table = np.hstack([to_centres(block, rows, centres) for block, rows in zip(blocks, trials, strict=True)])
    table[0] /= 2
    return np.union1d([0], table.argmin(axis=0))


def _drawn(rows: int, count: int) -> Dense:
    """Random, since evenly spaced rows could all fall in one season of a time series."""
    return np.random.default_rng(0).permutation(rows)[:count]


def _by_centre(nearest: Dense) -> Layout:
    """The last row of each centre is repeated until it fills a panel."""
    order = np.argsort(nearest.astype(np.uint8), kind="stable")
    sizes, repeats = np.bincount(nearest), np.ones(len(order), np.int64)
    sizes = sizes[sizes > 0]
    repeats[np.cumsum(sizes) - 1] += -sizes % PANEL
    order = np.repeat(order, repeats)
    return Layout(order, nearest[order])
