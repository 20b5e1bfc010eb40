import json
import shlex
import tracemalloc

import fsspec
import numpy as np
import pytest
import scipy.sparse
import zarr
from scipy.spatial.distance import pdist
from scipy.stats import chi2
from sklearn.neighbors import NearestNeighbors

import daskjl
from daskjl import DaskJLWarning, InputError, Projection
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.trials import default_rows
from daskjl.sources.opening import open_source


@pytest.fixture(scope="module")
def classes():
    return (np.arange(120) % 4 == 0).astype(int)


@pytest.fixture(scope="module")
def points(classes):
    return np.random.default_rng(1).normal(size=(120, 200)) + 0.4 * classes[:, None]


def distortions(points, k, seed, method="srht"):
    """Of the pairs that have one, by the explicit matrix and SciPy."""
    before = pdist(points, "sqeuclidean")
    after = pdist(points @ Projection(points.shape[1], k, method=method, seed=seed).matrix(), "sqeuclidean")
    return np.abs(after[before > 0] / before[before > 0] - 1)


def test_distortion_is_that_of_all_pairs_with_equal_rows_counted(points):
    points = points[np.random.default_rng(0).integers(60, size=120)]
    pairs, zero_pairs = 120 * 119 // 2, int(np.sum(pdist(points) == 0))
    result = daskjl.sweep(points, "40, 10", eps=0.3, trials=3, methods="srht,gaussian", seed=5, distortion_only=True)
    assert (result.sample_rows, result.pairs, result.zero_pairs) == (120, pairs, zero_pairs)
    assert [(s.method, s.k) for s in result.results] == [("srht", 40), ("srht", 10), ("gaussian", 40), ("gaussian", 10)]
    for setting in result.results:
        trials = [distortions(points, setting.k, seed, setting.method) for seed in (5, 6, 7)]
        rates, worsts = [np.sum(trial > 0.3) / pairs for trial in trials], [trial.max() for trial in trials]
        assert setting.violation_rate_mean == pytest.approx(np.mean(rates))
        assert setting.violation_rate_std == pytest.approx(np.std(rates, ddof=1))
        assert (setting.worst_mean, setting.worst_std) == pytest.approx((np.mean(worsts), np.std(worsts, ddof=1)))
        law = chi2(setting.k, scale=1 / setting.k)
        assert setting.violation_rate_theory == pytest.approx((law.sf(1.3) + law.cdf(0.7)) * (1 - zero_pairs / pairs))
    assert "recall_mean" not in result.to_dict()["results"][0]


def test_neighbours_and_labels_of_a_sample_follow_its_rows(points, classes):
    result = daskjl.sweep(points, [30], trials=1, labels=classes, rule="any", sample_rows=70, seed=3)
    chosen = np.sort(np.random.default_rng(3).choice(120, 70, replace=False))
    rows, truth = points[chosen], classes[chosen]
    true, found = (
        NearestNeighbors(n_neighbors=10).fit(x).kneighbors()[1] for x in (rows, Projection(200, 30, seed=3).apply(rows))
    )
    called = truth[found].any(axis=1)
    setting = result.results[0]
    assert setting.recall_mean == pytest.approx(np.mean([np.isin(a, b) for a, b in zip(found, true, strict=True)]))
    assert setting.accuracy_mean == pytest.approx(np.mean(called == truth))
    assert setting.false_positive_rate_mean == pytest.approx(called[truth == 0].mean())
    assert setting.false_negative_rate_mean == pytest.approx(1 - called[truth == 1].mean())
    assert result.baseline.accuracy == np.mean(truth[true].any(axis=1) == truth)
    assert (result.baseline.positive, result.baseline.positive_rows) == ("1", truth.sum())
    assert "70 of 120 rows" in str(result)


def test_unlabelled_rows_neither_vote_nor_count(points, classes):
    some = daskjl.sweep(points, [30], trials=2, labels=[*classes[:80], *[None] * 40])
    only = daskjl.sweep(points[:80], [30], trials=2, labels=classes[:80])
    assert some.baseline == only.baseline
    assert some.results[0].accuracy_mean == only.results[0].accuracy_mean


