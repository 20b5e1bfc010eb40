import numpy as np
import pytest

from daskjl.transforms.registry import METHODS

SUBSPACES = ("orthogonal", "rotation")
"""They need k <= d."""

every_method = pytest.mark.parametrize("method", METHODS)


def normal_rows(rows, columns, dtype=np.float32, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, columns)).astype(dtype)


def assert_same_bits(actual, expected):
    assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
    unsigned = f"u{actual.itemsize}"
    np.testing.assert_array_equal(actual.view(unsigned), expected.view(unsigned))


def assert_close(actual, expected):
    """To rounding in the type of `actual`, measured against the largest entry."""
    tolerance = 1e-5 if actual.dtype == np.float32 else 1e-12
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(initial=0))


def in_pieces(transform, x, cuts, dtype=np.float32, first_column=0):
    accumulator = transform.accumulator(len(x), np.dtype(dtype), first_column)
    for piece in np.split(x, sorted(cuts), axis=1):
        accumulator.add(piece)
    return accumulator.finish()
