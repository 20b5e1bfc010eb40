"""What a sample and the matrix's law say about the worst of all pairs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from daskjl.distortion.bounds import violation_probability
from daskjl.distortion.tally import Tally


class Shape(NamedTuple):
    rows: int
    """Those that take part."""

    d: int
    k: int
    method: str | None

    @property
    def pairs(self) -> int:
        return self.rows * (self.rows - 1) // 2


def worst_estimate(sample: Tally, found: float, pairs: int) -> float:
    """Continues the sample's tail as a normal one, whose squares fall off exponentially, to one pair in `pairs`."""
    return max(math.sqrt(_continue_tail(sample, pairs, power=2)), found)


def worst_bound(sample: Tally, found: float, shape: Shape, confidence: float) -> tuple[float, str]:
    """A bound on the worst distortion, and whether it rests on `theory` or is `extrapolated`."""
    # Half the risk is kept back, for rounding and for a law that is dropped when the data look odd.
    risk = (1 - confidence) / 2
    proven = _law_bound(shape, risk)
    trend = worst_estimate(sample, found, shape.pairs) if sample.pairs >= 1000 else found
    if proven is not None and found <= proven and trend <= 1.25 * proven:
        return proven, "theory"
    # An exponential tail is heavier than any random projection's; the factor covers what lies beside a stray find.
    bound = max(_continue_tail(sample, shape.pairs / risk, power=1), 1.2 * found)
    # A sample may see only a few independent directions, as between tight clusters, and miss the many within.
    if found > 0.1 * math.sqrt(2 / shape.k):
        bound = max(bound, chi_squared_bound(shape, risk))
    return bound, "extrapolated"


def _continue_tail(sample: Tally, rarity: float, power: int) -> float:
    """The level of distortion ** power that one pair in `rarity` passes, if excesses are exponential."""
    tail = np.minimum(sample.worst["distortion"], 1e100) ** power
    count = min(max((sample.pairs - sample.zero_pairs) // 20, 10), len(tail) - 1)
    if count < 1:
        return 0.0
    excess = float(tail[:count].mean() - tail[count])
    return float(tail[count]) + max(excess, 0) * max(math.log(rarity * count / sample.pairs), 0)


def _law_bound(shape: Shape, risk: float) -> float | None:
    """The union bound over all pairs, for the matrices whose law of distortion is a theorem."""
    k, d = shape.k, shape.d
    if shape.method == "gaussian":
        return chi_squared_bound(shape, risk)
    if shape.method == "orthogonal" and k < d:
        from scipy.special import betainc

        def beta_tails(level: float) -> float:
            low, high = max((1 - level) * k / d, 0), min((1 + level) * k / d, 1)
            return float(betainc(k / 2, (d - k) / 2, low) + betainc((d - k) / 2, k / 2, 1 - high))

        return _level_of(beta_tails, risk / shape.pairs)
    if shape.method in ("rademacher", "achlioptas"):

        def achlioptas_tails(level: float) -> float:
            """The tail bound of Achlioptas (2003), which holds below 1."""
            return 2 * math.exp(-k / 2 * (level**2 / 2 - level**3 / 3))

        if achlioptas_tails(1) < risk / shape.pairs:
            return _level_of(achlioptas_tails, risk / shape.pairs)
    return None


def chi_squared_bound(shape: Shape, risk: float) -> float:
    return _level_of(lambda level: violation_probability(shape.k, level), risk / shape.pairs)


def _level_of(tail: Callable[[float], float], chance: float) -> float:
    low, high = 0.0, 1.0
    while tail(high) > chance:
        low, high = high, 2 * high
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if tail(middle) > chance else (low, middle)
    return high
