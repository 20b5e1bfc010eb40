"""From the distances of checked pairs to counts that add up across tasks."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.bins import Bins, Spread, Table, count_in
from daskjl.distortion.differences import LEAST_DISTANCE
from daskjl.distortion.rows import Points
from daskjl.errors import InputError
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value

KEPT_PAIRS = 200
"""How many of the worst pairs are remembered."""

PAIR = np.dtype([("i", np.int64), ("j", np.int64), ("ratio", np.float64), ("distortion", np.float64)])
_LARGEST_RATIO = 1e280
_LEAST_BINNED = 1e-10


class Criteria(NamedTuple):
    eps: float | None

    precision: float
    """The gap between 1 and the next number of the target's type; 0 for integers."""

    underflow: float = 0.0
    """The squared distance that rounding can make between two target rows, however short they are."""

    min_distance: float = 0.0
    """The change of a pair that is closer than this is measured against this distance, and not against its own."""

    @classmethod
    def of(cls, eps: float | None, target: np.dtype[Any], k: int = 1, min_distance: float | None = None) -> "Criteria":
        if target.kind != "f":
            return cls(eps, 0.0, 0.0, min_distance or 0.0)
        limits = np.finfo(target)
        return cls(eps, float(limits.eps), k * float(limits.smallest_subnormal) ** 2, min_distance or 0.0)

    @property
    def split(self) -> float:
        """Images of equal rows may differ by this share of their length. Half precision is only rounded to."""
        return min(32 * self.precision, 4e-6 + self.precision)

    def distortions(self, before: Dense, after: Dense) -> Dense:
        """`|after - before| / max(before, min_distance²)`. Without `min_distance` it is 0 for equal source rows."""
        if before.shape != after.shape:
            raise ValueError(f"Cannot compare {before.shape} distances with {after.shape}.")
        distortion = np.empty(before.shape)
        sides = (np.ascontiguousarray(side, np.float64) for side in (before, after))
        _fill_distortions(*sides, before.size, float(self.min_distance**2), distortion)
        return distortion


class Side(NamedTuple):
    """One of the two sets that pairs are drawn from."""

    rows: Dense
    target_lengths: Dense


class Measured(NamedTuple):
    """Squared distances of distinct pairs. `locate` turns positions among them into positions in the two sides."""

    before: Dense
    after: Dense
    left: Points | Side
    right: Points | Side
    locate: Callable[[Dense], tuple[Dense, Dense]]


