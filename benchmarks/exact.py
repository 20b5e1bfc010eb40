"""The mode exact on two warm workers, from Zarr, beside float32 BLAS and FAISS on the same pairs."""

import importlib.util
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import zarr

import daskjl
from benchmarks.harness import best_times, cluster, faiss_at_its_best, parser, show, timed
from benchmarks.verifier_data import draw

D, K, EPS = 384, 128, 0.9
CHUNK_ROWS = 4096
PEER_TILES = 1024, 2048, 4096
PARTS = "kinds", "reading", "night", "million"
TARGETS = {
    "embeddings": 0.5,
    "isotropic": 0.5,
    "counts": 1.0,
    "tight clusters": 1.0,
    "seasons": 1.0,
    "random walk": 1.0,
}


def embeddings(rows, seed=0):
    """Like sentence embeddings: unit length, a shared direction, topics of very unequal size, and some near-copies."""
    fixed, random = np.random.default_rng(0), np.random.default_rng([1, seed])
    spectrum = (np.arange(1, D + 1) ** -0.35 * np.linalg.qr(fixed.standard_normal((D, D)))[0]).T.astype(np.float32)
    topics, weights = fixed.standard_normal((2000, D), np.float32), 1 / np.arange(10, 2010)
    values = topics[random.choice(2000, rows, p=weights / weights.sum())] + topics[0] / 2
    values += random.uniform(0.4, 1.2, (rows, 1)).astype(np.float32) * random.standard_normal((rows, D), np.float32)
    copies, originals = random.choice(rows, (2, rows // 200), replace=False)
    values[copies] = values[originals] + 0.05 * random.standard_normal((len(copies), D), np.float32)
    values = values @ spectrum
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def stores(folder, values, client, name="rows"):
    source, target = Path(folder, f"{name}.zarr"), Path(folder, f"{name}-projected.zarr")
    zarr.create_array(source, data=values, chunks=(CHUNK_ROWS, D))
    daskjl.project(source, target, k=K, client=client)
    return source, target


def certify(source, target, client, **options):
    return daskjl.verify(source, target, EPS, mode="exact", client=client, **options)


def peer_seconds_per_pair(peer, quick):
    """On one core, in both spaces, with the size of tile that suits the peer best."""
    from threadpoolctl import threadpool_limits

    def run(rows):
        spaces = [draw("isotropic", 2 * rows, columns).reshape(2, rows, columns) for columns in (D, K)]
        if peer == "BLAS":
            out = np.zeros((rows, rows), np.float32)
            return lambda: [np.matmul(left, right.T, out=out) for left, right in spaces]
        indexes = [faiss.IndexFlatL2(columns) for columns in (D, K)]
        for index, (_, right) in zip(indexes, spaces, strict=True):
            index.add(right)
        # The radius is so small that nothing is found, which is FAISS's quickest case.
        return lambda: [index.range_search(left, 1e-3) for index, (left, _) in zip(indexes, spaces, strict=True)]

    faiss = faiss_at_its_best(1) if peer == "FAISS" else None
    with threadpool_limits(1):
        times = best_times({rows: run(rows) for rows in ((128,) if quick else PEER_TILES)}, 3)
    return min(seconds / rows**2 for rows, seconds in times.items())


def peer_seconds(client, peer, rows, quick):
    """For all pairs, at the pace that both workers keep while they run at the same time."""
    tasks = [client.submit(peer_seconds_per_pair, peer, quick, workers=[one], pure=False) for one in client.nthreads()]
    return rows * (rows - 1) / 2 / sum(1 / pace for pace in client.gather(tasks))


def kinds(folder, client, quick):
    rows = 600 if quick else 100_000
    print(f"{rows} x {D} to {K}, float32; the best of two runs. The peers work from memory, and compare nothing.")
    seconds, blas = {}, []
    for kind in TARGETS:
        source, target = stores(folder, embeddings(rows) if kind == "embeddings" else draw(kind, rows, D), client, kind)
        seconds[kind] = min(timed(partial(certify, source, target, client)) for _ in range(2))
        if len(seconds) % 2:
            blas.append(peer_seconds(client, "BLAS", rows, quick))
    show("float32 BLAS's bare products", min(blas), "s")
    if importlib.util.find_spec("faiss"):
        show("FAISS's range_search in both spaces", peer_seconds(client, "FAISS", rows, quick), "s")
    show("plan's exact_seconds", daskjl.plan(source, k=K, client=client).exact_seconds, "s")
    for kind, at_most in TARGETS.items():
        show(f"{kind}: exact", seconds[kind], "s")
        show(f"{kind}: exact / BLAS", seconds[kind] / min(blas), at_most=at_most)


def reading(folder, client, quick):
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows = 600 if quick else 30_000
    print(f"{rows} x {D}: source rows decoded / rows")
    values = embeddings(rows)
    source, target = stores(folder, values, client)
    table = Path(folder, "rows.parquet")
    pq.write_table(pa.table({"embedding": pa.FixedSizeListArray.from_arrays(values.ravel(), D)}), table, rows // 4)
    for name, path in (("Zarr", source), ("Parquet", table)):
        show(name, certify(path, target, client).source_rows_read / rows, at_most=3)
        cached = certify(path, target, client, cache=Path(folder, f"{name}-cache"))
        show(f"{name}, with a cache", cached.source_rows_read / rows, at_most=3)


def night(folder, client, quick):
    rows = 600 if quick else 200_000
    print(f"{rows} x {D} to {K}: nights with 1% new rows; the median of three")
    (source, target), cache = stores(folder, embeddings(rows), client), Path(folder, "cache")
    full = timed(lambda: certify(source, target, client))
    show("a full run without a cache", full, "s")
    show(
        "a full run that fills the cache / without", timed(lambda: certify(source, target, client, cache=cache)) / full
    )
    nights = []
    for seed in (1, 2, 3):
        zarr.open_array(source).append(embeddings(rows // 100, seed))
        daskjl.project(source, target, k=K, client=client)
        nights.append(timed(lambda: certify(source, target, client, cache=cache)))
    show("a night's certificate / a full run without a cache", np.median(nights) / full, at_most=0.05)


def million(folder, client, quick):
    rows, batches = (300, 2) if quick else (100_000, 10)
    source, target = stores(folder, np.concatenate([embeddings(rows, seed) for seed in range(batches)]), client)
    reports = []
    seconds = timed(lambda: reports.append(certify(source, target, client)))
    print(reports[0].worst, reports[0].verdict)
    show(f"{rows * batches} x {D} to {K}", seconds, "s")
    show("source rows decoded / rows", reports[0].source_rows_read / reports[0].rows, at_most=3)
    show("exact / BLAS", seconds / peer_seconds(client, "BLAS", rows * batches, quick))
    show("plan's exact_seconds / measured", daskjl.plan(source, k=K, client=client).exact_seconds / seconds)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:3], help="million takes minutes")
    arguments.add_argument("--keep", type=Path, help="a new folder in which the stores stay")
    asked = arguments.parse_args()
    with cluster(2) as client, tempfile.TemporaryDirectory() as scratch:
        warm = embeddings(300 if asked.quick else 25_000)
        certify(*stores(scratch, warm, client), client)
        for part in asked.parts:
            globals()[part](Path(asked.keep or scratch, part), client, asked.quick)


if __name__ == "__main__":
    main()
