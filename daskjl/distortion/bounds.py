"""How many columns keep every distance among n rows, and the other way round."""

import math
from collections.abc import Callable
from typing import get_args

from daskjl.checks import MAX_COLUMNS, MAX_ROWS, fraction, one_of, strict_keywords, whole_number
from daskjl.choices import Bound
from daskjl.errors import InputError, warn
from daskjl.spelling import option

BOUNDS = tuple(name for name in get_args(Bound) if name != "beta")
"""Those that serve any method."""

DEFAULT_DELTA = 0.01
MIN_EPS = 1e-12

_SUBSPACES = ("rotation", "orthogonal")
_LAWS = ("exact", "beta")
_TAKE_DELTA = (*_LAWS, "dasgupta-gupta")
# Past this k, SciPy cuts its series for the lower tail short, while the expansion is good to nine digits.
_EXPANSION_FROM = 100_000


@strict_keywords
def min_dim(n: int, eps: float, *, bound: Bound = "exact", delta: float | None = None, d: int | None = None) -> int:
    """The fewest columns that keep all squared distances among `n` rows within a factor 1 ± `eps`.

    Parameters
    ----------
    n : int
        The number of rows.
    eps : float
        The distortion of squared distances to allow, between 0 and 1.
    bound : {"exact", "beta", "dasgupta-gupta", "arriaga-vempala", "simple"}
        The condition that k must meet:

        - "exact": n(n-1)/2 · P(|χ²_k / k - 1| > eps) ≤ delta, the law of a Gaussian matrix;
        - "beta": the same for (d/k) Beta(k/2, (d-k)/2), the law of a random subspace. It asks for fewer columns, and
          is only for the methods "rotation" and "orthogonal";
        - "dasgupta-gupta": k ≥ (4 ln n + 2 ln(1/delta)) / (eps²/2 - eps³/3), the second term only if `delta` is given;
        - "arriaga-vempala": k ≥ 8 ln n / (eps² - eps³), with eps capped at 2/3;
        - "simple": k ≥ 24 ln n / eps², for eps < 1/2.
    delta : float, optional
        The chance that some pair is still distorted by more: by default 0.01 for "exact" and "beta".
    d : int, optional
        The columns of the source. "beta" needs it, and the other bounds do not depend on it.

    Returns
    -------
    int
        The smallest whole k that meets the bound. Only under "beta" is it never more than `d`.

    Raises
    ------
    InputError
        For a number out of range, an unknown bound, or "beta" without `d`.

    Examples
    --------
    >>> import daskjl
    >>> daskjl.min_dim(2000, 0.2)
    1852
    >>> daskjl.min_dim(2000, 0.2, bound="beta", d=1536)
    802
    """
    n, eps, delta = whole_number("n", n, 1, MAX_ROWS), fraction("eps", eps), _delta_in_use(bound, delta)
    if eps < MIN_EPS:
        raise InputError(f"eps is {eps}, below the limit of {MIN_EPS}: no array has that many columns.")
    if bound == "simple" and eps >= 0.5:
        raise InputError(f"The bound 'simple' holds only for eps below 0.5, not {eps}. Use the bound 'exact'.")
    return _first_whole_number(lambda k: _holds(n, k, eps, bound, delta, d))


def supported_eps(
    n: int, k: int, *, bound: Bound = "exact", delta: float | None = None, d: int | None = None
) -> float | None:
    """The smallest eps for which `min_dim` asks for at most `k` columns, or None if there is none."""
    n, k, delta = whole_number("n", n, 1, MAX_ROWS), whole_number("k", k), _delta_in_use(bound, delta)
    low, high = MIN_EPS, math.nextafter(0.5 if bound == "simple" else 1.0, 0)
    if not _holds(n, k, high, bound, delta, d):
        return None
    while high - low > 1e-12 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if _holds(n, k, middle, bound, delta, d) else (middle, high)
    return high


