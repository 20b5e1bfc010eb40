"""Random pairs that are cheap to read, and a bound on the violation rate that allows for how they depend on each other.

A few rows, the anchors, are drawn uniformly and held in memory; other rows stream past them. With budget enough, every
row is paired with a few anchors of its own choosing. With less, only some runs of neighbouring rows are read, and
each of their rows is paired with every anchor.
"""

import math
from dataclasses import dataclass

import numpy as np

from daskjl.arrays import Dense

LEAST_PAIRS = 8


@dataclass(frozen=True)
class Sample:
    rows: int
    """How many rows take part."""

    anchors: Dense
    """Sorted row numbers."""

    slots: Dense
    """Each anchor's place in a random order. Slots form `per_row` equal groups, and a row picks one from each."""

    per_row: int
    key: int

    runs: int = 0
    run_rows: Dense | None = None
    """Sorted, with a row repeated where runs overlap; None if every row is streamed."""

    @classmethod
    def draw(cls, rows: int, skipped: Dense, budget: int, most_anchors: int, seed: int) -> "Sample":
        """At most `budget` pairs, which is less than all, among `rows` rows that are numbered around `skipped`."""
        generator = np.random.default_rng(seed)
        key = int(generator.integers(2**63))
        runs, run_rows = 0, None
        if budget >= max(rows, min(4 * rows, 100_000)):
            per_row = budget // rows
            count = per_row * max(min(most_anchors, rows) // per_row, 1)
        else:
            # The cube root keeps a small sample to few chunks; larger ones buy independence with more.
            units = max(int(math.cbrt(budget) + 1e-9), budget // 1024)
            per_row = count = min(units, most_anchors, math.isqrt(budget))
            runs = min(units, budget // count)
            positions = generator.integers(rows, size=(runs, 1)) + np.arange(budget // (count * runs))
            run_rows = around(skipped, np.sort(positions.ravel() % rows))
        anchors = around(skipped, generator.choice(rows, count, replace=False))
        slots = np.argsort(anchors)
        return cls(rows, anchors[slots], slots, per_row, key, runs, run_rows)

    def pairs(self, rows: Dense) -> tuple[Dense, Dense, Dense]:
        """Positions in `rows` and among the anchors, and how often each pair was drawn. No pair comes twice."""
        i = np.repeat(np.arange(len(rows)), self.per_row)
        row = rows[i]
        j = np.argsort(self.slots)[self._pick(row, np.tile(np.arange(self.per_row), len(rows)))]
        partner = self.anchors[j]
        returned = self._draws(partner, row)
        kept = (returned == 0) | (row < partner)
        return i[kept], j[kept], (self._times_streamed(row) + returned)[kept]

    def rate_bound(self, violating_draws: int, confidence: float) -> float:
        """The share of all pairs that violate is at most this, with probability `confidence` or more, for any data.

        A Chernoff bound: for each tilt λ, P(V ≤ v) ≤ exp(λv) (1 - loss)^units.
        docs/internals/verifier.md derives the loss.
        """
        streams_all = self.run_rows is None
        units = len(self.anchors) if streams_all else min(len(self.anchors), self.runs)
        draws = self.per_row * (self.rows if self.run_rows is None else len(self.run_rows))
        tilts = np.geomspace(1e-3 / draws, 50, 600)
        strength = draws / units * (-np.expm1(-tilts) if streams_all else tilts)
        needed_loss = -np.expm1((math.log1p(-confidence) - tilts * violating_draws) / units)
        rates = needed_loss / -np.expm1(-strength)
        if streams_all:
            low, high = np.zeros(len(tilts)), np.ones(len(tilts))
            for _ in range(60):
                root = (low + high) / 2
                enough = -root * np.expm1(-strength * root / 2) >= needed_loss
                low, high = np.where(enough, low, root), np.where(enough, root, high)
            rates = np.minimum(rates, high**2)
        # A row may draw itself, which is no pair.
        return min(float(rates.min()) * self.rows / (self.rows - 1), 1.0)

    def _pick(self, rows: Dense, groups: Dense) -> Dense:
        """The slot that each row takes in each group: a function of the two alone, so any task can ask."""
        size = len(self.anchors) // self.per_row
        bits = scramble(scramble(rows.astype(np.uint64) + np.uint64(self.key)) + groups.astype(np.uint64))
        slots: Dense = groups * size + (bits % np.uint64(size)).astype(np.int64)
        return slots

    def _draws(self, rows: Dense, partners: Dense) -> Dense:
        """How often each row, when streamed, draws that partner."""
        draws = np.zeros(len(rows), np.int64)
        asked, anchors = find_sorted(self.anchors, partners)
        slots = self.slots[anchors]
        asked = asked[self._pick(rows[asked], slots // (len(self.anchors) // self.per_row)) == slots]
        draws[asked] = self._times_streamed(rows[asked])
        return draws

    def _times_streamed(self, rows: Dense) -> Dense:
        if self.run_rows is None:
            return np.ones(len(rows), np.int64)
        return np.searchsorted(self.run_rows, rows, side="right") - np.searchsorted(self.run_rows, rows)


def find_sorted(known: Dense, rows: Dense) -> tuple[Dense, Dense]:
    """Which of `rows` are in the sorted array `known`, and where."""
    positions = np.minimum(np.searchsorted(known, rows), len(known) - 1)
    found = np.flatnonzero(known[positions] == rows)
    return found, positions[found]


def around(skipped: Dense, positions: Dense) -> Dense:
    """From positions among the rows that take part to row numbers."""
    rows: Dense = positions + np.searchsorted(skipped - np.arange(len(skipped)), positions, side="right")
    return rows


def lottery(rows: Dense, seed: int, draw: int = 0) -> Dense:
    """A uniform number in [0, 1) for each row. It depends on the row's number alone, so any task can ask."""
    key = np.random.SeedSequence([seed, draw]).generate_state(1, np.uint64)
    return (scramble(scramble(rows.astype(np.uint64) + key)) >> np.uint64(11)) * 2.0**-53


def scramble(bits: Dense) -> Dense:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = bits * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    scrambled: Dense = bits ^ (bits >> np.uint64(31))
    return scrambled
