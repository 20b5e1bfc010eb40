"""The thrombin sweep, distortion only, beside the same work done with scikit-learn and BLAS, on one core."""

from functools import partial

import numpy as np
import scipy.sparse
from scipy.spatial.distance import squareform
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection
from threadpoolctl import threadpool_limits

import daskjl
from benchmarks.harness import best_times, parser, show
from benchmarks.thrombin import DIMS, SWEEP_EPS, wide_folder
from daskjl.execution.threads import ThreadRunner

PEERS = {"sparse": partial(SparseRandomProjection, dense_output=True), "gaussian": GaussianRandomProjection}


def squared_distances(rows):
    """By one product in float64, as daskjl computes them: `pdist` would take ten times as long."""
    return squareform(euclidean_distances(rows.astype(np.float64), squared=True), checks=False)


def peer_sweep(rows, dims, trials, projection):
    """Mean violation rates. As in daskjl, equal rows are projected once, and the source's distances computed once."""
    square = euclidean_distances(rows, squared=True)
    firsts, sizes = np.unique((square == 0).argmax(axis=1), return_counts=True)
    before = squareform(square[np.ix_(firsts, firsts)], checks=False)
    weights = squareform(np.outer(sizes, sizes), checks=False) / (len(square) * (len(square) - 1) / 2)
    distinct = rows[firsts].astype(np.float32)
    rates = np.zeros((len(dims), trials))
    for position, seed in np.ndindex(rates.shape):
        after = squared_distances(projection(dims[position], random_state=seed).fit_transform(distinct))
        rates[position, seed] = weights @ (np.abs(after / before - 1) > SWEEP_EPS)
    return rates.mean(axis=1)


def our_sweep(rows, dims, trials, method):
    settings = {"eps": SWEEP_EPS, "trials": trials, "methods": method, "distortion_only": True}
    results = daskjl.sweep(rows, dims, client=ThreadRunner(0), **settings).results
    return np.array([setting.violation_rate_mean for setting in results])


def compare(rows, dims, trials, method, repeats):
    rates = {}
    runs = {
        "daskjl": lambda: rates.update(ours=our_sweep(rows, dims, trials, method)),
        "scikit-learn": lambda: rates.update(peer=peer_sweep(rows, dims, trials, PEERS[method])),
    }
    best = best_times(runs, repeats)
    for name, seconds in best.items():
        show(f"{method}: {name}", seconds, "s")
    show(f"{method}: scikit-learn's time / daskjl's", best["scikit-learn"] / best["daskjl"], "x")
    show(f"{method}: largest difference between the mean violation rates", np.abs(rates["ours"] - rates["peer"]).max())


def main():
    options = parser(__doc__)
    options.add_argument("--trials", type=int, default=2, help="for each k")
    arguments = options.parse_args()
    path = wide_folder(arguments.data) / "thrombin.npz"
    if not path.exists():
        print(f"Skipped: {path} is absent.")
        return
    rows = scipy.sparse.csr_array(scipy.sparse.load_npz(path), dtype=np.float64)
    dims, trials, repeats = (DIMS[-3:], 1, 1) if arguments.quick else (DIMS, arguments.trials, 2)
    rows = rows[:100] if arguments.quick else rows
    print(f"Sweep of {rows.shape[0]} x {rows.shape[1]}: {len(dims)} values of k, {trials} trials each")
    with threadpool_limits(1):
        for method in PEERS:
            compare(rows, dims, trials, method, repeats)


if __name__ == "__main__":
    main()
