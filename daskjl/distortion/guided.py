"""Choosing the pairs that are most likely to be the worst.

A ranking puts the rows in order of cluster and then of own ratio. A row near either end of its cluster becomes an
anchor, and claims its neighbours in that order: the more extreme it is, the more of them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import check_deadline
from daskjl.distortion.centres import Profile
from daskjl.distortion.near_duplicates import likely_duplicates
from daskjl.distortion.rows import ranges_to_indices
from daskjl.distortion.sampling import Sample, find_sorted

_SUSPECT_SHARE = 0.1
_MOST_COUNTED = 1_000_000
_ROWS_COUNTED_AT_ONCE = 2048
_FILLING_ROUNDS = 3


class _Claims(NamedTuple):
    """Each of `rows`, which are distinct, is paired with those whose place in `ranking` is in `start:stop`."""

    ranking: int
    rows: Dense
    start: Dense
    stop: Dense

    @property
    def pairs(self) -> int:
        return int((self.stop - self.start).sum())


@dataclass(frozen=True)
class GuidedPairs:
    anchors: Dense
    """Sorted row numbers."""

    places: Dense
    """The anchors' own, with a column for each ranking."""

    rankings: list[int]
    start: Dense
    stop: Dense
    """For each anchor and each kind of claim, the places it claims in that kind's ranking."""

    def pairs(self, rows: Dense, places: Dense, sample: Sample) -> tuple[Dense, Dense]:
        """Positions in `rows` and among the anchors. No pair comes twice, or is in the sample."""
        keys = []
        for kind, ranking in enumerate(self.rankings):
            order = np.argsort(places[:, ranking])
            first, last = (np.searchsorted(places[order, ranking], ends[:, kind]) for ends in (self.start, self.stop))
            claimant = np.repeat(np.arange(len(self.anchors)), last - first)
            keys.append(order[ranges_to_indices(first, last - first)] * len(self.anchors) + claimant)
        ordered = np.sort(np.concatenate(keys))
        i, j = np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], len(self.anchors))
        row, partner = rows[i], self.anchors[j]
        kept = (row != partner) & ~sample.holds(row, partner)
        # Two anchors may claim each other: the pair is then checked when the lower one streams past.
        both, as_anchor = find_sorted(self.anchors, row)
        place = self.places[j[both]][:, self.rankings]
        mutual = ((self.start[as_anchor] <= place) & (place < self.stop[as_anchor])).any(axis=1)
        kept[both[mutual & (row[both] > partner[both])]] = False
        return i[kept], j[kept]

    def count(self, rows: Dense, places: Dense, sample: Sample) -> int:
        if not len(self.anchors):
            return 0
        starts = range(0, len(rows), _ROWS_COUNTED_AT_ONCE)
        parts = (slice(start, start + _ROWS_COUNTED_AT_ONCE) for start in starts)
        return sum(len(self.pairs(rows[part], places[part], sample)[0]) for part in parts)

    def load(self, places: Dense) -> Dense:
        """At most how many anchors claim each row, given the places of all."""
        load, length = np.zeros(len(places), np.int64), len(places) + 1
        for kind, ranking in enumerate(self.rankings):
            opened, closed = (np.bincount(ends[:, kind], minlength=length) for ends in (self.start, self.stop))
            load += np.cumsum(opened - closed)[places[:, ranking]]
        return load


def choose_guided_pairs(
    rows: Dense, profile: Profile, sample: Sample, leads: Dense, budget: int, most_anchors: int
) -> tuple[GuidedPairs, Dense]:
    """At most `budget` pairs, and the places of all `rows`. `leads` are the sample's worst pairs.

    Claims overlap, often by half. Where the distinct pairs are few enough to count, the claims grow to fill the budget.
    """
    guided, places = _claim(rows, profile, leads, budget, most_anchors)
    if budget > _MOST_COUNTED:
        return guided, places
    fitting, used, too_many = budget, guided.count(rows, places, sample), math.inf
    for _ in range(_FILLING_ROUNDS):
        if not 0 < used < 0.93 * budget:
            break
        claimed = int(min(0.98 * fitting * budget / used, (fitting + too_many) / 2))
        larger, _ = _claim(rows, profile, leads, claimed, most_anchors)
        if (count := larger.count(rows, places, sample)) <= budget:
            guided, fitting, used = larger, claimed, count
        else:
            too_many = claimed
    return guided, places


