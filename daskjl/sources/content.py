"""Telling whether something has changed: digests, and waiting for a writer."""

import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from daskjl.checks import check_deadline
from daskjl.errors import InputError
from daskjl.sources.source import Rows

T = TypeVar("T")


def content_digest(source: Rows, band: range) -> str:
    """A digest of the decoded values. Stored bytes would not do, since gzip stamps each chunk with the time."""
    heading, lengths, indices, values = (hashlib.sha256() for _ in range(4))
    heading.update(f"{len(band)} {source.columns} {source.dtype}".encode())
    for tile in source.tiles(band.start, band.stop):
        if isinstance(tile.values, np.ndarray):
            values.update(np.ascontiguousarray(tile.values).data)
            if source.missing_integer is not None and (tile.values == source.missing_integer).any():
                heading.update(b"gaps")  # Release 2 took these for numbers, so its digest must not pass.
        else:  # kept apart and in fixed types, so that it does not matter how strips are cut
            lengths.update(np.diff(tile.values.indptr).astype(np.int64).data)
            indices.update(tile.values.indices.astype(np.int64).data)
            values.update(tile.values.data.astype(np.float64).data)
    heading.update(lengths.digest() + indices.digest() + values.digest())
    return heading.hexdigest()[:32]


def combined(*digests: str | None) -> str | None:
    """One digest of several. It is None if any of them is None."""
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


def once_valid(attempt: Callable[[], T], seconds: float) -> T:
    """What `attempt` returns. If it raises InputError, a writer gets that long to mend it."""
    results: list[T] = []

    def succeeds() -> bool:
        with suppress(InputError):
            results.append(attempt())
        return bool(results)

    return results[0] if seconds and comes_true(succeeds, seconds) else attempt()
