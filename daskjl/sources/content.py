"""Telling whether something has changed: digests, and waiting for a writer."""

import hashlib
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from daskjl.checks import check_deadline

if TYPE_CHECKING:
    from daskjl.sources.source import Rows


def content_digest(source: "Rows", band: range) -> str:
    """Of the decoded values. Stored bytes would not do: gzip, for one, stamps each chunk with the time."""
    heading, lengths, indices, values = (hashlib.sha256() for _ in range(4))
    heading.update(f"{len(band)} {source.columns} {source.dtype}".encode())
    for tile in source.tiles(band.start, band.stop):
        if isinstance(tile.values, np.ndarray):
            values.update(np.ascontiguousarray(tile.values).data)
        else:  # kept apart and in fixed types, so that it does not matter how strips are cut
            lengths.update(np.diff(tile.values.indptr).astype(np.int64).data)
            indices.update(tile.values.indices.astype(np.int64).data)
            values.update(tile.values.data.astype(np.float64).data)
    heading.update(lengths.digest() + indices.digest() + values.digest())
    return heading.hexdigest()[:32]


def combined(*digests: str | None) -> str | None:
    """None if any of them is."""
    return None if None in digests else hashlib.sha256(repr(digests).encode()).hexdigest()[:32]


def comes_true(condition: Callable[[], bool], seconds: float) -> bool:
    """The one wait for a writer: whether `condition` holds now, or does within that time."""
    end = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > end:
            return False
        check_deadline()
        time.sleep(0.05)
    return True