def test_clusters_survive_few_columns_but_not_one():
    random = np.random.default_rng(2)
    blobs = np.repeat(random.normal(size=(8, 300)) * 3, 15, axis=0) + random.normal(size=(120, 300))
    enough, one = daskjl.sweep(blobs, [60, 1], trials=3, clusters=8, methods="gaussian").results
    assert enough.kmeans_cost_mean == pytest.approx(1)
    assert one.kmeans_cost_mean > 2


def test_the_same_result_on_any_cluster_and_chunking(points, classes, client, tmp_path):
    counts = np.random.default_rng(0).poisson(0.01, size=(120, 3000)).astype(np.uint8)
    for number, values in enumerate((points, counts)):
        stored = zarr.create_array(tmp_path / f"{number}.zarr", data=values, chunks=(7, 64))
        keywords = {"trials": 2, "labels": classes, "sample_rows": 100, "methods": ["sparse"]}
        alone = daskjl.sweep(values, [8, 30], client=ThreadRunner(0), **keywords)
        for source in (stored, values):
            spread = daskjl.sweep(source, [8, 30], client=client, **keywords)
            assert (spread.results, spread.baseline) == (alone.results, alone.baseline)


def test_each_sampled_row_is_read_once(points, monkeypatch):
    source, taken = open_source(points), []
    take = source.take
    monkeypatch.setattr(source, "take", lambda rows: taken.extend(rows) or take(rows))
    daskjl.sweep(source, [5, 10], trials=3, sample_rows=50)
    assert len(taken) == len(set(taken)) == 50


def test_a_sparse_source_too_wide_to_be_dense():
    random = np.random.default_rng(0)
    rows = scipy.sparse.csr_array((np.ones(800), random.integers(2**30, size=800), np.arange(41) * 20), (40, 2**30))
    setting = daskjl.sweep(rows, 512, eps=0.5, trials=1, methods="sparse", s=4).results[0]
    assert 0.05 < setting.worst_mean < 0.5


def test_the_sample_is_bounded_by_bytes_and_by_memory(points):
    assert default_rows(open_source(zarr.zeros((10**6, 10**5), dtype="f4"))) == 1280
    with pytest.raises(InputError, match="fewer with sample_rows"):
        daskjl.sweep(points, [5], client=ThreadRunner(0, memory_limit=10**6))


