"""Each matrix is the one that the manual defines, and `apply` multiplies by it."""

import hashlib
from itertools import combinations

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.stats import kstest

from daskjl import Projection
from daskjl.transforms.kernels.philox import random_words
from daskjl.transforms.registry import METHODS
from tests.transforms import reference
from tests.transforms.helpers import SUBSPACES, assert_close, assert_same_bits, every_method, normal_rows

SEED = 0x0123456789ABCDEF

# Released matrices never change: neither may these.
DIGESTS = {
    "srht": "72ed30b97d11779c",
    "gaussian": "bfaaeff2f9e0e46f",
    "rademacher": "ab000e13741738db",
    "achlioptas": "770cc6e890555801",
    "sparse": "3d07221ccf6c9651",
    "countsketch": "23fcbddfe743b986",
    "fjlt": "29526a8438f9617e",
    "rotation": "9ca7d39a98fd6edd",
}
ORTHOGONAL_CORNER = [0.01139688695892109, 0.07488279351980857, -0.1454661147619941]


@pytest.mark.parametrize(
    ("counter", "key", "output"),
    [
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_published_answers(counter, key, output):
    assert reference.philox(counter, key) == output
    seed, row = key[0] | key[1] << 32, counter[1] | counter[2] << 32
    assert random_words(seed, counter[3], row, 1, 4, 4 * counter[0])[0].tolist() == output


@every_method
def test_the_matrix_follows_its_definition(method):
    d, k, rows = 1100, 37, [0, 1, 517, 1023, 1024, 1099]
    expected = list(getattr(reference, method)(d, k, SEED, rows))
    np.testing.assert_allclose(Projection(d, k, method=method, seed=SEED).matrix()[rows], expected, rtol=0, atol=3e-7)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {*SUBSPACES, "fjlt"}))
def test_rows_past_32_bits_cost_no_more_than_others(method):
    d, row = 2**40, 2**39 + 12345
    projection = Projection(d, 20, method=method, seed=SEED)
    expected = list(getattr(reference, method)(d, 20, SEED, [row]))
    np.testing.assert_allclose(projection.matrix(row, row + 1), expected, rtol=0, atol=3e-7)
    assert_close(projection.apply(csr_array(([1.0], [row], [0, 1]), shape=(1, d))), projection.matrix(row, row + 1))


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"orthogonal"}))
def test_known_bits_pin_the_matrix(method):
    matrix = Projection(2500, 70, method=method, seed=SEED).matrix() + 0.0
    assert hashlib.sha256(matrix.tobytes()).hexdigest()[:16] == DIGESTS[method]


def test_known_values_pin_the_orthogonal_matrix():
    corner = Projection(2500, 70, method="orthogonal", seed=SEED).matrix(2499)[0, -3:]
    np.testing.assert_allclose(corner, ORTHOGONAL_CORNER, rtol=1e-11)


@every_method
@pytest.mark.parametrize(("d", "k"), [(1, 1), (5, 1), (7, 7), (3, 40), (1024, 64), (2100, 131)])
def test_apply_is_the_product_with_the_matrix(method, d, k):
    projection = Projection(d, min(k, d) if method in SUBSPACES else k, method=method, seed=3)
    x = normal_rows(19, d) * (normal_rows(19, d, seed=1) > 0)
    matrix = projection.matrix()
    for dtype in (np.float32, np.float64):
        assert_close(projection.apply(x, dtype), x @ matrix)
        assert_close(projection.apply(csr_array(x), dtype), x @ matrix)
    y = normal_rows(3, projection.k, np.float64)
    assert_close(projection.transform.apply_transposed(y), y @ matrix.T)


@pytest.mark.parametrize(("method", "d", "k"), [("srht", 5000, 1025), ("srht", 40_000, 12_523), ("fjlt", 300_000, 50)])
def test_long_hadamard_transforms(method, d, k):
    projection, used = Projection(d, k, method=method), [0, 1, 2047, 2048, d // 2, d - 1]
    x = np.zeros((2, d), np.float32)
    x[:, used] = normal_rows(2, len(used))
    assert_close(projection.apply(x), x[:, used] @ np.vstack([projection.matrix(row, row + 1) for row in used]))


@every_method
def test_a_slab_is_that_part_of_the_whole(method):
    projection = Projection(2300, 70, method=method, seed=5)
    whole = projection.matrix()
    for start, stop in [(0, 0), (0, 1), (129, 131), (1000, 2100), (1024, 2048), (2299, 2300), (2300, 2300)]:
        assert_same_bits(projection.matrix(start, stop), whole[start:stop])


def test_seeds_and_methods_are_unrelated():
    seeds = (0, 1, 2**32, 2**32 + 1, 2**64 - 1)
    matrices = [Projection(1500, 64, method=method, seed=seed).matrix().ravel() for method in METHODS for seed in seeds]
    # A correlation has a deviation of 1/sqrt(96,000) = 0.0032. Past 6 of them, one of 990 pairs errs once in 10**5.
    correlations = np.corrcoef(matrices)
    assert max(abs(correlations[pair]) for pair in combinations(range(len(matrices)), 2)) < 0.02


def test_gaussian_entries_are_normal():
    entries = Projection(4000, 256, method="gaussian").matrix().ravel() * 16
    assert kstest(entries, "norm").pvalue > 1e-4
    # 64.9 are expected; the range is 4 deviations wide each way.
    assert 33 <= (np.abs(entries) > 4).sum() <= 97


@pytest.mark.parametrize(("d", "k"), [(1, 1), (2, 2), (300, 300), (301, 290), (700, 300), (3000, 5)])
def test_orthogonal_columns(d, k):
    matrix = Projection(d, k, method="orthogonal", seed=2).matrix()
    np.testing.assert_allclose(matrix.T @ matrix * k / d, np.eye(k), rtol=0, atol=1e-11)


@pytest.mark.parametrize(("k", "s"), [(50, 1), (50, 7), (50, 50), (5000, 3000)])
def test_sparse_has_s_entries_for_each_source_column(k, s):
    projection = Projection(40, k, method="sparse", s=s)
    matrix, x = projection.matrix(), normal_rows(3, 40)
    assert set(np.count_nonzero(matrix, axis=1)) == {s}
    assert_close(projection.apply(x), x @ matrix)
    assert_same_bits(projection.apply(csr_array(x)), projection.apply(x))
