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

PAIR = np.dtype([("i", "i8"), ("j", "i8"), *((name, "f8") for name in ("distortion", "before", "after", "lengths"))])
"""Two rows, i < j; their squared distances; and the sum of their squared lengths in the target."""

_HISTOGRAMS = "stretched", "shrunk", "before", "after"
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

    noise: float = 0.0
    """For a target of codes: the squared length that rounding adds to a row, over the row's own."""

    k: int = 1

    @classmethod
    def of(
        cls,
        eps: float | None,
        target: np.dtype[Any],
        k: int = 1,
        min_distance: float | None = None,
        bits: int | None = None,
    ) -> "Criteria":
        """For a target of that type and width, which may have been rounded to codes of that many bits."""
        if target.kind != "f":
            return cls(eps, 0.0, 0.0, min_distance or 0.0)
        # The codes leave about 1.3 / 4^bits of a row's squared length, and 3.4 / 4^8 at 8 bits.
        limits, noise = np.finfo(target), 0.0 if bits is None else (4 if bits == 8 else 1.5) / 4**bits
        return cls(eps, float(limits.eps), k * float(limits.smallest_subnormal) ** 2, min_distance or 0.0, noise, k)

    def rounding(self, before: Dense, after: Dense, lengths: Dense) -> tuple[Dense, Dense]:
        """For each violating pair: whether rounding matters beside eps, and whether it also accounts for the excess."""
        if self.eps is None or self.precision <= np.finfo(np.float64).eps:
            return np.zeros(len(before), bool), np.zeros(len(before), bool)
        tolerated = self.eps * np.maximum(before, self.min_distance**2)
        allowed = before + np.sign(after - before) * tolerated
        if self.noise:
            # Codes add a noise of known length and random direction. The terms are its mean and six deviations.
            noise = self.noise * lengths
            reach = noise * (1 + 9 / self.k**0.5) + 12 * np.sqrt(noise * before / self.k)
            matters = tolerated < 3 * reach
            return matters, matters & (np.abs(after - allowed) < reach)
        # Half precision is computed in single and rounded once, so its error has a strict bound. Sums gather more.
        is_half = self.precision > np.finfo(np.float32).eps
        error, spread = (0.51 * self.precision, 2**0.5) if is_half else (8 * self.precision, 8)
        noise = error**2 * lengths + self.underflow
        matters = tolerated < 10 * noise
        return matters, matters & (np.abs(np.sqrt(after) - np.sqrt(np.maximum(allowed, 0))) < spread * np.sqrt(noise))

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


class _Side(NamedTuple):
    """What a tally needs to know of a set of rows."""

    rows: Dense
    target_lengths: Callable[[Dense], Dense]


class Measured(NamedTuple):
    """Squared distances of distinct pairs. `locate` turns positions among them into positions in the two sides."""

    before: Dense
    after: Dense
    left: Points | _Side
    right: Points | _Side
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

    split: Dense = field(default_factory=lambda: np.zeros(0, PAIR))
    """The first of the split zero pairs."""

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
        split = apart[after[apart] > criteria.split**2 * _lengths(measured, apart) + criteria.underflow]
        _, is_rounded = criteria.rounding(before[violating], after[violating], _lengths(measured, violating))
        return cls(
            pairs=len(before),
            zero_pairs=len(zero),
            violations=len(violating),
            split_zero_pairs=len(split),
            rounding_violations=int(np.count_nonzero(is_rounded)),
            largest_change=float(np.abs(after[violating] - before[violating]).max(initial=0)),
            worst=worst_first(_records(measured, distortion, _among_worst(before, distortion, floor))),
            split=worst_first(_records(measured, distortion, split)),
            **(_histograms(before, after, least, largest) if histograms else {}),
        )

    @classmethod
    def of_pairs(cls, pairs: Dense, criteria: Criteria) -> "Tally":
        """Of PAIR records that an earlier tally has listed."""
        sides = _Side(pairs["i"], pairs["lengths"].take), _Side(pairs["j"], np.zeros_like)
        return cls.of(
            Measured(pairs["before"], pairs["after"], *sides, lambda at: (at, at)), criteria, histograms=False
        )

    def packed(self) -> tuple[dict[str, Any], Dense, Dense]:
        """As JSON and two arrays: all listed pairs, and all bins."""
        facts: dict[str, Any] = {name: value for name, value in vars(self).items() if isinstance(value, int | float)}
        bins = [getattr(self, name) for name in _HISTOGRAMS]
        facts["sizes"] = [len(self.worst), *(len(each.keys) for each in bins)]
        return facts, np.append(self.worst, self.split), np.hstack([(each.keys, each.counts) for each in bins])

    @classmethod
    def unpacked(cls, facts: dict[str, Any], pairs: Dense, bins: Dense) -> "Tally":
        values, (worst, *sizes) = dict(facts), facts["sizes"]
        del values["sizes"]
        for name, (keys, counts) in zip(_HISTOGRAMS, np.hsplit(bins, np.cumsum(sizes[:-1])), strict=True):
            values[name] = Bins(keys, counts)
        return cls(worst=pairs[:worst], split=pairs[worst:], **values)

    @classmethod
    def joined(cls, parts: list["Tally"]) -> "Tally":
        totals: dict[str, Any] = {}
        for name in (entry.name for entry in fields(cls)):
            values = [getattr(part, name) for part in parts]
            if isinstance(values[0], Bins):
                totals[name] = Bins.joined(values)
            elif isinstance(values[0], np.ndarray):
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
    bins = zip(_HISTOGRAMS, (table.bins() for table in tables), strict=True)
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


def _lengths(measured: Measured, pairs: Dense) -> Dense:
    """The squared lengths of each pair's two target rows, added up."""
    if not len(pairs):
        return np.zeros(0)
    i, j = measured.locate(pairs)
    return np.asarray(measured.left.target_lengths(i) + measured.right.target_lengths(j))


def _among_worst(before: Dense, distortion: Dense, floor: float) -> Dense:
    chosen = np.flatnonzero(distortion >= floor_of_worst(distortion, floor))
    return chosen[(before[chosen] > 0) | (distortion[chosen] > 0)]


def _records(measured: Measured, distortion: Dense, pairs: Dense) -> Dense:
    records = np.empty(len(pairs), PAIR)
    if len(pairs):
        i, j = measured.locate(pairs)
        records["i"], records["j"] = np.sort([measured.left.rows[i], measured.right.rows[j]], axis=0)
        records["before"], records["after"] = measured.before[pairs], measured.after[pairs]
        records["distortion"], records["lengths"] = distortion[pairs], _lengths(measured, pairs)
    return records


def ratios_of(pairs: Dense) -> Dense:
    """Of PAIR records. Where a quotient would be infinite, it is very large."""
    with np.errstate(over="ignore", divide="ignore"):
        return np.asarray(np.minimum(pairs["after"] / pairs["before"], _LARGEST_RATIO))


def worst_first(records: Dense) -> Dense:
    return records[np.lexsort((records["j"], records["i"], -records["distortion"]))[:KEPT_PAIRS]]