@pytest.mark.parametrize("density", [1, 0.01])
def test_a_sample_that_is_accepted_stays_within_the_memory_asked_for(density, monkeypatch):
    random, asked = np.random.default_rng(0), []
    rows = (random.random((150, 40_000), np.float32) < density) * random.random((150, 40_000), np.float32)
    rows[1] = rows[0]
    daskjl.sweep(rows[:3], [8], trials=1)  # imports and compiles
    monkeypatch.setattr("daskjl.operations.trials._require_room", lambda *needs: asked.append(needs[-1]))
    source = open_source(rows if density == 1 else scipy.sparse.csr_array(rows))
    tracemalloc.start()
    daskjl.sweep(source, [8], trials=1, client=ThreadRunner(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(asked) / 3 < peak < 1.1 * max(asked)


def test_gaps(points):
    holed, zeroed = points.copy(), points.copy()
    holed[7, 3], zeroed[7, 3] = np.nan, 0
    with pytest.raises(InputError, match="row 7, column 3"):
        daskjl.sweep(holed, [9])
    for policy, equivalent in (("zero", zeroed), ("skip", np.delete(points, 7, axis=0))):
        result = daskjl.sweep(holed, [9], trials=1, non_finite=policy)
        assert result.results == daskjl.sweep(equivalent, [9], trials=1).results
        assert result.rows_skipped == (policy == "skip")


@pytest.mark.parametrize("values", [np.ones((5, 9)), np.eye(2, 9, dtype=bool), np.eye(9, dtype=np.float16)])
def test_degenerate_data_gives_a_report(values):
    result = daskjl.sweep(values, [3], trials=2)
    setting = json.loads(json.dumps(result.to_dict(), allow_nan=False))["results"][0]
    assert (setting["worst_mean"] is None) == (result.zero_pairs == result.pairs)
    assert result.headline() in str(result)


def test_a_k_that_shrinks_nothing_is_left_out(points):
    with pytest.warns(DaskJLWarning, match="Left out k 200, 999"):
        result = daskjl.sweep(points, "200,20,999,20", trials=1)
    assert [setting.k for setting in result.results] == [20]
    assert "Left out k 200, 999" in str(result)
    assert "<td>20</td>" in result._repr_html_()


def test_the_command_quotes_its_paths(points, classes, tmp_path):
    source, labels = tmp_path / "it's $HOME.npy", tmp_path / "a b.npy"
    np.save(source, points)
    np.save(labels, classes)
    words = shlex.split(daskjl.sweep(source, [9, 4], trials=1, labels=labels, positive=0).command)
    assert words[:5] == ["daskjl", "sweep", str(source), "--dims", "9,4"]
    assert (words[words.index("--labels") + 1], words[words.index("--positive") + 1]) == (str(labels), "0")


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"dims": ""}, "dims is empty"),
        ({"dims": " , "}, "dims is empty"),
        ({"dims": []}, "dims is empty"),
        ({"dims": "10,ten"}, "whole number, not 'ten'"),
        ({"dims": "1,000"}, "not 1,000"),
        ({"dims": [0]}, "at least 1"),
        ({"dims": [200, 300]}, "at or above the source's 200 columns"),
        ({"eps": 1}, "eps must be"),
        ({"trials": 0}, "trials must be"),
        ({"methods": "gausian"}, "Did you mean 'gaussian'"),
        ({"methods": "isometry"}, "depends on the data"),
        ({"s": 4}, "'s' is an option neither"),
        ({"sample_rows": 1}, "sample_rows must be"),
        ({"labels": [0, 1] * 59}, "118 labels, but the source has 120 rows"),
        ({"labels": [0, 1, 2] * 40, "rule": "any"}, "Name it with positive"),
        ({"labels": [0, 1] * 60, "positive": "yes"}, "No row has the label 'yes'"),
        ({"labels": [0, 1] * 60, "distortion_only": True}, "Drop one"),
        ({"rule": "any"}, "needs labels"),
    ],
)
def test_bad_input(points, keywords, cause):
    with pytest.raises(InputError, match=cause):
        daskjl.sweep(points, **{"dims": [10], **keywords})


@pytest.mark.system
def test_thrombin_follows_the_chi_squared_law(data):
    result = daskjl.sweep(
        data / "wide" / "thrombin.npz", [1000, 500, 100, 2], eps=0.1, trials=10, methods="sparse", distortion_only=True
    )
    assert (result.pairs, result.zero_pairs) == (1_821_186, 175_528)
    for setting, expected in zip(result.results, (0.023, 0.102, 0.433, 0.837), strict=True):
        assert round(setting.violation_rate_theory, 3) == expected
        # Student's t with 9 degrees of freedom passes 5 standard errors once in 1400 times.
        assert abs(setting.violation_rate_mean - expected) < 5 * setting.violation_rate_std / np.sqrt(10)


@pytest.mark.system
def test_source_and_labels_in_a_bucket_leave_no_credential_in_the_results(points, classes, bucket, tmp_path):
    options, source = bucket.options, f"{bucket.url}/points.zarr"
    zarr.create_array(source, data=points, storage_options=options)
    zarr.create_array(f"{bucket.url}/labels.zarr", data=classes, storage_options=options)
    fsspec.filesystem("s3", **options).pipe(f"{bucket.url}/labels.csv", "\n".join(map(str, classes)).encode())
    expected = daskjl.sweep(points, [9], trials=1, labels=classes)
    for name in ("labels.zarr", "labels.csv"):
        keywords = {"labels": f"{bucket.url}/{name}", "storage_options": options, "html": tmp_path / "page.html"}
        result = daskjl.sweep(source, [9], trials=1, **keywords)
        assert result.results == expected.results
    command = daskjl.tune(source, 0.9, tries=2, storage_options=options).command
    assert source in command
    shown = f"{command} {result.to_dict()} {(tmp_path / 'page.html').read_text(encoding='utf-8')}"
    assert options["key"] not in shown and options["secret"] not in shown
