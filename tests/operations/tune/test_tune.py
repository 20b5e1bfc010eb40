import shlex

import dask.array
import numpy as np
import pytest
import scipy.sparse
import zarr
from scipy.spatial.distance import cdist, pdist

import daskjl
from daskjl import InputError, Projection
from daskjl.cli.main import main
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.tune import judge
from daskjl.operations.tune.judge import ProjectedSource
from daskjl.sources.zarr.array import ZarrSource


@pytest.fixture(scope="module")
def points():
    return np.random.default_rng(0).normal(size=(80, 1500)).astype(np.float32)


def worst(points, projected):
    return np.abs(pdist(projected, "sqeuclidean") / pdist(points, "sqeuclidean") - 1).max()


def test_every_try_is_true_and_the_smallest_that_held_wins(points):
    result = daskjl.tune(points, 0.4, seed=10, tries=20)
    assert [attempt.seed for attempt in result.history] == list(range(10, 30))
    for attempt in result.history:
        found = worst(points, Projection(1500, attempt.k, seed=attempt.seed).apply(points))
        assert (attempt.worst, attempt.held) == (pytest.approx(found), found <= 0.4)
    assert (result.k, result.seed) == min((attempt.k, attempt.seed) for attempt in result.history if attempt.held)
    assert result.k < 0.7 * result.bound_k == 0.7 * daskjl.min_dim(80, 0.4)
    assert result.to_dict()["verification"]["verdict"] == "certified"
    assert "voids the guarantee for future rows" in str(result)


@pytest.mark.parametrize(
    ("keywords", "sparse"),
    [({"non_finite": "skip"}, False), ({"non_finite": "zero", "method": "sparse", "s": 4, "dtype": "float64"}, True)],
)
def test_the_printed_command_writes_what_was_verified(points, tmp_path, monkeypatch, keywords, sparse):
    monkeypatch.chdir(tmp_path)
    holed = points.copy()
    holed[5, 9] = np.nan
    source = tmp_path / ("it's $x.npz" if sparse else "it's $x.zarr")
    if sparse:
        scipy.sparse.save_npz(source, scipy.sparse.csr_array(holed))
    else:
        zarr.create_array(source, data=holed, chunks=(16, 400))
    result = daskjl.tune(source, 0.5, tries=4, **keywords)
    assert list(tmp_path.iterdir()) == [source]
    words = shlex.split(result.command)
    assert main([*words[1:], "--workers", "0"]) == 0
    written = daskjl.verify(source, words[3], mode="exact")
    assert (written.verdict, written.worst) == ("certified", result.verification.worst)
    assert written.rows_skipped == result.verification.rows_skipped == (not sparse)


def test_the_same_result_on_any_cluster_and_without_room_for_the_rows(points, client, monkeypatch):
    alone = daskjl.tune(points, 0.5, tries=4, client=ThreadRunner(0))
    assert daskjl.tune(points, 0.5, tries=4, client=client).history == alone.history
    monkeypatch.setattr("daskjl.operations.trials.BYTES_PER_ROW_SQUARED", 10**12)
    streamed = daskjl.tune(points, 0.5, tries=4, client=client)
    assert streamed.to_dict() == alone.to_dict()


def test_a_sample_never_certifies():
    rows = np.random.default_rng(0).normal(size=(judge.SMALL_ROWS + 1, 400)).astype(np.float32)
    result = daskjl.tune(rows, 0.6, tries=3, mode="sample", pairs=50_000)
    assert result.verification.verdict == "no-violation-found"
    assert result.headline().startswith("No violation of eps 0.6 found")


def test_only_the_winner_is_certified_on_many_rows():
    rows, begun = np.random.default_rng(0).normal(size=(judge.SMALL_ROWS + 1, 200)).astype(np.float32), []
    result = daskjl.tune(rows, 0.7, tries=3, progress=lambda stage, done, total: done or begun.append(stage))
    assert result.verification.verdict == "certified" and begun.count("Checking all pairs") == 1 < result.tries
    projected = Projection(200, result.k, seed=result.seed).apply(rows)
    assert result.verification.worst.distortion == pytest.approx(worst(rows, projected), rel=1e-5)


