"""The few runs of rows that are read before the pass: each holds an anchor, and together they give the centres."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.stream.scores import MOST_GUIDE_ROWS, Guide
from daskjl.operations.scan import RowReader
from daskjl.operations.verify.stream.holding import Batch, joined
from daskjl.operations.verify.stream.listener import Setup
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.transforms.precision import arithmetic_dtype, rounded
from daskjl.transforms.screening import zero_non_finite

# Shares of the source's chunks.
_USUAL_SHARE, _MOST_SHARE = 0.015, 0.08
_WANTED_RUNS = 5

# 48 MB of float32.
_SCOUTED_VALUES = 12_000_000


class Image(NamedTuple):
    """Where scouted rows of the target come from: the matrix, or else the array."""

    projection: Mapping[str, Any] | None
    dtype: np.dtype[Any]
    target: Source | None


def draw_runs(source: Source, fresh: list[range], row_values: int, seed: int) -> tuple[Dense, Dense]:
    """Anchors, drawn uniformly and independently from the `fresh` rows; and those with neighbours from their chunks."""
    sizes = np.array(list(map(len, fresh)), np.int64)
    chunks, most_rows = sizes.sum() / source.chunk_rows, min(_SCOUTED_VALUES // row_values, MOST_GUIDE_ROWS)
    wanted = max(_USUAL_SHARE * chunks, math.ceil(most_rows / source.chunk_rows), _WANTED_RUNS)
    count = int(min(wanted, _MOST_SHARE * chunks, most_rows))
    if not count:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    draws = np.random.default_rng([seed, 2]).integers(sizes.sum(), size=count)
    stretch = np.searchsorted(sizes.cumsum(), draws, side="right")
    starts, stops = (np.array(ends)[stretch] for ends in zip(*((rows.start, rows.stop) for rows in fresh), strict=True))
    anchors = stops - (sizes.cumsum()[stretch] - draws)
    tops = anchors - anchors % source.chunk_rows
    starts, stops = np.maximum(starts, tops), np.minimum(stops, tops + source.chunk_rows)
    # Far apart, since neighbouring rows may be alike.
    length = most_rows // count
    steps = np.arange(length) * (stops - starts)[:, None] // length
    return anchors, np.unique(starts[:, None] + ((anchors - starts)[:, None] + steps) % (stops - starts)[:, None])


def read_runs(reader: RowReader, image: Image, rows: Dense) -> Batch:
    """Without the rows that are skipped, or whose images are not finite: the pass will say what is wrong with those."""
    tile = reader.read(rows)
    if image.projection is None:
        assert image.target is not None
        target = RowReader(image.target, searches=False).read(rows).values
    else:
        transform = Projection.from_dict(image.projection).transform
        apply: Any = transform.apply_dense if isinstance(tile.values, np.ndarray) else transform.apply_sparse
        target = rounded(apply(tile.values, arithmetic_dtype(image.dtype)), image.dtype)
    is_kept = zero_non_finite(target)[1] == 0
    if reader.non_finite == "skip":
        is_kept &= tile.non_finite == 0
    batch = Batch(rows, tile.values, target)
    return batch if is_kept.all() else batch.take(np.flatnonzero(is_kept))


def with_scouts(setup: Setup, parts: list[Batch]) -> Setup:
    examiner, parts = setup.examiner, [part for part in parts if len(part.rows)]
    if not parts:
        return setup
    scouted, guide = joined(parts), None
    positions = np.flatnonzero(np.isin(scouted.rows, examiner.design.anchors))
    anchors = scouted.take(positions).points() if len(positions) else None
    if 2 * len(scouted.rows) >= min(examiner.design.unit_rows, MOST_GUIDE_ROWS):  # else a unit guides itself better
        points = scouted.points()
        guide = Guide.fit(points, points.outlines(), examiner.row_values, examiner.design.seed)
    return replace(setup, examiner=replace(examiner, anchors=anchors, guide=guide))
