"""The engine against SciPy's differences, on rows that are built to break its margins."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

from daskjl.distortion import engine, screen
from daskjl.distortion.engine import Checker
from daskjl.distortion.rows import Points
from daskjl.distortion.screen import ByteRows, Instructions, Screen
from daskjl.distortion.tally import KEPT_PAIRS, Criteria
from daskjl.jit import compiler

needs_screen = pytest.mark.skipif(screen.instructions() is None, reason="this CPU has no 8-bit products")


def near_duplicates(random, x):
    x[1::2] = x[:-1:2] + 1e-6 * x[1::2]
    return x


KINDS = {
    "plain": lambda random, x: x,
    "an offset": lambda random, x: x + 1e4,
    "one huge column": lambda random, x: x * np.where(np.arange(x.shape[1]) == x.shape[1] // 2, 1e6, 1),
    "lengths 30 orders apart": lambda random, x: x * 10.0 ** random.uniform(-15, 15, (len(x), 1)),
    "squares that overflow": lambda random, x: x * np.where(random.random((len(x), 1)) < 0.5, 1e19, 1e17),
    "squares that underflow": lambda random, x: x * 10.0 ** random.uniform(-24, -12, (len(x), 1)),
    "near-duplicates": near_duplicates,
    "equal rows": lambda random, x: np.where(random.random((len(x), 1)) < 0.3, x[0], x),
    "signs": lambda random, x: np.sign(x),
    "counts": lambda random, x: random.poisson(np.exp(x[:, :1]) * 9 / np.arange(1, x.shape[1] + 1)),
    "a walk": lambda random, x: x.cumsum(axis=0),
}


def rows_of(kind, rows, columns, seed=0, dtype="f4"):
    random = np.random.default_rng(seed)
    return KINDS[kind](random, random.standard_normal((rows, columns))).astype(dtype)


def image(x, k):
    return (x @ np.random.default_rng(1).standard_normal((x.shape[1], k)) / k**0.5).astype(np.result_type(x, "f4"))


def errors_over_margins(x, centre):
    """For all pairs: how far the codes' distance is from the truth, as a share of the margin."""
    codes, rows = ByteRows(x, centre), range(len(x))
    i, j, least = Screen(len(x) ** 2).near(codes, ByteRows(x, centre), rows, rows, np.full(len(x), np.inf))
    assert len(i) == len(x) ** 2
    margins = codes.margins[i].astype(float) + codes.margins[j]
    with np.errstate(invalid="ignore"):
        errors = np.abs(least + margins - cdist(*[x.astype(float)] * 2, "sqeuclidean")[i, j]) / margins
    return errors[np.isfinite(margins)]


def assert_agrees(x, y, eps, min_distance=0.0, kind=np.asarray, room=2**22):
    """Within one set, and as two sets and the pairs between them."""
    before, after = (pdist(values.astype(float), "sqeuclidean") for values in (x, y))
    with np.errstate(all="ignore"):
        distortion = np.abs(after - before) / np.maximum(before, min_distance**2)
    distortion[(before == 0) & ((after == 0) | (min_distance == 0))] = -1
    worst = np.sort(distortion[distortion >= 0])[::-1][:KEPT_PAIRS]
    points = Points.held(np.arange(len(x)), kind(x), y)
    halves = points.take(slice(len(x) // 3)), points.take(slice(len(x) // 3, None))
    for sets in ([(points, points)], [(halves[0], halves[0]), halves, (halves[1], halves[1])]):
        checker = Checker(Criteria.of(eps, y.dtype, y.shape[1], min_distance), room)
        for left, right in sets:
            checker.all_pairs(left, right)
        tally = checker.tally
        assert (tally.pairs, tally.zero_pairs) == (len(before), np.count_nonzero(before == 0))
        assert tally.violations == np.count_nonzero(distortion > eps)
        np.testing.assert_allclose(tally.worst["distortion"], worst, rtol=1e-11, atol=1e-13)


@needs_screen
@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(KINDS)),
    st.sampled_from([1, 7, 64, 100, 384, 513, 1300]),
    st.sampled_from(["f4", "f8"]),
    st.integers(0, 10**6),
    st.booleans(),
)
def test_no_distance_is_outside_its_margin(kind, columns, dtype, seed, centred):
    x = rows_of(kind, 40, columns, seed, dtype)
    assert (errors_over_margins(x, x.mean(axis=0) * centred) <= 1).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("eps", [0.3, 0.9])
def test_the_tally_is_that_of_float64_differences(kind, eps):
    """At eps 0.3 a tenth of the pairs violate."""
    x = rows_of(kind, 520, 150)
    assert_agrees(x, image(x, 60), eps)


@pytest.mark.parametrize("kind", ["near-duplicates", "equal rows", "lengths 30 orders apart"])
def test_min_distance_changes_the_distortion_of_close_pairs_only(kind):
    x = rows_of(kind, 400, 150)
    y = image(x, 60) + np.random.default_rng(2).standard_normal((400, 60), np.float32) / 20
    assert_agrees(x, y, 0.5, min_distance=0.8)


@pytest.mark.parametrize("dtype", ["u1", "i8", "f2", "?"])
@pytest.mark.parametrize("kind", [np.asfortranarray, scipy.sparse.csr_array])
def test_other_types_and_layouts(dtype, kind):
    x = rows_of("counts", 300, 70, dtype=dtype)
    assert_agrees(x, image(x, 40), 0.9, kind=np.asarray if dtype == "f2" else kind)


