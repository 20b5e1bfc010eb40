"""Step 1: read a few random rows before the pass. Some are the anchors, and together they give the centres."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.distortion.rows import Points
from daskjl.operations.scan import RowReader, is_skipped
from daskjl.operations.verify.stream.design import Design
from daskjl.operations.verify.stream.witnesses import MOST_CLUSTERED_ROWS, Centres, outline
from daskjl.sources.source import Source
from daskjl.transforms.screening import zero_non_finite

# Scouting usually reads the first share of the chunks. In a small source it reads up to the second, to get enough.
_USUAL_SHARE, _MOST_SHARE = 0.015, 0.08
_WANTED_CHUNKS = 5


class Scouted(NamedTuple):
    """What every task of the pass is sent."""

    anchors: Points | None = None
    """Those of the design that are not skipped."""

    centres: Centres | None = None
    """Without them, each batch finds its own."""


def values_to_send(design: Design) -> int:
    """For the anchors, and again for the centres. Every worker gets a copy, so it is a small share of the source."""
    return int(min(max(0.005 * design.rows * design.values, 2**20), 12e6))


def draw_rows(design: Design, fresh: list[range], chunk_rows: int | None) -> tuple[Dense, Dense]:
    """The anchors, drawn uniformly and independently from the fresh rows; and all rows to scout.

    With `chunk_rows`, only a few chunks are read, so each anchor comes with other rows of its chunk.
    """
    sizes = np.array(list(map(len, fresh)), np.int64)
    count = min(values_to_send(design) // design.values, MOST_CLUSTERED_ROWS)
    most_rows = min(4 * count, MOST_CLUSTERED_ROWS)
    if chunk_rows is not None:
        chunks = sizes.sum() / chunk_rows
        wanted = max(_USUAL_SHARE * chunks, math.ceil(most_rows / chunk_rows), _WANTED_CHUNKS)
        count = int(min(count, wanted, _MOST_SHARE * chunks))
    if not count:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    draws = np.random.default_rng([design.seed, 2]).integers(
        sizes.sum(), size=most_rows if chunk_rows is None else count
    )
    run = np.searchsorted(sizes.cumsum(), draws, side="right")
    starts, stops = design.fresh[::2][run], design.fresh[1::2][run]
    drawn = stops - (sizes.cumsum()[run] - draws)
    if chunk_rows is None:
        return drawn[:count], np.unique(drawn)
    tops = drawn - drawn % chunk_rows
    starts, stops = np.maximum(starts, tops), np.minimum(stops, tops + chunk_rows)
    # They lie far apart in the chunk, since neighbouring rows may be alike.
    steps = np.arange(most_rows // count) * (stops - starts)[:, None] // (most_rows // count)
    return drawn, np.unique(starts[:, None] + ((drawn - starts)[:, None] + steps) % (stops - starts)[:, None])


def read_scouts(reader: RowReader, target: Source | Callable[[Block], Any], rows: Dense) -> Points:
    """`target` is the array, or a function that projects rows as they will be stored.

    Rows that are skipped are left out. So are those whose images are not finite: the pass says what is wrong with them.
    """
    tile = reader.read(rows)
    images = target(tile.values) if callable(target) else RowReader(target, searches=False).read(rows).values
    is_kept = (zero_non_finite(images)[1] == 0) & ~is_skipped(reader.non_finite, tile.non_finite)
    return Points.held(rows, tile.values, images).take(np.flatnonzero(is_kept))


def scouted_from(design: Design, parts: list[Points]) -> Scouted:
    if not sum(map(len, parts)):
        return Scouted()
    points = Points.joined(parts)
    anchors = points.among(design.anchors)
    # A batch gives better centres than far fewer scouted rows would.
    is_enough = 2 * len(points) >= min(design.batch_rows, MOST_CLUSTERED_ROWS)
    centres = (
        Centres.fit(points, outline(points.target), values_to_send(design) // design.values) if is_enough else None
    )
    return Scouted(anchors if len(anchors) else None, centres)
