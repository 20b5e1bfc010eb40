"""Zarr to Zarr on warm workers, against reading the same store and against the peers."""

import itertools
import math
import os
import tempfile
import uuid
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import dask.array
import numcodecs
import numpy as np
import zarr
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection
from threadpoolctl import threadpool_limits

import daskjl
from benchmarks.corpora import csr_store, dense_store
from benchmarks.harness import best_times, cluster, parser, show

K_FOR = {768: 256, 4096: 512, 32768: 2048, 100_000: 12523}
MOST_OVER_READING = {"zstd": 0.8, "raw": 0.7}
PIPELINES = {"zarr-python": {}}
if find_spec("zarrs"):
    PIPELINES["zarrs"] = {"codec_pipeline.path": "zarrs.ZarrsCodecPipeline", "threading.max_workers": 1}


def plain_read(path, pipeline, start, stop):
    with zarr.config.set(PIPELINES[pipeline]):
        return zarr.open_array(path, mode="r")[start:stop].shape


def decode_only(files, codec, size):
    buffer = np.empty(size, np.uint8)
    for file in files:
        if codec == "raw":
            with file.open("rb", buffering=0) as stream:
                stream.readinto(buffer)
        else:
            numcodecs.get_codec({"id": codec}).decode(file.read_bytes(), out=buffer)


def on_workers(client, function, jobs):
    client.gather([client.submit(function, *job, pure=False) for job in jobs])


def plain_reads(client, paths):
    """Each pipeline with bands of one, four and sixteen chunks: the fastest of them all counts."""
    runs = {}
    for pipeline, chunks in itertools.product(PIPELINES, (1, 4, 16)):
        jobs = []
        for path in paths:
            array = zarr.open_array(path, mode="r")
            step = array.chunks[0] * chunks
            jobs += [(path, pipeline, start, start + step) for start in range(0, array.shape[0], step)]
        runs[f"read {pipeline} {chunks}"] = lambda jobs=jobs: on_workers(client, plain_read, jobs)
    return runs


def decoding(client, source, codec):
    files = [path for path in (source / "c").rglob("*") if path.is_file()]
    chunk_bytes = 4 * math.prod(zarr.open_array(source, mode="r").chunks)
    return lambda: on_workers(client, decode_only, [(files[share::8], codec, chunk_bytes) for share in range(8)])


def projecting(client, source, **keywords):
    """Always into a new target, so that no run pays for removing the last one's."""
    targets = (source.with_name(f"target-{uuid.uuid4().hex}") for _ in itertools.count())
    return lambda: daskjl.project(source, next(targets), client=client, **keywords)


def fastest(times, kind):
    return min(seconds for name, seconds in times.items() if name.startswith(kind))


