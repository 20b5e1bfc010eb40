"""Finding near-duplicates among all rows' sketches, a shard at a time, and reading those pairs again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.stream.design import Design
from daskjl.distortion.stream.pairs import distinct, exact_pairs
from daskjl.distortion.stream.sketches import CANDIDATE, closest, rounding_gap, shard_keys
from daskjl.distortion.tally import Criteria
from daskjl.operations.verify.cache import Cache
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.reading import Selection
from daskjl.operations.verify.stream.holding import held_sketches, joined_sketches
from daskjl.operations.verify.stream.kept import CacheMissError, KeptSketches, Reuse, merged, new_name, without
from daskjl.operations.verify.stream.listener import opened_points

_SHARD_ROWS = 2**20

# Pairs that are further apart than rounding reaches are read only while that costs next to nothing.
_WIDEST_GAP = 1e-3
_SHARE_OF_CHUNKS = 0.01
_LEAST_PAIRS, _MOST_PAIRS = 8, 256


class Closest(NamedTuple):
    candidates: Dense
    kept: list[KeptSketches]

    saved: bool = True
    complete: bool = True
    """False if a worker was lost with some sketches."""


@dataclass(frozen=True)
class _Search:
    design: Design
    criteria: Criteria
    fresh: list[range]
    cache: Cache | None
    is_current: Dense | None


def find_closest(
    comparison: Comparison, token: str, design: Design, fresh: list[range], cache: Cache | None, reuse: Reuse | None
) -> Closest:
    """The closest pairs with a fresh row that the pass has not checked, the closest first."""
    runner, old = comparison.runner, reuse.manifest.sketches if reuse else []
    search = _Search(design, comparison.criteria, fresh, cache, reuse.is_current if reuse else None)
    edges = np.linspace(0, design.sketch_share, math.ceil(design.sketch_share * design.rows / _SHARD_ROWS) + 1).tolist()

    def jobs() -> Iterator[tuple[Any, ...]]:
        for low, high in pairwise(edges):
            shard = KeptSketches(new_name(), low, high)
            parts = [runner.keep_on(name, _held_part, token, shard, search.criteria) for name in runner.workers]
            yield search, shard, [entry.name for entry in old if entry.low < high and low < entry.high], parts

    found = Closest(np.zeros(0, CANDIDATE), [])
    for _, part in runner.map(_search_shard, jobs()):
        candidates = _closest_first(np.concatenate([found.candidates, part.candidates]))
        found = Closest(candidates, found.kept + part.kept, found.saved & part.saved, found.complete & part.complete)
    return found


def worth_reading(candidates: Dense, comparison: Comparison, fresh_rows: int, budget: int) -> Dense:
    cheap = int(_SHARE_OF_CHUNKS * fresh_rows / comparison.source.chunk_rows / 2)
    rounded = np.count_nonzero(candidates["gap"] <= rounding_gap(comparison.criteria))
    return candidates[: min(max(cheap, min(rounded, _LEAST_PAIRS)), budget)]


def read_pairs(comparison: Comparison, i: Dense, j: Dense) -> Dense:
    """Measures a few distinct pairs of rows from the arrays."""
    batches = [batch for batch in np.array_split(np.argsort(i), math.ceil(len(i) / 32) or 1) if len(batch)]
    jobs = ((comparison.select(np.union1d(i[batch], j[batch])), i[batch], j[batch]) for batch in batches)
    return distinct(pairs for _, pairs in comparison.map(_read_pairs, jobs))


def _read_pairs(selection: Selection, i: Dense, j: Dense) -> Dense:
    points = opened_points(selection)
    return exact_pairs(points, points, np.searchsorted(points.rows, i), np.searchsorted(points.rows, j))


def _held_part(token: str, shard: KeptSketches, criteria: Criteria) -> tuple[Dense, list[range]]:
    held = held_sketches(token)
    return joined_sketches([_within(sketches, shard, criteria) for sketches in held.values()]), merged(held)


def _within(sketches: Dense, shard: KeptSketches, criteria: Criteria) -> Dense:
    if (shard.low, shard.high) == (0, 1):
        return sketches
    keys = shard_keys(sketches, criteria)
    return np.compress((keys >= shard.low) & (keys < shard.high), sketches)


def _search_shard(
    search: _Search, shard: KeptSketches, old: list[str], parts: list[tuple[Dense, list[range]]]
) -> Closest:
    if without(search.fresh, (rows for _, covered in parts for rows in covered)):
        return Closest(np.zeros(0, CANDIDATE), [], complete=False)
    sketches = joined_sketches([*(_kept_part(search, shard, name) for name in old), *(part for part, _ in parts)])
    sketches = sketches.take(np.unique(sketches["row"], return_index=True)[1])
    pairs = closest(sketches, search.criteria, max(_WIDEST_GAP, rounding_gap(search.criteria)))
    pairs = pairs[(pairs["first_mark"] != 0) | (pairs["second_mark"] != 0)]
    pairs = pairs[~search.design.are_checked(pairs["i"], pairs["j"], pairs["first_mark"], pairs["second_mark"])]
    sketches["mark"] = 0
    return Closest(_closest_first(pairs), [shard], search.cache is None or search.cache.save(shard.name, sketches))


def _kept_part(search: _Search, shard: KeptSketches, name: str) -> Dense:
    assert search.cache is not None and search.is_current is not None
    if (sketches := search.cache.load(name)) is None:
        raise CacheMissError(name)
    bands = np.minimum(sketches["row"] // search.design.band_rows, len(search.is_current))
    return _within(np.compress(np.append(search.is_current, False)[bands], sketches), shard, search.criteria)


def _closest_first(candidates: Dense) -> Dense:
    return candidates[np.lexsort((candidates["j"], candidates["i"], candidates["gap"]))[:_MOST_PAIRS]]