def _claim(rows: Dense, profile: Profile, leads: Dense, budget: int, most_anchors: int) -> tuple[GuidedPairs, Dense]:
    """`budget` counts a pair once for each claim on it."""
    clusters, ratios = profile.clusters.T, profile.own_ratios.T
    # The coarsest scale is one cluster. Borders part close rows, so every scale's extremes also meet within that.
    rankings = [(clusters[0], own) for own in ratios] + list(zip(clusters[1:], ratios[1:], strict=True))
    places = np.empty((len(rows), len(rankings)), np.min_scalar_type(-len(rows) - 1))
    for ranking, (groups, own) in enumerate(rankings):
        check_deadline()
        places[np.lexsort((-own, groups)), ranking] = np.arange(len(rows))

    first, second = likely_duplicates(profile, min(most_anchors // 8, budget // 50))
    claims = [_Claims(0, first, places[second, 0], places[second, 0] + 1)]
    suspects = _suspects(rows, leads, min(int(_SUSPECT_SHARE * budget) // len(rows), most_anchors // 8))
    claims.append(_Claims(0, suspects, np.zeros_like(suspects), np.full_like(suspects, len(rows))))

    stretched = float(np.clip(np.mean(leads["ratio"] > 1), 0.15, 0.85)) if len(leads) else 0.5
    ends = [(ranking, top) for ranking in reversed(range(len(rankings))) for top in (False, True)]
    weights = [stretched if top else 1 - stretched for _, top in ends]
    for position, (ranking, top) in enumerate(ends):
        check_deadline()
        # What small clusters cannot use passes on to the coarser ones.
        share = weights[position] / sum(weights[position:])
        pairs = int(share * (budget - sum(claim.pairs for claim in claims)))
        anchors = int(share * (most_anchors - len(_claimants(claims))))
        extremes = _claim_extremes(places[:, ranking], rankings[ranking][0], top, pairs, anchors)
        claims.append(_Claims(ranking, *extremes))

    chosen = _claimants(claims)
    start, stop = np.zeros((2, len(chosen), len(claims)), places.dtype)
    for kind, claim in enumerate(claims):
        positions = np.searchsorted(chosen, claim.rows)
        start[positions, kind], stop[positions, kind] = claim.start, claim.stop
    return GuidedPairs(rows[chosen], places[chosen], [claim.ranking for claim in claims], start, stop), places


def _claimants(claims: list[_Claims]) -> Dense:
    return np.unique(np.concatenate([claim.rows for claim in claims]))


def _suspects(rows: Dense, leads: Dense, count: int) -> Dense:
    """The rows of the worst pairs so far: a bad pair's neighbours are often worse."""
    involved = np.searchsorted(rows, np.column_stack([leads["i"], leads["j"]]).ravel())
    return np.array(list(dict.fromkeys(involved))[:count], np.int64)


def _claim_extremes(places: Dense, clusters: Dense, top: bool, budget: int, anchors: int) -> tuple[Dense, Dense, Dense]:
    """Within each cluster, the pairs whose ranks from one end have a small product: rows, starts and stops."""
    sizes = np.bincount(clusters)
    size, rank = sizes[clusters], places - (np.cumsum(sizes) - sizes)[clusters]
    if not top:
        rank = size - 1 - rank
    rarity = size / (rank + 1)
    cut = max(len(rarity) - anchors - 1, 0)
    rows = np.flatnonzero(rarity >= np.partition(rarity, cut)[cut])
    rows = rows[np.argsort(-rarity[rows], kind="stable")[:anchors]]
    size, rank, rarity, place = size[rows], rank[rows], rarity[rows], places[rows].astype(np.int64)

    def partners(generosity: float) -> Dense:
        counts: Dense = np.maximum(np.minimum(generosity * rarity, size).astype(np.int64) - rank - 1, 0)
        return counts

    low, high = 1 / len(places), float(len(places))
    for _ in range(16):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if partners(middle).sum() <= budget else (low, middle)
    counts = partners(low)
    start = place + 1 if top else place - counts
    used = counts > 0
    return rows[used], start[used], (start + counts)[used]
