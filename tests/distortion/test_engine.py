"""The engine against SciPy's differences, on rows that are built to break its margins."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

from daskjl.distortion import engine, grouping, screen
from daskjl.distortion.engine import Checker
from daskjl.distortion.grouping import encode_grouped
from daskjl.distortion.rows import Points
from daskjl.distortion.screen import ByteRows, Instructions, Layout, Screen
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
    "clusters": lambda random, x: x[random.integers(8, size=len(x))] + x / 50,
    "a walk": lambda random, x: x.cumsum(axis=0),
}


def rows_of(kind, rows, columns, seed=0, dtype="f4"):
    random = np.random.default_rng(seed)
    return KINDS[kind](random, random.standard_normal((rows, columns))).astype(dtype)


def image(x, k):
    return (x @ np.random.default_rng(1).standard_normal((x.shape[1], k)) / k**0.5).astype(np.result_type(x, "f4"))


def errors_over_margins(x, centre=None):
    """For all pairs: how far the codes' distance is from the truth, as a share of the margin.

    Without a centre, the rows are grouped about several.
    """
    if centre is None:
        layouts, (codes, _) = encode_grouped([x, x], [x[:, :1]] * 2, 6)
    else:
        layouts, codes = [Layout.plain(len(x))] * 2, [ByteRows(x, centre) for _ in range(2)]
    places, (order, groups) = range(codes[0].count), layouts[0]
    i, j, least = Screen(len(places) ** 2).near(*codes, places, places, np.full(len(places), np.inf))
    assert len(i) == len(places) ** 2
    margins = codes[0].margins[groups[j], i].astype(float) + codes[1].margins[groups[i], j]
    with np.errstate(invalid="ignore"):
        errors = np.abs(least + margins - cdist(*[x.astype(float)] * 2, "sqeuclidean")[order[i], order[j]]) / margins
    return errors[np.isfinite(margins)]


@pytest.fixture(params=["one centre", "many centres"])
def centres(request, monkeypatch):
    """So few rows would never be worth grouping."""
    monkeypatch.setattr(engine, "centres_worth_having", lambda *_: 12 * (request.param == "many centres"))


def assert_agrees(x, y, eps, min_distance=0.0, kind=np.asarray, room=2**23):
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
    st.sampled_from(["the origin", "the mean", "several"]),
)
def test_no_distance_is_outside_its_margin(kind, columns, dtype, seed, centre):
    x = rows_of(kind, 40, columns, seed, dtype)
    centre = {"the origin": np.zeros(columns), "the mean": x.mean(axis=0), "several": None}[centre]
    assert (errors_over_margins(x, centre) <= 1).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("eps", [0.3, 0.9])
def test_the_tally_is_that_of_float64_differences(kind, eps, centres):
    """At eps 0.3 a tenth of the pairs violate."""
    x = rows_of(kind, 520, 150)
    assert_agrees(x, image(x, 60), eps)


@pytest.mark.parametrize("kind", ["near-duplicates", "equal rows", "lengths 30 orders apart"])
def test_min_distance_changes_the_distortion_of_close_pairs_only(kind, centres):
    x = rows_of(kind, 400, 150)
    y = image(x, 60) + np.random.default_rng(2).standard_normal((400, 60), np.float32) / 20
    assert_agrees(x, y, 0.5, min_distance=0.8)


@pytest.mark.parametrize("dtype", ["u1", "i8", "f2", "?"])
@pytest.mark.parametrize("kind", [np.asfortranarray, scipy.sparse.csr_array])
def test_other_types_and_layouts(dtype, kind, centres):
    x = rows_of("counts", 300, 70, dtype=dtype)
    assert_agrees(x, image(x, 40), 0.9, kind=np.asarray if dtype == "f2" else kind)


def test_pairs_that_are_known_are_left_out(centres):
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
    largest = screen.instructions().largest_code
    first, second = round(largest / 3.7) * scipy.linalg.hadamard(64)[[5, 9]].astype(float)
    first, second = first + 0.49 * np.sign(second), second + 0.49 * np.sign(first)
    first[0], second[16] = largest, largest  # so that the scale is 1
    return unrotated([first, second])


@needs_screen
def test_the_margin_cannot_be_halved(monkeypatch):
    """The codes overestimate this pair's distance in the source, and so hide that it is stretched beyond eps."""
    pair = worst_case_pair()
    assert 0.6 < errors_over_margins(pair, np.zeros(64)).max() <= 1
    points = Points.held(np.arange(2), pair, np.array([[-0.5], [0.5]]) * 1.901**0.5 * pdist(pair))
    monkeypatch.setattr(grouping, "mean_of", lambda blocks: np.zeros(blocks[0].shape[1]))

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
def test_the_margin_covers_the_rounding_of_distances_to_far_centres(monkeypatch):
    """Rows lie so near their own centres that the margin of their codes is less than float32 loses between centres."""
    x = rows_of("plain", 4, 64)[np.arange(80) % 4] + 1e-5 * rows_of("plain", 80, 64, seed=1)
    assert errors_over_margins(x).max() <= 1
    monkeypatch.setattr(screen, "QUICK_TOLERANCE", 0)
    assert errors_over_margins(x).max() > 1