def measure_dense(client, folder, kind, d, codec, size, repeats):
    source = folder / "source"
    array = dense_store(source, kind, max(size // (4 * d), 8), d, codec)
    os.sync()
    runs = {
        "ours": projecting(client, source, k=K_FOR[d]),
        "unit": projecting(client, source, k=K_FOR[d], preprocess="unit"),
        "decode": decoding(client, source, codec),
        **plain_reads(client, [source]),
    }
    times = best_times(runs, repeats)
    print(f"{kind}, {codec}, {array.shape[0]} x {d}, k {K_FOR[d]}")
    show("project", array.nbytes / times["ours"] / 1e9, "GB/s")
    show("project / plain read", times["ours"] / fastest(times, "read"), at_most=MOST_OVER_READING.get(codec))
    show("only decoding / plain read", times["decode"] / fastest(times, "read"))
    show("project with the step unit / without", times["unit"] / times["ours"], at_most=1.1)


def through_dask(source, pipeline, rows, k, function, *arguments):
    """Dask's own pipeline, into a new target that is uncompressed, as ours is."""
    with zarr.config.set(PIPELINES[pipeline]):
        x = dask.array.from_zarr(source, chunks=(rows, -1))
    y = dask.array.map_blocks(function, x, *arguments, chunks=(x.chunks[0], k), meta=np.empty((0, 0), np.float32))
    path = source.with_name(f"dask-{uuid.uuid4().hex}")
    y.store(zarr.create_array(path, shape=y.shape, chunks=y.chunksize, dtype=y.dtype, compressors=None), lock=False)


def measure_dask(client, folder, kind, d, codec, size, repeats):
    """Each of Dask's settings is tried as often as our one, and its matrix is on the workers beforehand."""
    source, k = folder / "source", K_FOR[d]
    array = dense_store(source, kind, max(size // (4 * d), 8), d, codec)
    matrix = np.random.default_rng(0).standard_normal((d, k), np.float32)
    [stored] = client.scatter([matrix], broadcast=True)
    os.sync()
    runs = {"ours": projecting(client, source, k=k), "gaussian": projecting(client, source, k=k, method="gaussian")}
    for pipeline, rows in itertools.product(PIPELINES, (512, 1024)):
        runs[f"product {pipeline} {rows}"] = partial(through_dask, source, pipeline, rows, k, np.matmul, stored)
    for pipeline, rows in itertools.product(PIPELINES, (64, 256)):
        runs[f"srht {pipeline} {rows}"] = partial(
            through_dask, source, pipeline, rows, k, daskjl.Projection(d, k).apply
        )
    times = best_times(runs, repeats)
    product, srht = fastest(times, "product"), fastest(times, "srht")
    print(f"Against Dask: {kind}, {codec}, {array.shape[0]} x {d}, k {k}")
    show("Dask with a stored matrix / project", product / times["ours"])
    show("  the algorithm: Dask with the matrix / Dask with our srht", product / srht)
    show("  the pipeline: Dask with our srht / project", srht / times["ours"])
    show("Dask with a stored matrix / project with gaussian", product / times["gaussian"])


def measure_scikit_learn(client, folder, kind, d, codec, size, repeats):
    """It is given the rows in memory, a fitted matrix and every core, and writes nothing."""
    source, k = folder / "source", K_FOR[d]
    x = dense_store(source, kind, max(size // (4 * d), 8), d, codec)[:]
    peers = {"Gaussian": GaussianRandomProjection, "sparse": SparseRandomProjection}
    runs = {name: partial(peer(k, random_state=0).fit(x[:2]).transform, x) for name, peer in peers.items()}
    os.sync()
    with threadpool_limits(os.cpu_count()):
        times = best_times({**runs, "ours": projecting(client, source, k=k)}, repeats)
    print(f"Against scikit-learn: {kind}, {codec}, {len(x)} x {d}, k {k}")
    for name in peers:
        show(f"its {name} transform, in memory / project", times[name] / times["ours"])


def measure_second_worker(folder, kind, d, codec, size, repeats):
    """One cluster at a time: an idle one takes processor time, and only from the run that needs both cores."""
    source, found = folder / "source", {1: [], 2: []}
    dense_store(source, kind, max(size // (4 * d), 8), d, codec)
    os.sync()
    for workers in [1, 2] * repeats:
        with cluster(workers) as client:
            runs = {"project": projecting(client, source, k=K_FOR[d]), "decode": decoding(client, source, codec)}
            found[workers].append(best_times(runs, repeats + 1))
    one, two = ({name: min(times[name] for times in found[workers]) for name in runs} for workers in found)
    print(f"One worker / two workers: {kind}, {codec}, d {d}")
    show("project", one["project"] / two["project"], at_least=1.8)
    show("only decoding", one["decode"] / two["decode"])


def measure_sparse(client, folder, d, codec, size, repeats):
    source, per_row = folder / "source", d // 50
    x = csr_store(source, max(size // (8 * per_row), 8), d, per_row, codec)
    os.sync()
    runs = {"ours": projecting(client, source, k=512, method="sparse")}
    times = best_times({**runs, **plain_reads(client, [source / "data", source / "indices"])}, repeats)
    print(f"CSR, {codec}, {x.shape[0]} x {d}, {per_row} non-zeros a row, method sparse, k 512")
    show("project", x.nnz / times["ours"] / 1e6, "Mnz/s")
    show("project / plain read", times["ours"] / fastest(times, "read"))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--all", action="store_true", help="every kind of source and peer: several minutes")
    asked = arguments.parse_args()
    size, repeats = (2**22, 1) if asked.quick else (2**30, 3)
    first = ("counts", 4096, "zstd") if asked.quick else ("float32", 32768, "zstd")
    steps = [(measure_dense, first, size), (measure_dense, (*first[:2], "raw"), size)]
    steps += [(measure_dask, first, size if asked.all else size // 4)]
    if asked.all:
        cases = [("float32", d, "zstd") for d in (768, 4096, 100_000)] + [("counts", d, "zstd") for d in K_FOR]
        cases += [("float32", 32768, "blosc"), ("counts", 32768, "blosc"), ("counts", 32768, "raw")]
        steps += [(measure_scikit_learn, first, size), *((measure_dense, case, size) for case in cases)]
        steps += [(measure_sparse, case, size // 4) for case in [(32768, "zstd"), (100_000, "zstd"), (32768, "blosc")]]
    with cluster(2) as client:
        for measure, case, its_size in steps:
            with tempfile.TemporaryDirectory() as folder:
                measure(client, Path(folder), *case, its_size, repeats)
    if asked.all:
        with tempfile.TemporaryDirectory() as folder:
            measure_second_worker(Path(folder), *first, size, repeats)


if __name__ == "__main__":
    main()
