import math
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import beta, chi2

from daskjl import DaskJLWarning, InputError, min_dim
from daskjl.distortion.bounds import BOUNDS, checked_bound, effective_delta, supported_eps, violation_probability
from daskjl.transforms.registry import METHODS


@pytest.mark.parametrize(
    ("n", "eps", "exact", "gupta", "gupta_with_delta"),
    [(2000, 0.2, 1852, 1755, 2632), (10**6, 0.1, 12184, 11842, 17763)],
)
def test_reference_values(n, eps, exact, gupta, gupta_with_delta):
    assert min_dim(n, eps) == exact
    assert min_dim(n, eps, bound="dasgupta-gupta") == gupta
    assert min_dim(n, eps, bound="dasgupta-gupta", delta=1 / n) == gupta_with_delta


def test_arriaga_vempala_gives_jeremy_kuns_table():
    found = [min_dim(2000, 1 / each, bound="arriaga-vempala") for each in (*range(2, 11), 15, 20)]
    assert found == [487, 821, 1298, 1901, 2627, 3477, 4448, 5542, 6757, 14659, 25604]


def test_extreme_sizes():
    assert min_dim(100, 1e-4, bound="dasgupta-gupta") == 3684381775
    assert min_dim(10**12, 0.1, bound="simple") == math.ceil(2400 * math.log(10**12))
    assert [min_dim(1, 0.1, bound=bound) for bound in BOUNDS] == [1] * 4


@pytest.mark.parametrize(
    ("n", "eps", "delta"), [(2, 0.9, 0.5), (50, 0.5, 0.01), (10**12, 0.1, 1e-9), (1000, 0.02, 0.1)]
)
def test_exact_is_the_smallest_k_that_holds(n, eps, delta):
    k = min_dim(n, eps, delta=delta)
    sizes = np.arange(1, k + 1)
    risk = n * (n - 1) / 2 * (chi2.sf(sizes * (1 + eps), sizes) + chi2.cdf(sizes * (1 - eps), sizes))
    assert risk[-1] <= delta < risk[:-1].min(initial=1)


@pytest.mark.parametrize("d", [2, 3, 20, 384, 1537, 20_000])
@pytest.mark.parametrize(("n", "eps", "delta"), [(2, 0.9, 0.5), (50, 0.5, 0.01), (10**9, 0.1, 1e-6), (1000, 0.02, 0.1)])
def test_beta_is_the_smallest_k_that_holds(n, eps, delta, d):
    k, sizes = min_dim(n, eps, bound="beta", delta=delta, d=d), np.arange(1, d)
    law = beta(sizes / 2, (d - sizes) / 2, scale=d / sizes)
    holds = np.append(n * (n - 1) / 2 * (law.sf(1 + eps) + law.cdf(1 - eps)) <= delta, True)
    assert holds.tolist() == [size >= k for size in range(1, d + 1)]
    assert k <= min_dim(n, eps, delta=delta)
    assert supported_eps(n, k, bound="beta", delta=delta, d=d) <= eps


def test_beta_becomes_chi_squared_for_wide_rows():
    assert min_dim(2000, 0.2, bound="beta", d=2**40) == 1852


def test_beta_is_for_subspaces_only():
    def takes_beta(method):
        with suppress(InputError):
            return checked_bound("beta", method)

    assert set(filter(takes_beta, METHODS)) == {"orthogonal", "rotation"}
    with pytest.raises(InputError, match=r'does not hold for the method .srht.. Use method="rotation"'):
        checked_bound("beta", "srht")


@pytest.mark.parametrize("k", [10**6, 10**8, 10**10])
def test_the_tail_for_huge_k_is_the_integral_of_the_density(k):
    unit = math.sqrt(2 / k)

    def density(z):
        return math.exp((k / 2 - 1) * math.log1p(z * unit) - k / 2 * z * unit)

    def mass(start, stop):
        return quad(density, start, stop, epsabs=0)[0]

    expected = (mass(-15, -6) + mass(6, 15)) / mass(-15, 15)
    assert violation_probability(k, 6 * unit) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("n", [2, 2000, 10**12])
def test_a_larger_eps_never_asks_for_more(bound, n):
    sizes = [min_dim(n, eps, bound=bound) for eps in np.geomspace(1e-6, 0.499 if bound == "simple" else 0.999, 150)]
    assert all(earlier >= later for earlier, later in pairwise(sizes))


@pytest.mark.parametrize("bound", BOUNDS)
def test_supported_eps_inverts_min_dim(bound):
    eps = supported_eps(2000, 3000, bound=bound)
    assert min_dim(2000, eps, bound=bound) == 3000 < min_dim(2000, eps * (1 - 1e-9), bound=bound)
    assert supported_eps(2000, 20, bound=bound) is None


def test_a_delta_that_the_bound_lacks_is_not_dropped_silently():
    assert [effective_delta(bound, None) for bound in BOUNDS] == [0.01, None, None, None]
    assert [effective_delta(bound, 0.5) for bound in BOUNDS] == [0.5, 0.5, None, None]
    with pytest.warns(DaskJLWarning, match="has no delta"):
        assert min_dim(2000, 0.2, bound="arriaga-vempala", delta=0.5) == 1901


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "at least 1, not 0"),
        ({"eps": 1}, "between 0 and 1"),
        ({"eps": math.nan}, "not nan"),
        ({"eps": 1e-200}, "below the limit"),
        ({"delta": 0}, "delta must be"),
        ({"bound": "best"}, "exact, dasgupta-gupta, arriaga-vempala, simple"),
        ({"bound": "beta"}, "give d"),
        ({"bound": "beta", "d": 0}, "d must be at least 1"),
        ({"bound": "simple", "eps": 0.5}, "only for eps below 0.5"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        min_dim(**{"n": 100, "eps": 0.2, **arguments})
