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
_MOST_CENTRES = 128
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

    Beside the mean and the origin there are up to `most` centres.
    """
    spaces = sources, targets
    centres = _centres(sources, targets, most) if most else [mean_of(blocks)[None] for blocks in spaces]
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


def _centres(sources: list[Block], targets: list[Block], most: int) -> list[Dense]:
    """The mean first, in the source and in the target. It is one step of k-means, on a few rows."""
    trials = [_trial_rows(blocks, most * (1 + _TRIAL_ROWS_PER_CENTRE)) for blocks in (sources, targets)]
    with np.errstate(all="ignore"):
        order = _seeds_first(trials[0], most)
        trials = [rows[order] for rows in trials]
        seeds = [np.vstack([rows.mean(axis=0), np.zeros_like(rows[0]), rows[:most]]) for rows in trials]
        table = to_centres(trials[0], np.arange(len(trials[0])), seeds[0])
        # A row leaves the mean only for a centre that is much nearer. So rows without structure need no other.
        table[0] /= 2
        nearest = table.argmin(axis=0)
        useful = np.union1d([0], nearest[most:])
        for centres, rows in zip(seeds, trials, strict=True):
            for centre in useful[useful > 1]:
                centres[centre] = rows[nearest == centre].mean(axis=0)
    return [centres[useful] for centres in seeds]


def _seeds_first(rows: Dense, count: int) -> Dense:
    """Half of the seeds are any rows. The others are drawn by their distance from those, to reach clusters left out."""
    gaps = to_centres(rows, np.arange(len(rows)), rows[: count // 2 + 1]).min(axis=0)
    lots = np.random.default_rng(0).exponential(size=len(rows)) / gaps
    lots[: count // 2 + 1] = -1
    return np.argsort(lots)


def _trial_rows(blocks: list[Any], count: int) -> Dense:
    """Drawn at random, since evenly spaced rows could all fall in one season of a time series."""
    random = np.random.default_rng(0)
    drawn = [block[random.permutation(block.shape[0])[: -(-count // len(blocks))]] for block in blocks]
    rows = np.concatenate([some if isinstance(some, np.ndarray) else some.toarray() for some in drawn])
    return np.asarray(rows[random.permutation(len(rows))], exact_in(rows.dtype))


def _by_centre(nearest: Dense) -> Layout:
    """The last row of each centre is repeated until it fills a panel."""
    order = np.argsort(nearest.astype(np.uint8), kind="stable")
    sizes, repeats = np.bincount(nearest), np.ones(len(order), np.int64)
    sizes = sizes[sizes > 0]
    repeats[np.cumsum(sizes) - 1] += -sizes % PANEL
    order = np.repeat(order, repeats)
    return Layout(order, nearest[order])
