"""What a stream needs of the workers' memory."""

from typing import Any

import numpy as np

from daskjl.distortion.stream.design import Design
from daskjl.distortion.stream.scores import About
from daskjl.distortion.stream.sketches import SKETCH
from daskjl.operations.partition import choose_band_rows
from daskjl.operations.verify.comparison import values_per_row
from daskjl.sources.source import Source

# Shares of a task's memory.
UNIT_SHARE = 0.45
HOLDING_SHARE = 0.35
PIECE_SHARE = 0.15

# Outlines, distances to the centres, and the pairs of a row.
_WORK_PER_ROW = 8000
_GUIDE_BYTES = 40_000_000


def row_bytes(source: Source, k: int, dtype: np.dtype[Any]) -> float:
    return source.nbytes / source.rows + k * dtype.itemsize


def unit_memory(source: Source, unit_rows: int, bytes_per_row: float) -> int:
    """To have a unit at hand, the rows that are not skipped once more, and a strip that comes in several tiles."""
    strip = 0 if source.sparse else source.strip_rows(max(source.chunk_rows, unit_rows))
    tiled = source.chunk_columns < source.columns
    return int(unit_rows * _WORK_PER_ROW + (2 * unit_rows + strip * tiled) * bytes_per_row)


def stream_memory(source: Source, k: int, dtype: np.dtype[Any], budget: int) -> tuple[int, int]:
    """Bytes for each task, and at most for all workers together. With less, rows are read again."""
    band_rows = choose_band_rows(source, k, dtype, source.rows)
    design = Design.of(source.rows, values_per_row(source) + k, k, band_rows, budget, 0)
    size = row_bytes(source, k, dtype)
    witnesses = min(len(About) * design.depth * (1 + design.shrunk_share), source.rows)
    held = (witnesses + design.sample_share * source.rows) * size + design.sketch_share * source.rows * SKETCH.itemsize
    guide = min(_GUIDE_BYTES, 300 * size)
    return int(unit_memory(source, design.unit_rows, size) + guide), int(held)
