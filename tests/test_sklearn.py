import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.exceptions import DataDimensionalityWarning, NotFittedError
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection
from sklearn.utils.estimator_checks import check_estimator

from daskjl import InputError, Projection, min_dim
from daskjl.sklearn import JLProjection
from tests.transforms.helpers import SUBSPACES, assert_close, assert_same_bits, every_method, normal_rows

X = normal_rows(20, 1200)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["srht", "sparse", "rotation"])
def test_check_estimator(method):
    results = check_estimator(JLProjection(n_components=2, method=method))
    assert sum(result["status"] == "passed" for result in results) > 30


def test_it_is_the_projection_of_that_seed():
    fitted = JLProjection(eps=0.5, random_state=7).fit(X)
    assert fitted.projection_ == Projection(1200, min_dim(20, 0.5), seed=7)
    for twin in (fitted, pickle.loads(pickle.dumps(fitted)), clone(fitted).fit(X)):
        assert_same_bits(twin.transform(X), fitted.projection_.apply(X))
    assert_close(fitted.transform(sp.csc_matrix(X)), X @ fitted.components_.T)
    assert len(pickle.dumps(fitted)) < 1000


def test_a_rotation_is_sized_by_the_beta_law():
    fitted = JLProjection(method="rotation", bound="beta").fit(X)
    assert fitted.n_components_ == min_dim(20, 0.1, bound="beta", d=1200) < 1200 < min_dim(20, 0.1)


def test_random_states():
    def seed(state):
        return JLProjection(2, random_state=state).fit(X).projection_.seed

    assert len({seed(None) for _ in range(3)}) > 1
    for make in (np.random.RandomState, np.random.default_rng):
        assert seed(make(1)) == seed(make(1)) != seed(make(2))


def test_in_a_pipeline_with_data_frames():
    x, labels = make_blobs(120, 500, centers=4, random_state=0)
    frame = pd.DataFrame(x, index=np.arange(120) * 2).add_prefix("gene")
    pipeline = make_pipeline(JLProjection(30, random_state=0), KNeighborsClassifier()).set_output(transform="pandas")
    assert pipeline.fit(frame[:80], labels[:80]).score(frame[80:], labels[80:]) == 1
    projected = pipeline[0].transform(frame)
    assert (projected.columns[29], projected.index[-1]) == ("jlprojection29", 238)


@pytest.mark.parametrize("theirs", [GaussianRandomProjection, SparseRandomProjection])
def test_it_takes_the_parameters_of_scikit_learns_own(theirs):
    peer = theirs(10, compute_inverse_components=True, random_state=0).fit(X)
    ours = JLProjection(**peer.get_params()).fit(X)
    assert type(ours.transform(sp.csr_matrix(X))) is type(peer.transform(sp.csr_matrix(X)))
    assert ours.components_.shape == peer.components_.shape
    assert ours.inverse_components_.shape == peer.inverse_components_.shape


def test_looking_at_it_does_not_build_the_matrix(monkeypatch):
    monkeypatch.setattr(Projection, "matrix", lambda *_: pytest.fail("built the matrix"))
    fitted = JLProjection(10).fit(X)
    assert "projection_" in dir(fitted)
    assert "JLProjection" in fitted._repr_html_()


def test_density_sets_s():
    assert JLProjection(40, method="sparse", density=0.25).fit(X).projection_.options == {"s": 10}


def test_dask_arrays_stay_lazy():
    x = da.from_array(X, (7, 500))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        fitted = JLProjection(10, random_state=0)
        projected = fitted.fit_transform(x[x[:, 0] < 100])
        restored = fitted.inverse_transform(projected)
        with pytest.raises(InputError, match="number of rows is unknown"):
            JLProjection().fit(x[x[:, 0] < 100])
    assert_same_bits(projected.compute(scheduler="sync"), fitted.transform(X))
    assert_close(restored.compute(scheduler="sync"), fitted.inverse_transform(fitted.transform(X)))


@every_method
@pytest.mark.parametrize(("d", "k"), [(1200, 50), (30, 30), (10, 25)])
@pytest.mark.filterwarnings("error::daskjl.DaskJLWarning", "ignore:n_components")
def test_inverse_transform_is_the_pseudo_inverse(method, d, k):
    fitted = JLProjection(min(d, k) if method in SUBSPACES else k, method=method, random_state=0).fit(X[:, :d])
    sizes = np.array([[1], [1e-20], [1e20], [0]])
    y = normal_rows(4, fitted.n_components_, np.float64) * sizes
    expected, units = y @ np.linalg.pinv(fitted.components_.T, 1e-10), np.maximum(sizes, 1e-30)
    np.testing.assert_allclose(fitted.inverse_transform(y) / units, expected / units, rtol=1e-7, atol=1e-8)
    assert fitted.inverse_transform(y.astype(np.float32)).dtype == np.float32


def test_bad_input():
    fitted = JLProjection(5).fit(X)
    for call, message in [
        (lambda: JLProjection().fit(X), f"needs {min_dim(20, 0.1)} columns, but X has only 1200"),
        (lambda: JLProjection(bound="beta").fit(X), "does not hold for the method 'srht'"),
        (lambda: JLProjection(0).fit(X), "at least 1, not 0"),
        (lambda: JLProjection(5, method="best").fit(X), "Unknown method 'best'"),
        (lambda: JLProjection(5, random_state=-1).fit(X), "seed must be at least 0, not -1"),
        (lambda: JLProjection(5, density=2).fit(X), "density must be .* not 2"),
        (lambda: fitted.transform(X[:, :7]), "7 features.*1200"),
        (lambda: fitted.transform(X * np.nan), "contains NaN"),
        (lambda: fitted.inverse_transform(X), "have 5 columns"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.raises(NotFittedError):
        JLProjection().transform(X)
    with pytest.warns(DataDimensionalityWarning):
        JLProjection(1201).fit(X)