def test_pairs_that_are_known_are_left_out():
    x = rows_of("equal rows", 300, 50)
    points, criteria = Points.held(np.arange(300), x, image(x, 20)), Criteria(0.5, 0)
    known = np.array(np.triu_indices(300, 1))[:, ::3]
    for histograms in (False, True):
        whole, parts = (Checker(criteria, 2**22, histograms=histograms) for _ in range(2))
        whole.all_pairs(points, points)
        parts.all_pairs(points, points, known)
        assert parts.tally.pairs == whole.tally.pairs * 2 // 3
        parts.listed(points, points, *known)
        assert (parts.tally.violations, parts.tally.zero_pairs) == (whole.tally.violations, whole.tally.zero_pairs)
        assert np.array_equal(parts.tally.worst, whole.tally.worst)


@needs_screen
@pytest.mark.system
def test_more_columns_than_an_int32_sum_holds():
    """Equal and opposite rows have the largest products."""
    row = rows_of("signs", 2, 3_200_000)
    assert errors_over_margins(np.concatenate([row, -row]), np.zeros(row.shape[1])).max() <= 1


def unrotated(rotated):
    """Rows of 64 columns that the kernel rotates into these."""
    mixing = np.kron(scipy.linalg.hadamard(8), np.eye(8)) * screen._slabs(64)[1]
    return np.linalg.solve(mixing, np.transpose(rotated)).T


def worst_case_pair():
    """Two rows for which Cauchy-Schwarz is tight: what rounding leaves of each is parallel to the other."""
    first, second = 24.0 * scipy.linalg.hadamard(64)[[5, 9]]
    first, second = first + 0.49 * np.sign(second), second + 0.49 * np.sign(first)
    first[0], second[16] = 90, 90  # so that the scale is 1
    return unrotated([first, second])


@needs_screen
def test_the_margin_cannot_be_halved(monkeypatch):
    """The codes overestimate this pair's distance in the source, and so hide that it is stretched beyond eps."""
    pair = worst_case_pair()
    assert 0.6 < errors_over_margins(pair, np.zeros(64)).max() <= 1
    points = Points.held(np.arange(2), pair, np.array([[-0.5], [0.5]]) * 1.901**0.5 * pdist(pair))
    monkeypatch.setattr(engine, "encode", lambda rows, _: [ByteRows(rows.values, np.zeros(rows.columns))] * 2)

    def violations():
        checker = Checker(Criteria(0.9, 0), 2**22, floor=10)
        checker.all_pairs(points, points)
        return checker.tally.violations

    assert violations() == 1
    margins = screen._margins
    monkeypatch.setattr(screen, "_margins", lambda *sums: margins(*sums) / 2)
    assert errors_over_margins(pair, np.zeros(64)).max() > 1
    assert violations() == 0


@needs_screen
def test_the_16_bit_sums_hold_rows_whose_length_lies_in_one_half_of_a_group():
    rotated = np.tile(np.repeat([1.0, 0.0], 16), 2)
    assert errors_over_margins(unrotated([rotated, -rotated, rotated]), np.zeros(64)).max() <= 1


@needs_screen
def test_the_codes_clear_nearly_all_pairs(monkeypatch):
    x, confirmed = rows_of("an offset", 1500, 384), []
    confirm = Checker._confirm
    monkeypatch.setattr(Checker, "_multiplied", None)
    monkeypatch.setattr(Checker, "_confirm", lambda *call: confirmed.append(len(call[-1])) or confirm(*call))
    points = Points.held(np.arange(1500), x, image(x - 1e4, 128))
    Checker(Criteria(0.9, 0), 2**27).all_pairs(points, points)
    assert KEPT_PAIRS <= sum(confirmed) < 0.005 * 1500**2 / 2


def emulated_vnni(sums, unsigned, signed, kind):
    products = unsigned.view(np.uint8).to(np.int32) * signed.view(np.int8).to(np.int32)
    for byte in range(4):
        sums += products.shuffle(range(byte, products.lanes, 4))
    return sums


@pytest.mark.parametrize("kind", [Instructions(16, True), None])
def test_the_tiles_of_wider_cpus_and_cpus_without_8_bit_products(kind, monkeypatch):
    monkeypatch.setattr(screen, "add_byte_products", emulated_vnni)
    monkeypatch.setattr(screen._multiply, "_variants", {})
    for module in (screen, engine):
        monkeypatch.setattr(module, "instructions", lambda: kind)
    x = rows_of("plain", 300, 600)
    assert_agrees(x, image(x, 60), 0.5, room=2**23)


@needs_screen
@pytest.mark.parametrize(
    ("cpu", "kind"),
    [
        ("znver4", Instructions(16, True)),
        ("skylake-avx512", Instructions(16, False)),
        ("alderlake", Instructions(8, True)),
    ],
)
def test_the_products_compile_for_other_cpus(cpu, kind, monkeypatch):
    monkeypatch.setattr(compiler, "cpu", lambda: compiler.Cpu(cpu, ""))
    monkeypatch.setattr(screen._multiply, "_variants", {})
    assert screen._multiply.address(kind=kind)
