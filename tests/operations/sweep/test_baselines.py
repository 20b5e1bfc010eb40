"""PCA and truncation in a sweep, against scikit-learn."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from sklearn.neighbors import NearestNeighbors

import daskjl
from daskjl.operations.scan import open_rows
from daskjl.operations.trials import shuffled_rows

RANDOM = np.random.default_rng(0)
X = np.maximum(RANDOM.normal(size=(300, 6)) @ RANDOM.normal(size=(6, 90)) + RANDOM.normal(size=(300, 90)), 0)


def reference(before, after):
    distances = [pdist(rows, "sqeuclidean") for rows in (before, after)]
    ratios = distances[1] / distances[0] * distances[0].sum() / distances[1].sum()
    found = [NearestNeighbors(n_neighbors=10).fit(rows).kneighbors(return_distance=False) for rows in (before, after)]
    recall = np.mean([len({*true} & {*kept}) for true, kept in zip(*found, strict=True)]) / 10
    return pytest.approx((np.abs(ratios - 1).max(), np.mean(np.abs(ratios - 1) > 0.1), recall), rel=1e-6)


def figures(setting):
    return setting.worst_mean, setting.violation_rate_mean, setting.recall_mean


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, lambda x: x + 1e6])
def test_pca_is_fitted_on_other_rows_and_truncate_keeps_the_first_columns(kind):
    result = daskjl.sweep(kind(X), [20, 5], methods="pca,srht,truncate", trials=2, sample_rows=100, seed=3)
    scored = np.isin(np.arange(300), shuffled_rows(open_rows(X), 100, 3))
    found = {(setting.method, setting.k): setting for setting in result.results}
    for k in (20, 5):
        fitted = PCA(k, svd_solver="full").fit(X[~scored])
        assert figures(found["pca", k]) == reference(X[scored], fitted.transform(X[scored]))
        assert figures(found["truncate", k]) == reference(X[scored], X[scored, :k])
    assert [setting.trials for setting in result.results] == [1, 1, 2, 2, 1, 1]
    assert result.results[2:4] == daskjl.sweep(kind(X), [20, 5], trials=2, sample_rows=100, seed=3).results


def test_pca_cannot_memorise_noise():
    """On its own 30 rows, 29 components would keep every distance."""
    result = daskjl.sweep(RANDOM.normal(size=(60, 2000)), [40], methods=["pca"])
    assert result.sample_rows == 30
    assert result.results[0].worst_mean > 0.3
    assert "fitted on 30 rows outside the sample, which give only 29 components" in str(result)


def test_the_headline_names_only_a_method_that_project_has(client):
    flat = np.pad(X[:, :3], ((0, 0), (0, 500))) + np.arange(300)[:, None] * np.eye(503)[0]
    result = daskjl.sweep(flat, [400, 3], eps=0.5, methods="truncate,pca,srht", trials=1, client=client)
    assert [setting.trials_clean for setting in result.results] == [1, 1, 1, 1, 1, 0]
    assert result.headline().startswith("k 400 (srht)")


def test_equal_rows_and_too_few_rows():
    assert daskjl.sweep(np.ones((8, 5)), [2], methods="pca,truncate").zero_pairs == 6
    with pytest.raises(daskjl.InputError, match="pca is fitted on rows outside the sample"):
        daskjl.sweep(X, [2], methods="pca", sample_rows=300)
