"""What a stream leaves in the cache, and which part of it still holds."""

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import RunError
from daskjl.operations.verify.findings import Findings

MANIFEST = "manifest"


class CacheMissError(RunError):
    """A part that the manifest names is absent or damaged."""


class KeptRows(NamedTuple):
    """An entry with rows of both arrays. It is never changed, so it may hold more than `rows`."""

    name: str
    rows: Dense
    size: int
    sampled: bool


class KeptSketches(NamedTuple):
    """An entry with the sketches whose keys lie from `low` to `high`."""

    name: str
    low: float
    high: float


@dataclass(frozen=True)
class Manifest:
    rows: int
    band_rows: int

    source_versions: Dense
    target_versions: Dense
    skipped: Dense
    """All three for each band."""

    entries: Dense
    sample_share: float
    pieces: list[KeptRows]
    sketches: list[KeptSketches]

    pairs: Dense
    """The worst, those of near-duplicates, and the worst of each unit."""

    worst: Dense

    met_at: int
    """The number of rows when all witnesses last met."""

    findings: Findings

    def names(self) -> list[str]:
        """Of all its entries in the cache."""
        return [MANIFEST, *(piece.name for piece in self.pieces), *(shard.name for shard in self.sketches)]


@dataclass(frozen=True)
class Reuse:
    """A manifest, and the bands for which it stands."""

    manifest: Manifest
    is_current: Dense
    """For each band of the arrays as they are now."""

    def holds(self, rows: Dense) -> Dense:
        bands = rows // self.manifest.band_rows
        held: Dense = np.append(self.is_current, False)[np.minimum(bands, len(self.is_current))]
        return held

    def holds_pairs(self, pairs: Dense) -> Dense:
        held: Dense = pairs[self.holds(pairs["i"]) & self.holds(pairs["j"])]
        return held


def current_bands(manifest: Manifest, rows: int, source_versions: Dense, target_versions: Dense) -> Dense:
    """A version may stay while the last band changes its height, as in a shard."""
    shared = min(len(source_versions), len(manifest.source_versions))
    if rows != manifest.rows:
        shared = min(rows, manifest.rows) // manifest.band_rows
    is_current = np.zeros(len(source_versions), bool)
    is_current[:shared] = source_versions[:shared] == manifest.source_versions[:shared]
    is_current[:shared] &= target_versions[:shared] == manifest.target_versions[:shared]
    return is_current


def new_name() -> str:
    return uuid.uuid4().hex


def merged(stretches: Iterable[range]) -> list[range]:
    """Sorted, with those that touch or overlap as one."""
    joined: list[range] = []
    for stretch in sorted(filter(None, stretches), key=lambda rows: rows.start):
        if joined and stretch.start <= joined[-1].stop:
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, stretch.stop))
        else:
            joined.append(stretch)
    return joined


def without(stretches: Sequence[range], others: Iterable[range]) -> list[range]:
    """What is left of sorted stretches of rows."""
    left, holes, position = [], merged(others), 0
    for stretch in stretches:
        start = stretch.start
        while position < len(holes) and holes[position].start < stretch.stop:
            left.append(range(start, holes[position].start))
            start = max(start, holes[position].stop)
            if start > stretch.stop:
                break
            position += 1
        left.append(range(start, stretch.stop))
    return list(filter(None, left))
