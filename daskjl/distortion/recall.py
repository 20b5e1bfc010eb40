"""The nearest rows of some queries, among rows that come band by band; and an interval for their mean recall."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from scipy.sparse import diags_array

from daskjl.arrays import Dense
from daskjl.checks import check_deadline
from daskjl.distortion.all_pairs import TOLERANCE, Distances
from daskjl.distortion.differences import distances, exact_in
from daskjl.distortion.engine import can_screen, encode, tile_rows
from daskjl.distortion.gram import SLAB
from daskjl.distortion.rows import HeldRows, Rows, side_by_side, spans, squared_lengths
from daskjl.distortion.screen import TILE, ByteRows, Screen

NEIGHBOUR = np.dtype([("query", np.int64), ("row", np.int64), ("distance", np.float64), ("before", np.float64)])
"""`distance` is squared, or minus the inner product. `before` is free for the caller, and travels with the record."""

# With more of a tile's pairs in doubt than this, matrix products cost less than the pairs' differences.
_MOST_IN_DOUBT = 0.25
_CENTRE_ROWS = 256
_KEY_COLUMNS = 32
_STAKES = np.geomspace(0.02, 0.98, 10)


@dataclass(frozen=True)
class Nearest:
    """The `count` nearest rows of each query, so far. Sets of them add up exactly, in any order."""

    queries: int
    count: int
    found: Dense = field(default_factory=lambda: np.zeros(0, NEIGHBOUR))
    """By query, and then the nearest first; of rows at one distance, the earlier."""

    def __add__(self, other: "Nearest") -> "Nearest":
        return self.with_records(other.found)

    def with_records(self, records: Dense) -> "Nearest":
        joined = np.concatenate([self.found, records])
        ordered = joined[np.lexsort((joined["row"], joined["distance"], joined["query"]))]
        return replace(self, found=ordered[_ranks(ordered) < self.count])

    def limits(self) -> Dense:
        """Each query's `distance` to its last neighbour; infinite while it lacks some."""
        limits, last = np.full(self.queries, np.inf), self.found[_ranks(self.found) == self.count - 1]
        limits[last["query"]] = last["distance"]
        return limits


def find_nearest(
    queries: Rows,
    others: Rows,
    numbers: Dense,
    count: int,
    limits: Dense,
    room: int,
    *,
    inner: bool = False,
    own: Dense | None = None,
) -> Nearest:
    """The nearest of `others`, whose row numbers are `numbers`, as float64 finds them. It works in `room` bytes.

    Rows beyond a query's limit are known not to be among its nearest. `own` is each query's own row, which is left out.
    """
    if isinstance(others, HeldRows) and isinstance(others.values, np.ndarray):
        late = _late_copies(others.values, count + (own is not None))
        if len(late):
            others, numbers = others.take(np.delete(np.arange(others.count), late)), np.delete(numbers, late)
    nearest, size = Nearest(queries.count, count), tile_rows(room, queries)
    pairs = (_ByProduct if inner else _ByDistance)(queries, others)
    codes = pairs.encode() if size >= TILE and can_screen(room, queries, others) else None
    screen, start, waiting = Screen(size**2 * (codes is not None)), 0, []
    while start < others.count:
        check_deadline()
        # Until a query has a limit, every row is in doubt. So the tiles start narrow, and double.
        has_limits = np.isfinite(limits).all()
        width = size if codes is None or (has_limits and not start) else min(max(start, TILE), size)
        columns = range(start, min(start + width, others.count))
        for rows in spans(queries.count, size):
            doubts = None if codes is None else screen.near(codes[0], codes[1], rows, columns, pairs.screened(limits))
            if doubts is None or len(doubts.i) > _MOST_IN_DOUBT * len(rows) * len(columns):
                i, j = _contenders(*pairs.bounds(rows, columns), limits[rows], count + (own is not None))
                i, j = i + rows.start, j + columns.start
            else:
                i, j = doubts.i, doubts.j
            records = np.zeros(len(i), NEIGHBOUR)
            records["query"], records["row"], records["distance"] = i, numbers[j], pairs.measure(i, j)
            is_near = records["distance"] <= limits[i]
            waiting.append(records[is_near if own is None else is_near & (own[i] != numbers[j])])
        start = columns.stop
        # Sorting takes as long as a tile, so it waits until there are enough new neighbours to move the limits.
        if start == others.count or not has_limits or 2 * sum(map(len, waiting)) > queries.count * count:
            nearest, waiting = nearest.with_records(np.concatenate(waiting)), []
            limits = np.minimum(limits, nearest.limits())
    return nearest


def _late_copies(rows: Dense, count: int) -> Dense:
    """Rows that equal `count` earlier ones, and so lose every tie. No bound could clear them, as they tie exactly."""
    start = rows[:, :_KEY_COLUMNS]
    with np.errstate(all="ignore"):
        keys = np.einsum("ij,j->i", start, np.linspace(1, 2, start.shape[1], dtype=np.float32) ** 0.5)
    ordered = np.sort(keys)
    if not (ordered[count:] == ordered[:-count]).any():
        return np.zeros(0, np.int64)
    order, is_repeat = np.argsort(keys, kind="stable"), np.zeros(len(rows), bool)
    suspects = np.flatnonzero(ordered[1:] == ordered[:-1]) + 1
    for span in spans(len(suspects), TILE):
        at = suspects[span.start : span.stop]
        is_repeat[at] = (rows[order[at]] == rows[order[at - 1]]).all(axis=1)
    places = np.arange(len(rows))
    earlier_copies = places - np.maximum.accumulate(np.where(is_repeat, 0, places))
    return order[earlier_copies >= count]


