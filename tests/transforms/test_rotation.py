"""What `rotation` has beyond the other methods: it is orthogonal at any width, and follows the beta law."""

import hashlib
import re

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.stats import beta, binom

from benchmarks.rotation import ratios_by_kind
from daskjl import Projection
from daskjl.transforms.registry import rotation_advice
from daskjl.transforms.rotation import WIDEST_IN_LANES
from tests.transforms import reference
from tests.transforms.helpers import assert_close, assert_same_bits, in_pieces, normal_rows

FALSE_ALARM = 1e-6
"""For each comparison, taking rows of one kind under one matrix as independent."""

WIDTHS = [1, 2, 3, 15, 16, 17, 255, 256, 1024, 1025]


def rotation(d, k, seed=0):
    return Projection(d, k, method="rotation", seed=seed)


@pytest.mark.parametrize("d", WIDTHS)
def test_it_is_orthogonal_and_as_defined_at_any_width(d):
    matrix, rows = rotation(d, d, 5).matrix(), [0, d // 2, d - 1]
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(d), rtol=0, atol=0 if d >= 256 else 1e-14)
    np.testing.assert_allclose(matrix[rows], reference.rotation(d, d, 5, rows), rtol=0, atol=1e-14)
    k, x = d // 3 + 1, normal_rows(35, d)
    assert_close(rotation(d, k, 5).matrix(), matrix[:, :k] * np.sqrt(d / k))
    assert_close(rotation(d, k, 5).apply(x), x @ matrix[:, :k] * np.sqrt(d / k))


def test_known_bits_pin_each_range_of_widths():
    projected = [rotation(d, 1 + d // 2, 7).apply(np.arange(1, d + 1, dtype="f4")) for d in [*WIDTHS, 16384, 16385]]
    assert hashlib.sha256(np.hstack(projected).tobytes()).hexdigest()[:16] == "b6d800d78289e25b"


@pytest.mark.parametrize(
    ("d", "k", "seeds"),
    [
        (2, 1, 500),
        (16, 4, 500),
        (384, 256, 150),
        (513, 128, 150),
        (1023, 16, 150),
        *(
            pytest.param(d, k, 1000, marks=pytest.mark.system)
            for d, k in [(5, 2), (257, 250), (1024, 256), (1025, 512)]
        ),
    ],
)
def test_spread_and_tails_are_those_of_a_random_subspace(d, k, seeds):
    law = beta(k / 2, (d - k) / 2, scale=d / k)
    for kind, found in ratios_by_kind(d, k, 1 if d <= 16 else 128, seeds).items():
        # Five standard errors of a variance.
        error = 5 * np.sqrt((law.stats("k") + 2) / found.size)
        assert np.mean((found - 1) ** 2) / law.var() == pytest.approx(1, abs=error), kind
        for level in (1e-1, 1e-2, 1e-3, 1e-4):
            least, most = binom.interval(1 - FALSE_ALARM, found.size, level)
            assert least <= (found < law.ppf(level)).sum() <= most, (kind, level)
            assert least <= (found > law.isf(level)).sum() <= most, (kind, level)


@pytest.mark.parametrize("d", [7, 1000])
def test_rows_mixed_one_by_one_get_the_same_bits(d, monkeypatch):
    projection, x = rotation(d, 5), normal_rows(3, d)
    expected = projection.apply(x), projection.matrix()
    monkeypatch.setattr("daskjl.transforms.rotation.WIDEST_IN_LANES", 0)
    assert_same_bits(in_pieces(projection.transform, x, [3]), expected[0])
    assert_same_bits(projection.apply(csr_array(x)), expected[0])
    assert_same_bits(projection.matrix(), expected[1])


def test_very_wide_rows_keep_their_length():
    x = np.zeros((2, WIDEST_IN_LANES + 1), np.float32)
    x[0, -1], x[1] = 1, x.shape[1] ** -0.5
    # Five deviations at k 20,000.
    np.testing.assert_allclose((rotation(x.shape[1], 20_000).apply(x) ** 2).sum(axis=1), 1, atol=0.05)


@pytest.mark.parametrize(("method", "d", "k"), [("srht", 384, 256), ("srht", 1100, 700), ("sparse", 1024, 300)])
def test_the_advice_names_the_gain_that_is_measured(method, d, k):
    x = normal_rows(10_000, d)

    def spread(name):
        return np.std((Projection(d, k, method=name).apply(x) ** 2).sum(axis=1) / (x**2).sum(axis=1))

    promised = int(re.search(r"(\d+)% less", rotation_advice(method, d, k, False))[1]) / 100
    assert 1 - spread("rotation") / spread(method) == pytest.approx(promised, abs=0.03)


def test_no_advice_where_it_would_not_help():
    for case in [("srht", 384, 16), ("srht", 1024, 512), ("srht", 384, 384), ("rotation", 384, 256)]:
        assert rotation_advice(*case, False) is None
    assert "faster" in rotation_advice("orthogonal", 768, 256, False)