def bounds_for(method: object) -> tuple[Bound, ...]:
    return (*BOUNDS, "beta") if method in _SUBSPACES else BOUNDS


def checked_bound(bound: Bound, method: object) -> Bound:
    if one_of("bound", bound, get_args(Bound)) not in bounds_for(method):
        raise InputError(
            f"The bound 'beta' is the law of a random subspace, so it does not hold for the method {method!r}. "
            f"Use {option('method', 'rotation')}, or {option('bound', 'exact')}."
        )
    return bound


def effective_delta(bound: str, delta: float | None) -> float | None:
    """The failure probability that `bound` works with, or None if its formula has none."""
    one_of("bound", bound, get_args(Bound))
    if delta is None:
        return DEFAULT_DELTA if bound in _LAWS else None
    delta = fraction("delta", delta)
    return delta if bound in _TAKE_DELTA else None


def subspace_violation_probability(d: int, k: int, eps: float) -> float:
    """The chance that a uniformly random subspace distorts one given pair by more than `eps`."""
    from scipy.special import betainc, betaincc

    if k >= d:
        return 0.0
    shape, share = (k / 2, (d - k) / 2), k / d
    return float(betaincc(*shape, min(share * (1 + eps), 1)) + betainc(*shape, share * max(1 - eps, 0)))


def violation_probability(k: int, eps: float) -> float:
    """P(|χ²_k / k - 1| > eps): the chance that a Gaussian matrix distorts one given pair by more than `eps`."""
    if k > _EXPANSION_FROM and 0 < eps < 1:
        return _tail_for_large_k(k, eps) + _tail_for_large_k(k, -eps)
    from scipy.special import chdtr, chdtrc

    return float(chdtrc(k, k * (1 + eps)) + chdtr(k, k * max(1 - eps, 0)))


def _tail_for_large_k(k: int, offset: float) -> float:
    """The chance that χ²_k / k lies beyond 1 + offset, by the first two terms of Temme's uniform expansion."""
    size = abs(offset)
    if size < 1e-4:  # The closed forms cancel here.
        eta = size * math.sqrt(1 - 2 * offset / 3 + offset**2 / 2)
        correction = math.copysign(1, offset) * (offset / 12 - 1 / 3)
    else:
        eta = math.sqrt(2 * (offset - math.log1p(offset)))
        correction = 1 / size - 1 / eta
    deviation = eta * math.sqrt(k) / 2
    return math.erfc(deviation) / 2 + correction * math.exp(-(deviation**2)) / math.sqrt(math.pi * k)


def _delta_in_use(bound: str, delta: float | None) -> float | None:
    used = effective_delta(bound, delta)
    if used is None and delta is not None:
        warn(f"The bound {bound!r} has no delta, so {delta} is ignored. These have one: {', '.join(_TAKE_DELTA)}.")
    return used


def _holds(n: int, k: int, eps: float, bound: str, delta: float | None, d: int | None) -> bool:
    if bound == "beta":
        if d is None:
            raise InputError("The bound 'beta' depends on the columns of the source: give d.")
        chance = subspace_violation_probability(whole_number("d", d, 1, MAX_COLUMNS), k, eps)
        return n * (n - 1) / 2 * chance <= (delta or DEFAULT_DELTA)
    if bound == "exact":
        return n * (n - 1) / 2 * violation_probability(k, eps) <= (delta or DEFAULT_DELTA)
    if bound == "dasgupta-gupta":
        return k >= (4 * math.log(n) - 2 * math.log(delta or 1)) / (eps**2 / 2 - eps**3 / 3)
    if bound == "arriaga-vempala":
        eps = min(eps, 2 / 3)
        return k >= 8 * math.log(n) / (eps**2 - eps**3)
    return k >= 24 * math.log(n) / eps**2


def _first_whole_number(holds: Callable[[int], bool]) -> int:
    low, high = 0, 1
    while not holds(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
