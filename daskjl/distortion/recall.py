"""How many of some query rows' nearest neighbours a target keeps, among rows that come band by band."""

from dataclasses import dataclass, field

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.all_pairs import TOLERANCE, Distances

_NEIGHBOUR = np.dtype([("query", np.int64), ("row", np.int64), ("distance", np.float64), ("before", np.float64)])

# Distances that single precision cannot tell apart are a tie, as in a sweep.
_TIE = 1 + 2.0**-23
_STAKES = np.geomspace(0.02, 0.98, 10)


@dataclass(frozen=True)
class Nearest:
    """The `count` nearest rows of each query, so far. Sets of them add up exactly, in any order."""

    queries: int
    count: int
    in_source: Dense = field(default_factory=lambda: np.zeros(0, _NEIGHBOUR))
    in_target: Dense = field(default_factory=lambda: np.zeros(0, _NEIGHBOUR))
    """By query, and then the nearest first; of rows at one distance, the earlier. `before` is that in the source."""

    @classmethod
    def of(
        cls, before: Distances, after: Distances, queries: Dense, rows: Dense, count: int, limits: Dense
    ) -> "Nearest":
        """From the distances of `queries` to `rows`. Those beyond `limits` are known not to be among the nearest."""
        itself = queries[:, None] == rows
        in_source, in_target = (
            _contenders(distances.values.reshape(itself.shape), itself, count, limit)
            for distances, limit in zip((before, after), limits, strict=True)
        )
        # Products round by the band, and differences do not.
        before.recompute(np.union1d(in_source, in_target))
        after.recompute(in_target)
        found = []
        for pairs, distances in ((in_source, before), (in_target, after)):
            records = np.empty(len(pairs), _NEIGHBOUR)
            records["query"], records["row"] = pairs // len(rows), rows[pairs % len(rows)]
            records["distance"], records["before"] = distances.values[pairs], before.values[pairs]
            found.append(_nearest_first(records, count))
        return cls(len(queries), count, *found)

    def __add__(self, other: "Nearest") -> "Nearest":
        joined = (self.in_source, other.in_source), (self.in_target, other.in_target)
        return Nearest(self.queries, self.count, *(_nearest_first(np.concatenate(two), self.count) for two in joined))

    def limits(self) -> Dense:
        """Each query's distance to its last neighbour, in source and target; infinite while it lacks some."""
        limits = np.full((2, self.queries), np.inf)
        for limit, records in zip(limits, (self.in_source, self.in_target), strict=True):
            last = records[_ranks(records) == self.count - 1]
            limit[last["query"]] = last["distance"]
        return limits

    def recalls(self) -> Dense:
        """For each query, the share of its neighbours in the target that are, or tie with, those in the source."""
        query = self.in_target["query"]
        kept = self.in_target["before"] <= _TIE * self.limits()[0, query]
        return np.bincount(query[kept], minlength=self.queries) / self.count


def mean_interval(shares: Dense, confidence: float) -> tuple[float, float]:
    """Holds the mean of any law on [0, 1] that `shares` were drawn from, even if their number was chosen on the way."""
    risk = (1 - confidence) / 2
    return _least_mean(shares, risk), 1 - _least_mean(1 - shares, risk)


def _least_mean(shares: Dense, risk: float) -> float:
    """Bet that the mean is above m, with several stakes. If it is m the game is fair, and by Ville's inequality
    the money grows to 1 / risk with probability `risk` at most.
    """
    values, counts = np.unique(shares, return_counts=True)
    low, high = 0.0, float(shares.mean())
    while high - low > 1e-9:
        middle = (low + high) / 2
        growth = np.log1p(np.outer(_STAKES, values / middle - 1)) @ counts
        low, high = (middle, high) if np.logaddexp.reduce(growth) >= np.log(len(_STAKES) / risk) else (low, middle)
    return low


def _contenders(distances: Dense, itself: Dense, count: int, limits: Dense) -> Dense:
    """The pairs that may be among the nearest, given that the distances are rounded."""
    slack = 1 + 4 * TOLERANCE
    near = (distances <= slack * limits[:, None]) & ~itself
    if len(crowded := np.flatnonzero(np.count_nonzero(near, axis=1) > count)):
        others = np.where(near[crowded], distances[crowded], np.inf)
        near[crowded] &= others <= slack * np.partition(others, count - 1, axis=1)[:, count - 1 : count]
        # A distance of 0 is exact, so of a query's many copies the first will do.
        near[crowded] &= (others > 0) | (np.cumsum(others == 0, axis=1) <= count)
    return np.flatnonzero(near)


def _nearest_first(records: Dense, count: int) -> Dense:
    ordered: Dense = records[np.lexsort((records["row"], records["distance"], records["query"]))]
    return ordered[_ranks(ordered) < count]


def _ranks(records: Dense) -> Dense:
    ranks: Dense = np.arange(len(records)) - np.searchsorted(records["query"], records["query"])
    return ranks