@needs_screen
@pytest.mark.parametrize("kind", ["an offset", "counts", "clusters", "a walk"])
def test_the_codes_clear_nearly_all_pairs(kind, monkeypatch):
    """The floor comes from a first run, as it does for all but the first tasks."""
    x, doubts = rows_of(kind, 8000, 128), []
    points, first = Points.held(np.arange(8000), x, image(x - x[0], 64)), Checker(Criteria(None, 0), 2**27)
    first.all_pairs(points, points)
    distorted = Screen.distorted
    monkeypatch.setattr(Screen, "distorted", lambda *call: doubts.append(distorted(*call)) or doubts[-1])

    def share_in_doubt():
        doubts.clear()
        Checker(Criteria(None, 0), 2**27, first.floor).all_pairs(points, points)
        return sum(len(found.i) for found in doubts) / (8000**2 / 2)

    assert 0 < (grouped := share_in_doubt()) < 0.005
    monkeypatch.setattr(engine, "centres_worth_having", lambda *_: 0)
    assert kind == "an offset" or share_in_doubt() > 5 * grouped


@pytest.mark.parametrize(
    ("name", "needs", "kind"),
    [
        ("znver4", ["avx512vnni", "avx512bw"], Instructions(16, True)),
        ("skylake-avx512", ["avx512bw"], Instructions(16, False)),
        ("alderlake", ["avxvnni"], Instructions(8, True)),
        ("haswell", ["avx2"], Instructions(8, False)),
        ("generic", [], None),
    ],
)
def test_the_products_of_other_cpus(name, needs, kind, monkeypatch):
    """They are run where this CPU has their instructions, and are only compiled elsewhere."""
    if kind and screen.instructions() is None:
        pytest.skip("this CPU is of another family")
    can_run = all(map(compiler.cpu().has, needs))
    monkeypatch.setattr(screen._multiply, "_variants", {})
    with monkeypatch.context() as patch:
        patch.setattr(compiler, "cpu", lambda: compiler.Cpu(name, ""))
        assert kind is None or screen._multiply.address(kind=kind)
    if not can_run:
        return
    for module in (screen, engine):
        monkeypatch.setattr(module, "instructions", lambda: kind)
    monkeypatch.setattr(engine, "centres_worth_having", lambda *_: 6)
    x = rows_of("clusters", 300, 600)
    assert_agrees(x, image(x, 60), 0.5)
    if kind:
        # Without VNNI, 16-bit sums must hold rows whose whole length lies in one half of a group of columns.
        rotated = np.tile(np.repeat([1.0, 0.0], 16), 2)
        assert errors_over_margins(unrotated([rotated, -rotated, rotated]), np.zeros(64)).max() <= 1