def test_a_bound_above_d_does_not_stop_easy_data():
    line = np.arange(200.0)[:, None] * np.random.default_rng(0).normal(size=100)
    result = daskjl.tune(line, 0.1)
    assert result.k < 10 < 100 < result.bound_k
    assert daskjl.tune(np.ones((4, 50)), 0.1).k == 1
    assert daskjl.tune(np.ones((4, 500)), 0.9, method="sparse", s=300, tries=2).k == 300


def test_a_rotation_of_nearly_all_columns_does_not_mislead_the_search(points):
    """Such a try hardly distorts, so by the law of the other methods a handful of columns would do."""
    result = daskjl.tune(points[:, :100], 0.5, bits=8, tries=8)
    assert result.history[0].k == 100 and result.k < 70
    assert min(attempt.k for attempt in result.history) > result.k / 2


def test_an_eps_that_no_k_reaches(points):
    with pytest.raises(InputError, match=r"No k below the source's 300 columns reached eps 0.01.*Use an eps of 0\.\d"):
        daskjl.tune(points[:, :300], 0.01)


def test_a_method_that_does_not_suit_the_data():
    with pytest.raises(InputError, match=r"No k up to \d+ reached eps 0.5.*another method"):
        daskjl.tune(scipy.sparse.eye_array(300, 2**24, format="csr"), 0.5, method="countsketch", tries=3)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"eps": None}, "eps must be"),
        ({"tries": 0}, "tries must be"),
        ({"method": "isometry"}, "isometry"),
        ({"recall": 0.9}, "not both"),
        ({"eps": None, "recall": 95}, "recall must be"),
        ({"bits": 9}, "bits is 9"),
        ({"bits": 8, "dtype": "f2"}, "not both"),
    ],
)
def test_bad_input(points, keywords, cause):
    with pytest.raises(InputError, match=cause):
        daskjl.tune(points, **{"eps": 0.3, **keywords})


@pytest.mark.system
def test_thrombin_needs_far_fewer_columns_than_the_bound(data):
    result = daskjl.tune(data / "wide" / "thrombin.npz", 0.2)
    assert (result.bound_k, result.verification.verdict) == (1842, "certified")
    assert result.k <= 1200


def test_a_try_on_many_rows_decodes_them_once_and_finds_what_project_will(tmp_path, monkeypatch):
    rows = np.random.default_rng(0).normal(size=(6000, 128)).astype(np.float32)
    source, decoded = tmp_path / "x.zarr", []
    zarr.create_array(source, data=rows, chunks=(100, 128))
    tiles = ZarrSource.tiles

    def counted(self, start, stop, **how):
        decoded.append(stop - start)
        return tiles(self, start, stop, **how)

    monkeypatch.setattr(ZarrSource, "tiles", counted)
    monkeypatch.setattr(ProjectedSource, "read", lambda *_: pytest.fail("decoded again, for the target"))
    result = daskjl.tune(source, 0.9, tries=1, mode="stream", client=ThreadRunner(0))
    assert 2 * len(rows) <= sum(decoded) < 2.3 * len(rows)  # the try, and its confirmation
    monkeypatch.undo()
    written = daskjl.project(source, tmp_path / "t.zarr", 0.9, k=result.k, seed=result.seed, verify={"mode": "stream"})
    assert written.verification.worst == result.verification.worst


@pytest.mark.parametrize("rows", [200, 4000])
def test_an_overflow_names_its_row(rows):
    source = np.random.default_rng(0).normal(size=(rows, 64)).astype(np.float32)
    source[:5], source[rows - 7] = 0, 1e6
    with pytest.raises(InputError, match=rf"[Rr]ow {rows - 7}\b.*float16"):
        daskjl.tune(dask.array.from_array(source, (50, 64)), 0.9, tries=1, mode="stream", dtype="float16")