def measure_pairs(queries: Rows, others: Rows, i: Dense, j: Dense, inner: bool) -> Dense:
    """The `distance` of these pairs, as `find_nearest` gives it."""
    return (_ByProduct if inner else _ByDistance)(queries, others).measure(i, j)


class _ByDistance:
    """Three ways to a pair's `distance`: from 8-bit codes, from matrix products, and exactly."""

    def __init__(self, queries: Rows, others: Rows) -> None:
        self._queries, self._others = queries, others

    def encode(self) -> list[ByteRows]:
        return encode(self._queries, self._others)

    def screened(self, limits: Dense) -> Dense:
        """The limits as `Screen.near` must be given them, for the codes that `encode` made."""
        return limits

    def bounds(self, rows: range, columns: range) -> tuple[Dense, Dense]:
        """The least and the most that each pair of a tile may measure."""
        rough = Distances(*self._tile(rows, columns)).values.reshape(len(rows), len(columns))
        return rough * (1 - 2 * TOLERANCE), rough * (1 + 2 * TOLERANCE)

    def measure(self, i: Dense, j: Dense) -> Dense:
        return distances(self._queries, self._others, i, j)

    def _tile(self, rows: range, columns: range) -> tuple[Rows, Rows]:
        return self._queries.take(slice(rows.start, rows.stop)), self._others.take(slice(columns.start, columns.stop))


class _ByProduct(_ByDistance):
    """The same for minus the inner product."""

    def encode(self) -> list[ByteRows]:
        """Without the squared lengths, the screen bounds -2 q · (x - c), for a query q, a row x and the rows' centre c.

        Its margin is least where both factors are equally long, so each query is scaled by a power of two.
        """
        queries, others = (cast(Any, rows).values for rows in (self._queries, self._others))
        centre = others[:: others.shape[0] // _CENTRE_ROWS + 1].mean(axis=0, dtype=np.float64)
        lengths = np.sqrt(squared_lengths(self._queries))
        with np.errstate(all="ignore"):
            centre = centre.astype(exact_in(others.dtype))
            theirs, centre = ByteRows(others, centre), centre.astype(np.float64)
            self._factors = np.ldexp(1.0, np.frexp(np.sqrt(np.median(theirs.squares)) / lengths)[1])
            self._shifts = queries @ centre + len(centre) * 2.0**-50 * lengths * np.linalg.norm(centre)
            ours = ByteRows(diags_array(self._factors) @ queries, np.zeros(len(centre)))
        ours.squares[:], theirs.squares[:] = 0, 0
        return [ours, theirs]

    def screened(self, limits: Dense) -> Dense:
        with np.errstate(all="ignore"):
            return np.asarray(2 * self._factors * (limits + self._shifts))

    def bounds(self, rows: range, columns: range) -> tuple[Dense, Dense]:
        """The error of a sum is bounded by the sum of its terms' sizes, so rows that share no column are exact."""
        products, sizes = np.zeros((2, len(rows), len(columns)))
        for left, right in side_by_side(*self._tile(rows, columns)):
            for slab in spans(left.shape[1], SLAB if isinstance(left, np.ndarray) else left.shape[1]):
                a, b = (cast(Any, block)[:, slab.start : slab.stop].astype(np.float64) for block in (left, right))
                products, sizes = products + a @ b.T, sizes + abs(a) @ abs(b).T
        errors = sizes * (self._queries.columns * 2.0**-50)
        return -products - errors, errors - products

    def measure(self, i: Dense, j: Dense) -> Dense:
        return -distances(self._queries, self._others, i, j, inner=True)


def _contenders(least: Dense, most: Dense, limits: Dense, count: int) -> tuple[Dense, Dense]:
    """The pairs of one tile that may be among the `count` nearest, given bounds on what each measures."""
    near = least <= limits[:, None]
    if len(crowded := np.flatnonzero(np.count_nonzero(near, axis=1) > count)):
        least, most = least[crowded], most[crowded]
        reach = np.partition(most, count - 1, axis=1)[:, count - 1 : count]
        # Of many rows that are known to tie exactly, such as a query's copies, only the first can win.
        is_tie = (least == reach) & (most == reach)
        near[crowded] &= (least <= reach) & ~(is_tie & (np.cumsum(is_tie, axis=1) > count))
    i, j = np.nonzero(near)
    return i, j


def _ranks(records: Dense) -> Dense:
    ranks: Dense = np.arange(len(records)) - np.searchsorted(records["query"], records["query"])
    return ranks


def mean_interval(shares: Dense, confidence: float) -> tuple[float, float]:
    """Holds the mean of any law on [0, 1] that `shares` were drawn from, even if their number was chosen on the way."""
    risk = (1 - confidence) / 2
    return _least_mean(shares, risk), 1 - _least_mean(1 - shares, risk)


def _least_mean(shares: Dense, risk: float) -> float:
    """The lower end of a betting confidence sequence.

    Bet, with several stakes, that the mean is above m. If it is m the game is fair, and by Ville's inequality the money
    grows to 1 / risk with probability `risk` at most. So each m at which it has grown that far is ruled out.
    """
    values, counts = np.unique(shares, return_counts=True)
    low, high = 0.0, float(shares.mean())
    while high - low > 1e-9:
        middle = (low + high) / 2
        growth = np.log1p(np.outer(_STAKES, values / middle - 1)) @ counts
        low, high = (middle, high) if np.logaddexp.reduce(growth) >= np.log(len(_STAKES) / risk) else (low, middle)
    return low
