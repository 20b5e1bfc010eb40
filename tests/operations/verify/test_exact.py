"""Mode exact, against SciPy's differences in float64."""

import logging
import os
import signal
from collections import Counter

import numpy as np
import pytest
import scipy.sparse
from distributed import get_task_stream
from scipy.spatial.distance import cdist, pdist

from benchmarks.harness import cluster
from benchmarks.verifier_data import FAMILIES, draw, gaussian_image
from daskjl import verify
from daskjl.errors import DaskJLWarning
from tests.operations.verify.reference import SmallRunner, Truth, figures, stored

EPS = 0.3


def assert_agrees(source, target, **options):
    report, truth = verify(source, target, EPS, mode="exact", **options), Truth.of(source, target)
    assert report.pairs_checked == report.pairs_total == len(truth.ratios)
    assert (report.zero_pairs, report.violations) == (truth.zero_pairs, truth.violations(EPS))
    assert report.violation_rate == report.violation_rate_upper == report.violations / report.pairs_total
    assert [(pair.i, pair.j) for pair in report.worst_pairs] == truth.worst_pairs(10)
    assert report.worst.distortion == report.worst_estimate == report.worst_upper == pytest.approx(truth.worst, 1e-12)
    assert report.ratio_mean == pytest.approx(np.nanmean(truth.ratios), rel=1e-7)
    return report, truth


@pytest.mark.parametrize("family", FAMILIES)
def test_agrees_with_scipy_across_many_tiles(family):
    source = draw(family, 300, 200)
    assert_agrees(source, gaussian_image(source, 64, 0), client=SmallRunner(1_000_000))


def normal(dtype=np.float32):
    return np.random.default_rng(0).standard_normal((200, 96)).astype(dtype)


AWKWARD = {
    "far from the origin": lambda: normal() + np.float32(10_000),
    "two distant specks": lambda: normal(float) + 1e9 * (np.arange(200) % 2)[:, None],
    "near 1e20": lambda: normal() * np.float32(1e20),
    "near 1e-25": lambda: normal() * np.float32(1e-25),
    "both at once": lambda: normal() * np.where(np.arange(200) % 2, 1e20, 1e-25).astype(np.float32)[:, None],
    "uint8": lambda: (normal() * 40 + 128).clip(0, 255).astype(np.uint8),
    "uint64": lambda: (normal(float) * 1e3).astype(np.int64).astype(np.uint64) // 2**12,
    "bool": lambda: normal() > 0,
    "float16": lambda: normal(np.float16),
}


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_numbers(name, kind):
    source = AWKWARD[name]()
    target = source.astype(float) @ np.random.default_rng(1).standard_normal((96, 48)) / 48**0.5
    assert_agrees(source if name == "float16" else kind(source), target.astype(np.result_type(source, np.float32)))


def test_pairs_exactly_at_eps_do_not_violate():
    points = np.random.default_rng(0).permutation(10**6)[:150, None] + 10**9
    report = verify(points * [1, 1, 1, 1], points * [1, 2], 0.25)
    assert (report.verdict, report.worst.ratio, report.worst.i, report.worst.j) == ("certified", 1.25, 0, 1)
    assert verify(points * [1, 1, 1, 1], points * [1, 2], np.nextafter(0.25, 0)).violations == report.pairs_total


def test_distributions_match_numpy():
    source = draw("counts", 400, 200)
    report, truth = assert_agrees(source, gaussian_image(source, 64, 0))
    ratios = truth.ratios[~np.isnan(truth.ratios)]
    for share, value in report.ratio_quantiles.items():
        assert value == pytest.approx(np.quantile(ratios, float(share)), abs=0.004)
    histogram = report.ratio_histogram
    np.testing.assert_allclose(histogram.counts, np.histogram(ratios, histogram.edges)[0], rtol=0.02, atol=6)
    for bars in (histogram, report.distances_before, report.distances_after):
        assert bars.below + sum(bars.counts) + bars.above == len(ratios)


def test_a_damaged_row_is_the_most_frequent():
    source = normal()
    target = source.copy()
    target[77] *= 3
    report = verify(source, target, EPS)
    assert (report.frequent_rows[0].row, report.frequent_rows[0].pairs, report.violations) == (77, 199, 199)


def test_a_damaged_row_does_not_squeeze_the_histogram():
    source = draw("isotropic", 400, 200)
    target = gaussian_image(source, 64, 0)
    target[7] *= 30
    histogram = verify(source, target, EPS).ratio_histogram
    assert histogram.above == 399 and np.count_nonzero(histogram.counts) > 12


def test_rounding_is_named_only_when_it_is_the_cause():
    source = draw("near duplicates", 100, 300)
    target = gaussian_image(source, 1500, 0)
    report = verify(source, target, EPS)
    assert report.rounding_violations == report.violations > 0
    assert 'dtype="float64"' in str(report) and report.suggested_k is None
    assert "float64" not in str(verify(normal()[:100], target[:, :20], EPS))