def true_recall(rows, target, metric="euclidean"):
    """Of `nearest` with every row as a query, by brute force in the source. A row is not its own neighbour."""
    scores = -rows.astype(float) @ rows.T if metric == "inner" else cdist(rows, rows)
    np.fill_diagonal(scores, np.inf)
    found = daskjl.nearest(target, rows, 11, metric).rows
    shared = [np.intersect1d(line[line != row][:10], scores[row].argsort()[:10]) for row, line in enumerate(found)]
    return np.mean([len(each) for each in shared]) / 10


def run_command(result, source):
    words = shlex.split(result.command)
    assert main([words[1], str(source), *words[3:], "--workers", "0"]) == 0
    return words[3]


@pytest.mark.parametrize(
    ("offset", "keywords", "bits"),
    [(0, {}, {3, 4}), (6, {}, {6, 7}), (1000, {}, {None}), (0, {"bits": 8}, {8}), (0, {"dtype": "float16"}, {None})],
)
def test_the_fewest_bytes_for_a_recall(tmp_path, monkeypatch, offset, keywords, bits):
    """An offset makes rows long beside their distances, so they need more bits, or floats."""
    monkeypatch.chdir(tmp_path)
    rows = np.random.default_rng(0).normal(offset, size=(300, 48)).astype(np.float32)
    np.save("rows.npy", rows)
    result = daskjl.tune("rows.npy", recall=0.85, **keywords)
    assert result.bits in bits and result.method == "rotation" and result.eps is None
    target = run_command(result, "rows.npy")
    stored = zarr.open_array(target)
    assert result.to_dict()["bytes_per_row"] == stored.shape[1] * stored.dtype.itemsize
    assert 0.85 <= result.recall == pytest.approx(true_recall(rows, target))
    assert f"{result.bytes_per_row} bytes a row" in str(result)
    for other in [result.bits] if keywords or not result.bits else range(1, 9):
        k = min(int(0.93 * result.bytes_per_row - 4) * 8 // other, 48) if other else int(0.93 * result.k)
        daskjl.project(rows, "fewer.zarr", k=k, bits=other, method="rotation", overwrite=True)
        assert true_recall(rows, "fewer.zarr") < 0.85


def test_a_recall_by_inner_product(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = np.random.default_rng(0).normal(1, size=(200, 48)).astype(np.float32)
    np.save("rows.npy", rows)
    result = daskjl.tune("rows.npy", recall=0.8, metric="inner", bits=4)
    assert 0.8 <= result.recall == pytest.approx(true_recall(rows, run_command(result, "rows.npy"), "inner"))
    assert "eps" not in str(result)


def test_a_recall_that_cannot_be_reached(points):
    with pytest.raises(InputError, match=r"No target reached a recall of 0.99 .* bits 1.*without bits"):
        daskjl.tune(points[:, :40], recall=0.99, bits=1)


def test_eps_with_bits_min_distance_and_weights(points, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, weights = points.copy(), np.arange(1500) % 3
    rows[1] = rows[0] + 1e-3 * rows[1]
    np.save("rows.npy", rows)
    np.save("weights.npy", weights)
    with pytest.raises(InputError, match=r"Rounding distorts the closest pairs most.*min_distance"):
        daskjl.tune("rows.npy", 0.4, bits=8, tries=3)
    result = daskjl.tune("rows.npy", 0.4, bits=8, min_distance=5, weights="weights.npy", tries=6)
    assert (result.verification.verdict, result.bytes_per_row) == ("certified", result.k + 4)
    before = pdist(rows * weights, "sqeuclidean")
    after = pdist(daskjl.open_target(run_command(result, "rows.npy")).values, "sqeuclidean")
    (winner,) = (attempt for attempt in result.history if attempt.seed == result.seed)
    assert (abs(after - before) / np.maximum(before, 25)).max() == pytest.approx(winner.worst, rel=1e-5)
