"""Recall over the whole corpus, against SciPy's distances of all pairs."""

import numpy as np
import pytest
import scipy.sparse
from scipy import stats
from scipy.spatial.distance import cdist

from benchmarks.verifier_data import draw, gaussian_image
from daskjl import InputError, verify
from daskjl.distortion.recall import mean_interval
from tests.operations.verify.reference import SmallRunner, figures, stored


def true_recall(source, target, count):
    before, after = (cdist(array, array, "sqeuclidean") + np.diag([np.inf] * len(array)) for array in (source, target))
    found = np.argsort(after, axis=1, kind="stable")[:, :count]
    return np.mean(np.take_along_axis(before, found, 1) <= np.sort(before, axis=1)[:, count - 1 : count])


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("count", [1, 10])
def test_a_small_corpus_gets_the_true_recall_with_ties_and_copies(count, kind):
    source = np.random.default_rng(0).integers(0, 2, (300, 9)) + 10**6
    source[::9] = source[0]
    target = source @ np.random.default_rng(1).integers(-1, 2, (9, 4))
    report = verify(kind(source), target, neighbours=count, client=SmallRunner(500_000))
    assert 0.1 < report.recall == pytest.approx(true_recall(source, target, count), abs=1e-8)
    assert (report.recall_interval, report.recall_queries) == ((report.recall, report.recall), 300)
    assert f"{report.recall:.3f} of a row's {count} nearest neighbours are kept (every row" in str(report)


def test_a_large_corpus_gets_an_interval_in_the_samples_own_pass(tmp_path, client):
    source = np.concatenate([draw("low rank", 1500, 48), draw("isotropic", 1000, 48)])
    target = gaussian_image(source, 24, 0)
    options = {"mode": "sample", "pairs": 20_000}
    report = verify(source, target, neighbours=10, **options)
    low, high = report.to_dict()["recall_interval"]
    assert low < true_recall(source, target, 10) < high < low + 0.045 and low < report.recall < high
    assert f"{low:.3f} to {high:.3f} with 95% confidence" in str(report)
    path = stored(tmp_path / "x.zarr", source, (300, 48))
    assert figures(verify(path, target, neighbours=10, client=client, **options)) == figures(report)

    reads = [verify(source, source, neighbours=count, **options) for count in (None, 10)]
    assert reads[1].source_rows_read == reads[0].source_rows_read + reads[1].recall_queries
    assert reads[0].recall is None and reads[1].recall == reads[1].recall_interval[1] == 1


@pytest.mark.system
def test_recalls_that_vary_widely_get_more_queries():
    source = np.random.default_rng(0).standard_normal((9000, 2))
    target = source + 0.015 * np.random.default_rng(1).standard_normal((9000, 2))
    report = verify(source, target, neighbours=1, mode="sample", pairs=100)
    nearest = [scipy.spatial.KDTree(array).query(array, [2])[1] for array in (source, target)]
    low, high = report.recall_interval
    assert low < np.mean(nearest[0] == nearest[1]) < high < low + 0.045 and report.recall_queries > 3000


def test_skipped_rows_are_no_neighbours_and_few_rows_have_fewer():
    source = draw("isotropic", 80, 20)
    target = gaussian_image(source, 8, 0)
    source[::2, 3] = target[::2] = np.nan
    report = verify(source, target, neighbours=5, non_finite="skip")
    assert report.recall == pytest.approx(true_recall(source[1::2], target[1::2], 5))
    assert verify(source[1:6:2], target[1:6:2], neighbours=5).recall == 1
    assert verify(source[1:2], target[1:2], neighbours=5).recall is None


@pytest.mark.parametrize(("count", "message"), [(0, "at least 1"), (2.5, "whole number"), (1001, "at most 1000")])
def test_bad_counts(count, message):
    with pytest.raises(InputError, match=f"neighbours must be .*{message}"):
        verify(np.eye(3), np.eye(3), neighbours=count)


@pytest.mark.parametrize("lost", [0.002, 0.01, 0.5])
def test_the_interval_holds_where_a_few_rows_lose_all_neighbours(lost):
    """Exactly, from the binomial law. A normal interval misses at 0.002 one time in seven."""
    counts = np.arange(*stats.binom.interval(1 - 1e-6, 1000, lost), dtype=int)
    intervals = np.array([mean_interval(np.repeat([0.0, 1.0], [count, 1000 - count]), 0.95) for count in counts])
    covers = (intervals[:, 0] <= 1 - lost) & (intervals[:, 1] >= 1 - lost)
    assert stats.binom.pmf(counts, 1000, lost)[covers].sum() >= 0.95
