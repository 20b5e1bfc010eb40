"""Why eps is violated, and which k would help if any does."""

import math

import numpy as np

from daskjl.distortion.bins import Spread
from daskjl.distortion.bounds import MIN_EPS, min_dim
from daskjl.distortion.extremes import Shape, chi_squared_bound
from daskjl.distortion.tally import Criteria, Tally

_HEAVY_TAILED = ("countsketch", "sparse")
# Between the 2.5% and 97.5% quantiles of a normal law.
_DEVIATIONS = 3.92


def diagnose(checked: Tally, unbiased: Tally, worst: float, criteria: Criteria, shape: Shape) -> tuple[str, int | None]:
    """The likely cause of a violation, and a k at which eps would probably hold. `worst` estimates the worst pair."""
    eps, listed = criteria.eps or 0.0, checked.worst
    if checked.violations and checked.violations == checked.rounding_violations:
        return "rounding", None
    if checked.split_zero_pairs or _unrelated(unbiased, shape):
        return "mismatched", None
    if checked.rounding_violations:
        # The matrix is judged by the pairs that rounding cannot explain, or else by what is usual.
        others = listed[~criteria.rounding(listed["before"], listed["after"], listed["lengths"])[1]]
        worst = float(others["distortion"][0]) if len(others) else max(chi_squared_bound(shape, 0.5), eps)
    heavy_tailed = shape.method in _HEAVY_TAILED
    if shape.method == "isometry" or not (heavy_tailed or worst <= chi_squared_bound(shape, 1e-6)):
        return "not-random", None
    if eps < MIN_EPS:
        return "narrow-source", None
    # The chance that a pair passes t falls as exp(-k/2 · (t - ln(1 + t))). The next seed may be less lucky.
    exponent = 1.1 * shape.k / 2 * (min(worst, 1e30) - math.log1p(worst)) + 4
    k = math.ceil(2 * exponent / (eps - math.log1p(eps)))
    if not heavy_tailed and (for_any_data := min_dim(shape.rows, eps)) > shape.k:
        k = min(k, for_any_data)
    return ("small-k", k) if k < shape.d else ("narrow-source", None)


def wider_storage(checked: Tally, criteria: Criteria, bits: int | None) -> tuple[int | None, str | None]:
    """The fewest bits, or else the narrowest dtype, at which rounding would not matter to the worst pairs."""
    listed = checked.worst[checked.worst["distortion"] > (criteria.eps or 0)]
    pairs = listed["before"], listed["after"], listed["lengths"]
    is_rounded = criteria.rounding(*pairs)[1]
    for more in [*range(bits + 1, 9), None] if bits else [None]:
        wider = Criteria.of(criteria.eps, np.dtype(np.float32), criteria.k, criteria.min_distance, more)
        if wider != criteria and not wider.rounding(*pairs)[0][is_rounded].any():
            return more, None if more else "float32"
    return None, "float64"


def _unrelated(pairs: Tally, shape: Shape) -> bool:
    """Whether distances in the target fail to follow those in the source, as when the rows are in another order.

    Regress log(after) on log(before): a projection has slope 1, and unrelated rows 0.
    """
    if pairs.pairs == pairs.zero_pairs or (ratios := pairs.ratios()).quantile(0.9) < 0.01:
        return False
    before = pairs.before.spread()
    noise, signal, bulk = 2 / shape.k, _log_variance(before), _bulk_variance(before)
    # A few strays, such as rounded near-duplicates, would decide the slope. Then most ratios must look wrong too.
    if signal > 3 * bulk and _bulk_variance(ratios) < 1.5 * noise + bulk:
        return False
    shared = (_log_variance(pairs.after.spread()) + signal - _log_variance(ratios)) / 2
    # The pairs of a row move together, and so do those of its copies.
    rows = shape.rows if pairs.pairs >= shape.rows else math.cbrt(pairs.pairs)
    error = math.sqrt(noise * signal * (0.25 / rows + (1 + pairs.zero_pairs) / pairs.pairs))
    return shared < 0.6 * signal and signal - shared > 3 * error


def _log_variance(spread: Spread) -> float:
    """Without the bin of 0, which has no logarithm."""
    middles = (spread.low + spread.high) / 2
    kept = middles > 1e-305
    return float(np.cov(np.log(middles[kept]), fweights=spread.counts[kept], ddof=0)) if kept.any() else 0.0


def _bulk_variance(spread: Spread) -> float:
    low, high = (math.log(max(spread.quantile(share), 1e-305)) for share in (0.025, 0.975))
    return ((high - low) / _DEVIATIONS) ** 2
