"""Whether the verifier finds the worst pair, whether its bounds hold, and how fast it is."""

import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.spatial.distance import pdist

import daskjl
from benchmarks.corpora import csr_store, dense_store
from benchmarks.end_to_end import fastest, plain_reads
from benchmarks.harness import best_times, cluster, parser, show
from benchmarks.scale import watched
from benchmarks.verifier_data import FAMILIES, draw, gaussian_image
from daskjl.execution.threads import ThreadRunner

EPS = 0.3
SHARES = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1)


def all_pairs(source, targets, dtype=np.float64):
    """Each target's worst distortion and violation rate, without daskjl. float32 will not do for near duplicates."""
    rows, sparse = source.shape[0], scipy.sparse.issparse(source)
    arrays = [source, *targets]
    centred = [a.astype(dtype) if scipy.sparse.issparse(a) else (a - a.mean(0, float)).astype(dtype) for a in arrays]
    lengths = [(array * array).sum(axis=1) for array in centred]
    worst, violations = np.zeros((2, len(targets)))

    def distances(which, top, bottom):
        products = (-2 * centred[which][top:bottom]) @ centred[which][:bottom].T
        products = products.toarray() if scipy.sparse.issparse(products) else products
        products += lengths[which][top:bottom, None]
        products += lengths[which][:bottom]
        return products

    for top in range(0, rows, 128):
        bottom = min(top + 128, rows)
        before = distances(0, top, bottom)
        before[:, top:][np.triu_indices(bottom - top)] = np.nan
        # The sparse sets hold integers, whose products are exact.
        i, j = np.nonzero(before < (-1 if sparse else 1e-6 * lengths[0][top:bottom, None]))
        if len(i):
            before[i, j] = ((source[top + i].astype(float) - source[j]) ** 2).sum(axis=1)
        before[before == 0] = np.nan
        for run, target in enumerate(targets):
            after = distances(run + 1, top, bottom)
            after[i, j] = ((target[top + i].astype(float) - target[j]) ** 2).sum(axis=1)
            after /= before
            worst[run] = np.fmax.reduce([worst[run], np.fmax.reduce(after, None) - 1, 1 - np.fmin.reduce(after, None)])
            violations[run] += np.count_nonzero(after > 1 + EPS) + np.count_nonzero(after < 1 - EPS)
    return worst, violations / (rows * (rows - 1) / 2)


def reports(source, targets, mode, share):
    """Each run has another matrix and another seed for the sample."""
    rows = source.shape[0]
    pairs = max(int(share * rows * (rows - 1) / 2), 8 * rows)
    return [daskjl.verify(source, t, EPS, mode=mode, pairs=pairs, seed=seed) for seed, t in enumerate(targets)]


def values(runs, name):
    return np.array([getattr(report, name) for report in runs])


def measure_accuracy(name, source, k, runs):
    targets = [gaussian_image(source, k, seed) for seed in range(100, 100 + runs)]
    worst, rate = all_pairs(source, targets)
    print(f"{name}, {source.shape[0]} x {source.shape[1]} to {k}, {runs} Gaussian matrices, 3% of the pairs")
    for mode in ("search", "sample"):
        done = reports(source, targets, mode, 0.03)
        found = np.array([report.worst.distortion for report in done]) / worst
        close = np.abs(values(done, "worst_estimate") / worst - 1) <= 0.1
        goal = {"at_least": 0.9} if mode == "search" else {}
        show(f"{mode}: runs that find 0.95 of the worst", np.mean(found >= 0.95), **goal)
        show(f"{mode}: found / worst, mean", found.mean())
        show(f"{mode}: runs with worst_estimate within 10%", close.mean(), **goal)
        upper = values(done, "worst_upper") / worst
        show(f"{mode}: runs in which worst_upper holds", np.mean(upper >= 1), at_least=0.95)
        show(f"{mode}: worst_upper / worst, median", np.median(upper), at_most=1.5 if name == "isotropic" else None)
        held = values(done, "violation_rate_upper") >= rate
        show(f"{mode}: runs in which violation_rate_upper holds", held.mean(), at_least=0.95)


