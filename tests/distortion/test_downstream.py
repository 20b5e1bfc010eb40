import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from sklearn.cluster import KMeans
from sklearn.metrics import confusion_matrix
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from daskjl.distortion import kmeans, neighbours


def square(points):
    return squareform(pdist(points, "sqeuclidean")).astype(np.float32)


@pytest.fixture
def points():
    return np.random.default_rng(0).normal(size=(300, 6))


def test_neighbours_and_recall_agree_with_scikit_learn(points):
    true, shadow = (NearestNeighbors(n_neighbors=10).fit(x).kneighbors()[1] for x in (points, points[:, :4]))
    np.testing.assert_array_equal(neighbours.nearest(square(points)), true)
    expected = np.mean([len(set(a) & set(b)) for a, b in zip(true, shadow, strict=True)]) / 10
    recall = neighbours.recall(shadow, square(points), neighbours.reach(square(points)))
    assert 0.1 < recall == pytest.approx(expected)


def test_ties_go_to_earlier_rows_and_never_to_the_row_itself():
    distances = square(np.zeros((20, 1)))
    assert neighbours.nearest(distances)[3].tolist() == [0, 1, 2, 4, 5, 6, 7, 8, 9, 10]
    assert neighbours.recall(np.tile(np.arange(10, 20), (20, 1)), distances, neighbours.reach(distances)) == 1
    assert neighbours.nearest(square([[0], [1]])).tolist() == [[1], [0]]


@pytest.mark.parametrize("rule", neighbours.RULES)
def test_classifier_agrees_with_scikit_learn(points, rule):
    codes = (points[:, 0] + points[:, 1] > 0.8).astype(int)
    model = KNeighborsClassifier(10).fit(points, codes)
    share, first = model.predict_proba(None)[:, 1], codes[model.kneighbors()[1][:, 0]]
    assert (share == 0.5).any()
    predicted = share > 0 if rule == "any" else np.where(share == 0.5, first, share > 0.5)
    rates = confusion_matrix(codes, predicted, normalize="true")
    scores = neighbours.classify(neighbours.nearest(square(points)), codes, rule, 1)
    assert scores == pytest.approx((np.mean(predicted == codes), rates[0, 1], rates[1, 0]))


def test_kmeans_cost_is_scikit_learns_inertia_and_about_as_low(points):
    model = KMeans(8, n_init=4, random_state=0, tol=0).fit(points)
    distances = square(points)
    assert kmeans.cost(distances, model.labels_) == pytest.approx(model.inertia_, rel=1e-6)
    members = kmeans.find_clusters(distances, 8, seed=0)
    assert kmeans.cost(distances, members) == pytest.approx(model.inertia_, rel=0.04)
    centroids = np.array([points[members == cluster].mean(axis=0) for cluster in range(8)])
    np.testing.assert_array_equal(((points[:, None] - centroids) ** 2).sum(axis=2).argmin(axis=1), members)


def test_more_clusters_than_distinct_rows():
    distances = square([[0], [0], [5], [5]])
    assert kmeans.cost(distances, kmeans.find_clusters(distances, 3, seed=0)) == 0
