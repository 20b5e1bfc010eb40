"""Counts of values in narrow bins of any magnitude. Sets of them add up exactly, in any order."""

from dataclasses import dataclass, field

import numpy as np

from daskjl.arrays import Dense
from daskjl.jit.code import Code
from daskjl.jit.values import Pointer, Value

# A bin is the leading bits of a float64: its exponent and eight more, so it is at most 0.4% wide.
_DROPPED_BITS = 44
# Keeps the edges off round numbers, where exact data lie and rounding would decide the bin.
_OFFSET = 0x61C88646805


class Table:
    """A count for each bin from that of `least` to that of `most`, for a kernel to fill."""

    def __init__(self, least: float, most: float) -> None:
        self._first, last = ((np.abs([min(least, most), most]).view(np.int64) + _OFFSET) >> _DROPPED_BITS).tolist()
        self._counts = np.zeros(last - self._first + 1, np.int64)

    @property
    def description(self) -> list[int]:
        """What `count_in` needs, as three integers in memory."""
        return [self._counts.ctypes.data, self._first, len(self._counts) - 1]

    def bins(self) -> "Bins":
        used = np.flatnonzero(self._counts != 0)
        return Bins(used + self._first, self._counts[used])


def count_in(code: Code, description: Pointer, value: Value) -> None:
    """In a kernel. No value can lead outside the table."""
    counts, first, last = (description[field].view(np.uint64) for field in range(3))
    position = ((value.view(np.uint64) + _OFFSET) >> _DROPPED_BITS) - first
    counts.pointer(np.int64).add(position.at_most(last), code.constant(1))


@dataclass(frozen=True)
class Bins:
    keys: Dense = field(default_factory=lambda: np.zeros(0, np.int64))
    counts: Dense = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def joined(cls, parts: list["Bins"]) -> "Bins":
        if len(filled := [part for part in parts if len(part.keys)]) < 2:
            return (filled or parts)[0]
        keys, positions = np.unique(np.concatenate([part.keys for part in parts]), return_inverse=True)
        counts = np.zeros(len(keys), np.int64)
        np.add.at(counts, positions, np.concatenate([part.counts for part in parts]))
        return cls(keys, counts)

    def spread(self) -> "Spread":
        low, high = (np.maximum((keys << _DROPPED_BITS) - _OFFSET, 0) for keys in (self.keys, self.keys + 1))
        return Spread(low.view(np.float64), high.view(np.float64), self.counts)


@dataclass(frozen=True)
class Spread:
    """A distribution that is even within each bin. Bins ascend and do not overlap."""

    low: Dense
    high: Dense
    counts: Dense

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def quantile(self, share: float) -> float:
        ends = np.cumsum(self.counts)
        rank = share * self.total
        at = min(int(np.searchsorted(ends, rank)), len(ends) - 1)
        return float(self.high[at] - (self.high[at] - self.low[at]) * (ends[at] - rank) / self.counts[at])

    def below(self, edges: Dense) -> Dense:
        """How many values lie below each edge."""
        ends = np.cumsum(self.counts)
        corners = np.column_stack([self.low, self.high]).ravel(), np.column_stack([ends - self.counts, ends]).ravel()
        counts: Dense = np.rint(np.interp(edges, *corners)).astype(np.int64)
        return counts