def accuracy(options):
    n, d, k, runs = (200, 64, 16, 1) if options.quick else (6000, 1024, 256, options.runs)
    for family in FAMILIES:
        measure_accuracy(family, draw(family, n, d), k, runs)
    for file in [] if options.quick else sorted(options.data.glob("wide/*.npz")):
        measure_accuracy(file.stem, scipy.sparse.csr_array(scipy.sparse.load_npz(file)), k, runs)


def shares(options):
    sizes, runs = ((200, 400), 1) if options.quick else ((5000, 50_000), 10)
    print(f"least share of pairs with which 90% of {runs} searches find 0.95 of the worst; 256 columns to 64")
    for family in list(FAMILIES)[: 1 if options.quick else 5]:
        for n in sizes:
            source = draw(family, n, 256)
            targets = [gaussian_image(source, 64, seed) for seed in range(100, 100 + runs)]
            worst, _ = all_pairs(source, targets, np.float32)
            needed = np.inf
            for share in (share for share in SHARES if share * (n - 1) / 2 >= 8):
                found = np.array([report.worst.distortion for report in reports(source, targets, "search", share)])
                if np.mean(found >= 0.95 * worst) >= 0.9:
                    needed = share
                    break
            show(f"{family}, n {n}", 100 * needed, "%", at_most=0.5 if n == 50_000 else None)


def clean_samples(options):
    print("a clean sample of a million pairs")
    for n in (2000,) if options.quick else (6000, 100_000):
        source = draw("isotropic", n, 32)
        report = daskjl.verify(source, source, EPS, mode="sample", pairs=1_000_000)
        show(f"violation_rate_upper at n {n}", report.violation_rate_upper, at_most=1e-3)


def speed(options):
    n, d, k = (200, 64, 16) if options.quick else (6000, 1024, 256)
    source = draw("isotropic", n, d)
    target = gaussian_image(source, k, 0)
    start = time.perf_counter()
    pdist(source, "sqeuclidean"), pdist(target, "sqeuclidean")
    scipy_seconds = time.perf_counter() - start
    runs = {
        threads: lambda threads=threads: daskjl.verify(source, target, EPS, mode="exact", client=ThreadRunner(threads))
        for threads in (1, 2)
    }
    times = best_times(runs, 3)
    print(f"exact, {n} x {d} to {k}, in memory")
    show("speed / that of pdist on both arrays, one thread", scipy_seconds / times[1])
    show("the same with two threads", scipy_seconds / times[2], at_least=10)

    n, d, k = (1000, 256, 32) if options.quick else (20_000, 32768, 2048)
    with tempfile.TemporaryDirectory() as folder, cluster(2) as client:
        source, target = Path(folder, "source"), Path(folder, "target")
        dense_store(source, "float32", n, d)
        daskjl.project(source, target, k=k, client=client)
        search = {"search": lambda: daskjl.verify(source, target, EPS, mode="search", client=client)}
        times = best_times({**plain_reads(client, [source]), **search}, 1 if options.quick else 2)
        print(f"search at its default budget, {n} x {d} float32 in zstd to {k}, two workers")
        show("search", times["search"], "s")
        show("time / a plain read of the source", times["search"] / fastest(times, "read"), at_most=5)


def memory(options):
    n, d, k = (1000, 2**12, 64) if options.quick else (200_000, 2**20, 1024)
    with tempfile.TemporaryDirectory() as folder, cluster(2, "1GB") as client:
        source, target = Path(folder, "source"), Path(folder, "target")
        csr_store(source, n, d, 100)
        daskjl.project(source, target, k=k, method="sparse", client=client)
        usage = watched(client, lambda: daskjl.verify(source, target, EPS, mode="search", client=client))
        print(f"search, CSR {n} x {d} with 100 non-zeros a row to {k}, two workers of 1 GB")
        show("search", usage.seconds, "s")
        show("peak of a worker", usage.worker / 1e6, "MB", at_most=1000)
        show("spills and restarts", usage.spills_and_restarts, at_most=0)


PARTS = {part.__name__: part for part in (accuracy, shares, clean_samples, speed, memory)}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=PARTS, action="append", help="run this part; may be repeated")
    arguments.add_argument("--runs", type=int, default=20, help="matrices for each kind of data")
    options = arguments.parse_args()
    for name in options.only or PARTS:
        PARTS[name](options)


if __name__ == "__main__":
    main()
