"""Which witnesses meet. Within a cluster they are ranked by a score, and the higher its rank, the more a row meets."""

from dataclasses import dataclass

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.centres import Clustering
from daskjl.distortion.stream.design import Design
from daskjl.distortion.stream.scores import About
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value

_CLUSTERS = (1, 8, 32, 128)
_FITTED_ROWS = 2048
_ROWS_PER_CLUSTER = 12
_MOST_COUNTED = 3000
_OVERLAPS = (5, 3.2, 2.1, 1.4)

# A score, and the scale of the clusters within which it ranks.
_RANKINGS = (
    (About.ORIGIN, 0),
    (About.MEAN, 0),
    (About.COARSE, 1),
    (About.MEDIUM, 2),
    (About.FINE, 3),
    (About.SUBSPACE, 1),
    (About.SUBSPACE, 2),
    (About.SUBSPACE, 3),
    (About.RUN, 2),
)


@dataclass(frozen=True)
class Roster:
    """Two witnesses meet if, in some ranking, one's place is in the other's span. That is symmetric."""

    rows: Dense

    places: Dense
    firsts: Dense
    stops: Dense
    """A line for each ranking, and a column for each of `rows`."""

    @classmethod
    def of(cls, entries: Dense, outlines: Dense, budget: int, design: Design) -> "Roster":
        """At most `budget` pairs meet."""
        rows, count = entries["row"].copy(), len(entries)
        if count * (count - 1) // 2 <= max(budget, 0):
            return cls(rows, np.arange(count)[None], np.zeros((1, count), int), np.full((1, count), count))
        fitted = np.sort(np.argsort(design.lottery(rows, 3))[:_FITTED_ROWS])
        finest = max(min(_CLUSTERS[-1], len(fitted) // _ROWS_PER_CLUSTER), 1)
        with np.errstate(all="ignore"):
            clustering = Clustering.fit(
                outlines[fitted], [min(clusters, finest) for clusters in _CLUSTERS], design.seed
            )
            labels = clustering.assign(outlines).astype(np.uint16)
        orders = [np.argsort(-entries["scores"][:, about], kind="stable") for about, _ in _RANKINGS]

        def allowing(pairs: float) -> Roster:
            """The pairs of all rankings add up to at most that many."""
            rankings = [
                _ranking(direction, labels[:, scale], share * pairs / len(_RANKINGS))
                for order, (_, scale) in zip(orders, _RANKINGS, strict=True)
                for direction, share in ((order, 1 - design.shrunk_share), (order[::-1], design.shrunk_share))
            ]
            return cls(rows, *(np.array(lines, np.int32) for lines in zip(*rankings, strict=True)))

        # Rankings share many pairs. Among few witnesses they can be counted, and the budget filled.
        for factor in _OVERLAPS if count <= _MOST_COUNTED else ():
            roster = allowing(factor * budget)
            table = roster.meetings(rows, rows)
            if np.count_nonzero(table) - np.count_nonzero(table.diagonal()) <= 2 * budget:
                return roster
        return allowing(max(budget, 0))

    def meetings(self, left: Dense, right: Dense) -> Dense:
        """A table of whether each of the rows `left` meets each of `right`."""
        left, right = np.searchsorted(self.rows, left), np.searchsorted(self.rows, right)
        table = np.zeros((len(left), len(right)), bool)
        for places, firsts, stops in zip(self.places, self.firsts, self.stops, strict=True):
            order = np.argsort(places[right])
            spans = (np.searchsorted(places[right][order], ends[left]) for ends in (firsts, stops))
            _mark(table, len(left), len(right), order, *spans)
        return table


def _ranking(order: Dense, labels: Dense, budget: float) -> tuple[Dense, Dense, Dense]:
    """Two rows of a cluster meet if their ranks multiply to at most its limit, which grows with its size."""
    order = order[np.argsort(labels[order], kind="stable")]
    sizes, labels = np.bincount(labels), labels[order]
    firsts, weights = (sizes.cumsum() - sizes)[labels], (sizes**1.5)[labels]
    ranks = np.arange(len(order)) - firsts + 1

    # Bisection on an upper bound of the count, which needs no rounding.
    low, high, slopes = 1e-9, float(len(order)), weights / ranks
    for _ in range(10):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if np.minimum(slopes * middle, ranks - 1).sum() <= budget else (low, middle)
    reach = np.minimum((weights * (low if low > 1e-9 else 0)).astype(np.int64) // ranks, sizes[labels])
    ranking = np.empty((3, len(order)), np.int64)
    ranking[:, order] = np.arange(len(order)), firsts, firsts + reach
    return ranking[0], ranking[1], ranking[2]


@Kernel
def _mark(code: Code, table: Value, height: Value, width: Value, order: Value, firsts: Value, stops: Value) -> None:
    for row in code.range(0, height):
        line = table.pointer(np.uint8) + row * width
        for at in code.range(firsts.pointer(np.int64)[row], stops.pointer(np.int64)[row]):
            line[order.pointer(np.int64)[at]] = code.constant(1, np.uint8)
