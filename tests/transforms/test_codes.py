"""Rows in a few bits a column: what they lose, and that their bytes never change."""

import hashlib
import re
from pathlib import Path

import numpy as np
import pytest

from daskjl.transforms.codes import UNWRITTEN, Codes
from daskjl.transforms.kernels.philox import random_words

BITS = range(1, 9)
PAGE = Path(__file__).resolve().parents[2] / "docs" / "format.md"


def manual_decoder():
    found = {"np": np}
    exec(
        re.search(r"^def decode\(.*?(?=^```|^\S)", PAGE.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)[0], found
    )
    return found["decode"]


def normal_rows(rows, k, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, k), dtype=np.float32)


def lengths(rows):
    return np.linalg.norm(rows.astype(np.float64), axis=1)


def noise(rows, decoded):
    """The squared sine of the angle between each row and its decoded row."""
    return 1 - ((rows.astype(np.float64) * decoded).sum(axis=1) / lengths(rows) / lengths(decoded)) ** 2


@pytest.mark.parametrize("bits", BITS)
@pytest.mark.parametrize("k", [1, 2, 3, 7, 8, 21, 64, 387])
def test_the_manual_decodes_the_same_values(k, bits):
    codes = Codes(k, bits)
    stored = codes.encode(normal_rows(9, k))
    assert stored.shape == (9, -(-k * bits // 8) + 4)
    assert not np.unpackbits(stored[:, :-4], axis=1, bitorder="little")[:, k * bits :].any()
    stored = np.vstack([stored, np.full_like(stored[:1], UNWRITTEN)])
    expected = manual_decoder()(stored, k, bits)
    assert expected.dtype == np.float32
    np.testing.assert_array_equal(codes.decode(stored), expected)
    assert np.isnan(expected[-1]).all()


@pytest.mark.parametrize(("bits", "decibels"), list(enumerate([0.63, 0.87, 1.06, 1.2, 1.28, 1.32, 1.33, 5.5], 1)))
def test_noise_is_near_shannons_limit(bits, decibels):
    """The mean of 1,000 rows varies by 0.01 dB, and each limit lies five times that above what is expected."""
    rows = normal_rows(1000, 384)
    assert 0 < 10 * np.log10(noise(rows, Codes(384, bits).rounded(rows)).mean() * 4**bits) < decibels


def test_no_other_codes_are_much_nearer():
    """All 4,096 rows that 12 bits can name, against the search, which rounds its costs."""
    every = np.zeros((4096, 6), np.uint8)
    every[:, :2], every[:, 2:] = np.arange(4096, dtype="<u2")[:, None].view("u1"), np.ones(1, "<f4").view("u1")
    candidates, rows = manual_decoder()(every, 6, 2), normal_rows(200, 6)
    scaled = rows * (0.79 * 6**0.5 / lengths(rows))[:, None]
    errors = np.square(scaled[:, None] - candidates).sum(axis=2)
    chosen = Codes(6, 2).encode(rows)[:, :2].copy().view("<u2")[:, 0]
    assert errors[np.arange(200), chosen].mean() < 1.03 * errors.min(axis=1).mean()


@pytest.mark.parametrize("bits", BITS)
def test_lengths_come_through(bits):
    rows, codes = normal_rows(1, 100) * np.float32([0, 1, 2.0**-100, 2.0**100, 1e-20, 1e20])[:, None], Codes(100, bits)
    stored = codes.encode(rows)
    np.testing.assert_allclose(lengths(codes.decode(stored)), lengths(rows), rtol=3e-7)
    assert (stored[2:4, :-4] == stored[1, :-4]).all()
    assert (noise(rows[1:], codes.decode(stored)[1:]) < 6 * 4.0**-bits).all()


@pytest.mark.parametrize("bits", [1, 4, 8])
def test_a_row_without_a_length_is_marked_and_spoils_no_other(bits):
    rows, codes = normal_rows(6, 35), Codes(35, bits)
    rows[1, 0], rows[2, 34], rows[3, 5], rows[4] = np.nan, np.inf, -np.nan, 3e38
    stored = codes.encode(rows)
    assert (stored[1:5] == UNWRITTEN).all()
    np.testing.assert_array_equal(stored[[0, 5]], codes.encode(rows[[0, 5]]))


@pytest.mark.parametrize("bits", BITS)
def test_a_row_depends_on_no_other_row_nor_on_layout(bits):
    rows, codes = normal_rows(20, 131), Codes(131, bits)
    alone = np.vstack([codes.encode(row[None]) for row in rows])
    np.testing.assert_array_equal(codes.encode(rows), alone)
    np.testing.assert_array_equal(codes.encode(np.asfortranarray(rows, np.float64)[::-1]), alone[::-1])
    assert codes.rounded(rows[:0]).shape == (0, 131)


@pytest.mark.parametrize("bits", range(4, 9))
def test_rows_that_are_far_from_normal_keep_their_direction(bits):
    """Such rows also drive the costs of paths to their extremes, which a long row would let overflow."""
    signs = np.sign(normal_rows(1, 5000))[0]
    spikes = np.where(np.arange(5000) % 21, 0, signs)
    rows = np.float32([np.ones(5000), signs, spikes, np.abs(spikes), np.arange(5000)])
    assert (noise(rows, Codes(5000, bits).rounded(rows)) < 12 * 4.0**-bits).all()


def test_another_width_is_refused():
    with pytest.raises(ValueError, match="10 columns"):
        Codes(10, 4).encode(np.ones((2, 9)))
    with pytest.raises(ValueError, match="9 columns"):
        Codes(10, 4).decode(np.ones((2, 10), np.uint8))


KNOWN = {
    1: ("84dec3b52ec134e8", "194e0499e5a7ed2f"),
    2: ("16fee60776b20bbe", "886379f2a4e85936"),
    3: ("3adbf7d30ff9b00d", "f3841f369771837e"),
    4: ("f95767b7123ab4c9", "6444e3c76c98f646"),
    5: ("26995df56eb7f750", "d7f32d8fd1176df4"),
    6: ("bad9e0f267bf301e", "c05ed7b025945fc3"),
    7: ("07def8f6546c7c26", "855688bbf092a805"),
    8: ("1e82ddf95e6ec1b5", "10d8c87cf2c794a2"),
}


@pytest.mark.parametrize("bits", BITS)
def test_known_values(bits):
    """These pin stored targets: never change them. The rows come from integers, so no library's release moves them."""
    first, second = random_words(24, 0, 0, 2, 64 * 203).view(np.int32).reshape(2, 64, 203) >> 20
    codes = Codes(203, bits)
    stored = codes.encode(first + second * np.abs(second) / 1024)
    assert tuple(hashlib.sha256(part).hexdigest()[:16] for part in (stored, codes.decode(stored))) == KNOWN[bits]