def test_equal_rows_with_different_images_get_a_warning():
    source = normal()
    source[9] = source[2]
    target = source.copy()
    target[9] = np.nextafter(target[9], np.inf)
    assert verify(source, target, EPS).split_zero_pairs == 0
    target[9, 0] += 0.01
    with pytest.warns(DaskJLWarning, match="Equal source rows"):
        report = verify(source, target, EPS)
    assert (report.zero_pairs, report.split_zero_pairs, report.verdict) == (1, 1, "violated")


def test_a_quick_check_reads_as_much_with_any_threads():
    source = draw("isotropic", 600, 50)
    assert [verify(source, source, client=SmallRunner(10**9, threads)).source_rows_read for threads in (0, 8)] == [
        600
    ] * 2


def test_rows_whose_codes_alone_fit_the_memory_are_decoded_at_most_three_times(tmp_path):
    source = draw("isotropic", 2048, 384)
    target, runner = gaussian_image(source, 128, 0), SmallRunner(2_700_000)
    assert 0.25 < runner.room_to_keep(10**9) / (source.nbytes + target.nbytes) < 0.26
    report = verify(stored(tmp_path / "x", source, (64, 384)), target, mode="exact", client=runner)
    assert 1 < report.source_rows_read / report.rows <= 3


@pytest.mark.system
def test_above_20000_rows_only_the_histograms_come_from_a_sample():
    source = draw("tight clusters", 20_500, 24)
    target = gaussian_image(source, 12, 0)
    report = verify(source, target, 0.9, mode="exact")
    violations, worst, ratios = 0, 0, 0
    for start in range(0, len(source), 500):
        before, after = (cdist(rows[start : start + 500], rows[start:], "sqeuclidean") for rows in (source, target))
        is_pair = np.triu(np.ones(before.shape, bool), 1)
        ratio = after[is_pair] / before[is_pair]
        violations += np.count_nonzero(np.abs(ratio - 1) > 0.9)
        worst, ratios = max(worst, ratio.max()), ratios + ratio.sum()
    assert (report.pairs_checked, report.violations) == (report.pairs_total, violations)
    assert report.worst.ratio == pytest.approx(worst, 1e-12)
    assert report.unbiased_pairs == pytest.approx(report.pairs_total / 4096, rel=0.03)
    assert report.ratio_mean == pytest.approx(ratios / report.pairs_total, abs=0.01)


@pytest.mark.system
def test_a_lost_worker_costs_only_its_own_tasks(tmp_path):
    source = draw("isotropic", 9000, 64)
    paths = stored(tmp_path / "x", source, (500, 64)), stored(tmp_path / "y", gaussian_image(source, 32, 0), (500, 32))
    with cluster(2) as client:
        victims = [max(client.run(os.getpid).values())]

        def kill(stage, done, total):
            if stage == "Checking all pairs" and done > total / 3 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        with get_task_stream(client) as tasks:
            report = verify(*paths, 0.9, mode="exact", client=client, progress=kill)
    runs = Counter(task["key"] for task in tasks.data if "counted" in task["key"])
    assert not victims and runs.total() - len(runs) <= 3 < len(runs)
    assert figures(report) == figures(verify(*paths, 0.9, mode="exact"))


def test_says_how_long_it_will_take(caplog):
    with caplog.at_level(logging.INFO, "daskjl"):
        verify(normal(), normal(), mode="exact")
    assert "19,900 pairs will take about" in caplog.text


def test_few_rows_of_very_many_columns(tmp_path):
    source = np.random.default_rng(0).integers(0, 3, (6, 2**21 + 77), np.uint8)
    target = source[:, :40].astype(np.float32) * 230
    report, _ = assert_agrees(source, target)
    path = stored(tmp_path / "wide.zarr", source, (4, 200_000))
    assert verify(path, target, EPS, client=SmallRunner(8_000_000, 2)).worst_pairs == report.worst_pairs


@pytest.mark.system
def test_thrombin(data):
    source = scipy.sparse.load_npz(data / "wide" / "thrombin.npz").astype(np.float32)
    target = source @ np.random.default_rng(0).standard_normal((source.shape[1], 100), np.float32) / 10
    report = verify(data / "wide" / "thrombin.npz", target, 0.2, mode="exact")
    assert (report.pairs_checked, report.zero_pairs) == (1_821_186, 175_528)
    # Products of zeros and ones are exact.
    gram = (source @ source.T).toarray().astype(float)
    before = (np.add.outer(gram.diagonal(), gram.diagonal()) - 2 * gram)[np.triu_indices(len(gram), 1)]
    truth = Truth(pdist(target, "sqeuclidean") / np.where(before, before, np.nan), len(gram))
    assert [(report.worst.i, report.worst.j)] == truth.worst_pairs(1)
    assert report.violations == truth.violations(0.2)