@dataclass(frozen=True)
class Tally:
    pairs: int = 0
    zero_pairs: int = 0
    violations: int = 0
    split_zero_pairs: int = 0
    rounding_violations: int = 0

    largest_change: float = 0.0
    """The most by which a violating pair's squared distance has changed."""

    worst: Dense = field(default_factory=lambda: np.zeros(0, PAIR))
    """The worst first, ties by the lowest (i, j)."""

    ratio_sum: float = 0.0
    stretched: Bins = field(default_factory=Bins)
    shrunk: Bins = field(default_factory=Bins)
    """`|ratio - 1|` of the pairs whose ratio is at least 1, and of the others."""

    before: Bins = field(default_factory=Bins)
    after: Bins = field(default_factory=Bins)

    @classmethod
    def of(cls, measured: Measured, criteria: Criteria, floor: float = 0.0, *, histograms: bool = True) -> "Tally":
        """Pairs whose distortion is below `floor` are known not to be among the worst."""
        before, after = (np.ascontiguousarray(values, np.float64) for values in (measured.before, measured.after))
        largest = before.max(initial=0), after.max(initial=0)
        least = before.min(initial=largest[0]), after.min(initial=largest[1])
        if not np.isfinite(largest).all():
            raise InputError("Some squared distances are too large for float64. Scale both arrays to below 1e150.")
        if least[0] < LEAST_DISTANCE and not criteria.min_distance:
            _refuse_underflow(measured)
        distortion = criteria.distortions(before, after)
        violating = np.flatnonzero(distortion > (np.inf if criteria.eps is None else criteria.eps))
        zero = np.flatnonzero(before == 0) if least[0] == 0 else violating[:0]
        # Under `min_distance`, equal rows may part as far as any other close rows.
        apart = violating[before[violating] == 0] if criteria.min_distance else zero[after[zero] > 0]
        split = after[apart] > _rounding(measured, apart, criteria.split) + criteria.underflow
        return cls(
            pairs=len(before),
            zero_pairs=len(zero),
            violations=len(violating),
            split_zero_pairs=int(np.count_nonzero(split)),
            rounding_violations=_count_rounding_violations(measured, violating, criteria),
            largest_change=float(np.abs(after[violating] - before[violating]).max(initial=0)),
            worst=_pick_worst(measured, distortion, floor),
            **(_histograms(before, after, least, largest) if histograms else {}),
        )

    @classmethod
    def joined(cls, parts: list["Tally"]) -> "Tally":
        totals: dict[str, Any] = {}
        for name in (entry.name for entry in fields(cls)):
            values = [getattr(part, name) for part in parts]
            if isinstance(values[0], Bins):
                totals[name] = Bins.joined(values)
            elif name == "worst":
                totals[name] = worst_first(np.concatenate(values))
            else:
                totals[name] = max(values) if name == "largest_change" else sum(values)
        return cls(**totals)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally.joined([self, other])

    @property
    def floor(self) -> float:
        """The distortion that a pair needs to join the worst."""
        return float(self.worst["distortion"][-1]) if len(self.worst) == KEPT_PAIRS else 0.0

    def ratios(self) -> Spread:
        under, over = self.shrunk.spread(), self.stretched.spread()
        return Spread(
            np.maximum(np.concatenate([1 - under.high[::-1], 1 + over.low]), 0),
            np.concatenate([1 - under.low[::-1], 1 + over.high]),
            np.concatenate([under.counts[::-1], over.counts]),
        )


def _histograms(before: Dense, after: Dense, least: tuple[float, ...], largest: tuple[float, ...]) -> dict[str, Any]:
    with np.errstate(all="ignore"):
        most = min(largest[1] / least[0], _LARGEST_RATIO) if least[0] else _LARGEST_RATIO
    tables = [Table(_LEAST_BINNED, max(most, 1)), Table(_LEAST_BINNED, 1), *map(Table, least, largest)]
    ratio_sum = np.zeros(1)
    _fill_bins(before, after, len(before), np.array([table.description for table in tables], np.int64), ratio_sum)
    bins = zip(("stretched", "shrunk", "before", "after"), (table.bins() for table in tables), strict=True)
    return {"ratio_sum": float(ratio_sum[0]), **dict(bins)}


def floor_of_worst(distortion: Dense, floor: float) -> float:
    """The distortion that a pair needs to be among the worst of these, if that is above `floor`."""
    # A part of them gives a lower floor cheaply, which leaves few to sort.
    for some in (distortion[::32], distortion):
        if len(contenders := some[some >= floor]) > KEPT_PAIRS:
            floor = float(np.partition(contenders, -KEPT_PAIRS)[-KEPT_PAIRS])
    return floor


def _ratio_and_distortion(before: Value, after: Value) -> tuple[Value, Value]:
    ratio = (after / before).at_most(_LARGEST_RATIO)
    return ratio, abs(ratio - 1.0)


@Kernel
def _fill_distortions(code: Code, before: Value, after: Value, count: Value, least: Value, out: Value) -> None:
    for at, lanes in code.spans(count, 8):
        old, new = (side.pointer(np.float64).load(at, lanes) for side in (before, after))
        is_close = old < least.view(np.float64)
        quotient = is_close.choose(abs(new - old), new) / old.at_least(least.view(np.float64))
        distortion = is_close.choose(quotient, abs(quotient - 1.0)).at_most(_LARGEST_RATIO)
        out.pointer(np.float64)[at] = (is_close | (old > 0.0)).choose(distortion, 0.0)


@Kernel
def _fill_bins(code: Code, before: Value, after: Value, count: Value, tables: Value, ratio_sum: Value) -> None:
    """`tables` describes four: stretched, shrunk, before and after."""
    total = code.variable(code.zeros(1, np.float64))
    for at in code.range(0, count):
        old, new = before.pointer(np.float64)[at], after.pointer(np.float64)[at]
        with code.when(old > 0.0):
            ratio, distortion = _ratio_and_distortion(old, new)
            total.value += ratio
            # Below _LEAST_BINNED a ratio is 1 but for our own rounding, which must not choose its bin.
            binned = (distortion > _LEAST_BINNED).choose(distortion, _LEAST_BINNED)
            is_shrunk = (ratio < 1 - _LEAST_BINNED).to(np.uint64)
            for table, value in ((is_shrunk, binned), (2, old), (3, new)):
                count_in(code, tables.pointer(np.int64) + table * 3, value)
    ratio_sum.pointer(np.float64)[0] = total.value


def _refuse_underflow(measured: Measured) -> None:
    """A pair that the target has merged has ratio 0, however close it was."""
    pairs = np.flatnonzero((measured.before > 0) & (measured.before < LEAST_DISTANCE) & (measured.after > 0))
    if len(pairs):
        i, j = measured.locate(pairs[:1])
        first, second = sorted((measured.left.rows[i[0]], measured.right.rows[j[0]]))
        raise InputError(
            f"Rows {first} and {second} of the source differ by less than 1e-150, which is too small to square in "
            "float64. Scale both arrays up, or round such differences away."
        )


def _rounding(measured: Measured, pairs: Dense, relative_error: float) -> Dense:
    """The squared distance that such an error in each entry of their target rows could make."""
    if not len(pairs):
        return np.zeros(0)
    i, j = measured.locate(pairs)
    noise: Dense = relative_error**2 * (measured.left.target_lengths[i] + measured.right.target_lengths[j])
    return noise


def _count_rounding_violations(measured: Measured, violating: Dense, criteria: Criteria) -> int:
    """Those where rounding is large enough both to matter beside eps and to account for the excess."""
    if criteria.eps is None or not len(violating) or criteria.precision <= np.finfo(np.float64).eps:
        return 0
    # Half precision is computed in single and rounded once, so its error has a strict bound. Sums gather more.
    half = criteria.precision > np.finfo(np.float32).eps
    error, reach = (0.51 * criteria.precision, 2**0.5) if half else (8 * criteria.precision, 8)
    most = error**2 * (measured.left.target_lengths.max() + measured.right.target_lengths.max()) + criteria.underflow
    pairs = violating[measured.before[violating] < 10 * most / criteria.eps]
    before, after = measured.before[pairs], measured.after[pairs]
    noise = _rounding(measured, pairs, error) + criteria.underflow
    allowed = np.sqrt(before * np.where(after > before, 1 + criteria.eps, 1 - criteria.eps))
    excess = np.abs(np.sqrt(after) - allowed)
    return int(np.count_nonzero((before * criteria.eps < 10 * noise) & (excess < reach * np.sqrt(noise))))


def _pick_worst(measured: Measured, distortion: Dense, floor: float) -> Dense:
    chosen = np.flatnonzero(distortion >= floor_of_worst(distortion, floor))
    chosen = chosen[(measured.before[chosen] > 0) | (distortion[chosen] > 0)]
    i, j = measured.locate(chosen)
    rows = measured.left.rows[i], measured.right.rows[j]
    records = np.empty(len(chosen), PAIR)
    records["i"], records["j"] = np.minimum(*rows), np.maximum(*rows)
    with np.errstate(over="ignore", divide="ignore"):
        records["ratio"] = np.minimum(measured.after[chosen] / measured.before[chosen], _LARGEST_RATIO)
    records["distortion"] = distortion[chosen]
    return worst_first(records)


def worst_first(records: Dense) -> Dense:
    return records[np.lexsort((records["j"], records["i"], -records["distortion"]))[:KEPT_PAIRS]]
