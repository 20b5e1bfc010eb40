"""Parquet, .npy parts and .h5ad on two warm workers, against a plain read through each format's own library."""

import itertools
import math
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse

import daskjl
from benchmarks.harness import cluster, parser, show, timed
from benchmarks.scale import watched
from daskjl.sources.opening import open_source

ROWS_PER_GROUP = 8192
GENES, GENES_PER_CELL = 30_000, 1500


def vectors(rows, columns):
    return np.random.default_rng(rows).standard_normal((rows, columns), np.float32)


def counts(rows):
    random, step = np.random.default_rng(rows), GENES // GENES_PER_CELL
    indices = np.arange(0, GENES, step, np.int32) + random.integers(0, step, (rows, GENES_PER_CELL), np.int32)
    values = random.geometric(0.5, indices.size).astype(np.float32)
    return scipy.sparse.csr_matrix((values, indices.ravel(), np.arange(rows + 1) * GENES_PER_CELL), (rows, GENES))


def write_npy(path, values):
    np.save(path, values)


def write_parquet(path, values):
    lists = pa.ListArray.from_arrays(np.arange(len(values) + 1, dtype=np.int32) * values.shape[1], values.ravel())
    pq.write_table(pa.table({"id": np.arange(len(values)), "vector": lists}), path, row_group_size=ROWS_PER_GROUP)


def write_h5ad(path, values, compression=None):
    cells = pd.DataFrame(index=[f"cell-{row}" for row in range(values.shape[0])])
    anndata.AnnData(values, obs=cells).write_h5ad(path, compression=compression)


def write_netcdf(path, values):
    import xarray

    xarray.Dataset({"tas": (("time", "cell"), values)}, {"time": np.arange(len(values))}).to_netcdf(path)


def copies(file, count):
    """A folder of that many parts. They are copies, not links, so that none is read from the processor's cache."""
    (folder := file.with_name(f"{count}-parts")).mkdir()
    for number in range(count):
        shutil.copyfile(file, folder / f"part-{number}{file.suffix}")
    return folder


def read_npy(path):
    return np.load(path).shape


def read_parquet(path, group):
    column = pq.ParquetFile(path).read_row_group(group, ["vector"], use_threads=False)["vector"]
    return [chunk.flatten().to_numpy().shape for chunk in column.chunks]


def read_h5ad(path, start, stop):
    with h5py.File(path) as file:
        matrix = file["X"] if isinstance(file["X"], h5py.Dataset) else anndata.io.sparse_dataset(file["X"])
        return matrix[start:stop].shape


class Case(NamedTuple):
    label: str
    k: int
    small: Path
    large: Path
    """Ten times the rows."""

    read: Callable
    ways: list[list[tuple]]
    """Ways to cut the plain read into jobs. The fastest counts."""


def npy_case(folder, size):
    write_npy(part := folder / "part.npy", vectors(size // (20 * 4 * 1536), 1536))
    large = copies(part, 20)
    return Case(".npy parts, d 1536", 256, copies(part, 2), large, read_npy, [[(file,) for file in large.iterdir()]])


def parquet_case(folder, size):
    write_parquet(part := folder / "part.parquet", vectors(size // (20 * 4 * 1536), 1536))
    large, groups = copies(part, 20), range(pq.read_metadata(part).num_row_groups)
    jobs = list(itertools.product(large.iterdir(), groups))
    return Case("Parquet parts, d 1536", 256, copies(part, 2), large, read_parquet, [jobs])


def h5ad_case(label, block, compression=None):
    def case(folder, size):
        values = block(size // 10)
        stack, rows = np.vstack if isinstance(values, np.ndarray) else scipy.sparse.vstack, 10 * values.shape[0]
        write_h5ad(small := folder / "small.h5ad", values, compression)
        write_h5ad(large := folder / "large.h5ad", stack([values] * 10), compression)
        cuts = (np.linspace(0, rows, jobs + 1, dtype=int).tolist() for jobs in (8, 32))
        ways = [[(large, *pair) for pair in itertools.pairwise(edges)] for edges in cuts]
        return Case(label, 512, small, large, read_h5ad, ways)

    return case


CASES = {
    "npy": npy_case,
    "parquet": parquet_case,
    "csr": h5ad_case(".h5ad, CSR counts, d 30000", lambda size: counts(size // (8 * GENES_PER_CELL))),
    "gzip": h5ad_case(".h5ad, CSR counts, gzip", lambda size: counts(size // (32 * GENES_PER_CELL)), "gzip"),
    "dense": h5ad_case(".h5ad, dense, d 8192", lambda size: vectors(size // (4 * 8192), 8192)),
}


def drop_from_cache(source):
    """A corpus that is larger than memory is never in it."""
    for path in source.iterdir() if source.is_dir() else [source]:
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure(client, case, repeats):
    targets = (case.small.with_name(f"target-{number}") for number in itertools.count())

    def project(source):
        return daskjl.project(source, next(targets), k=case.k, client=client)

    def plain_read(jobs):
        return lambda: client.gather([client.submit(case.read, *job, pure=False) for job in jobs])

    os.sync()
    project(case.small)
    # Before the plain reads, whose memory the workers would keep.
    small, large = (watched(client, lambda source=source: project(source)) for source in (case.small, case.large))
    runs = [lambda: project(case.large), *map(plain_read, case.ways)]
    print(f"{case.label}, {open_source(case.large).nbytes / 1e6:,.0f} MB, k {case.k}")
    for where in ["the page cache", "the disk"][: 1 + hasattr(os, "posix_fadvise")]:
        best = [math.inf] * len(runs)
        for number, run in list(enumerate(runs)) * repeats:
            if where == "the disk":
                drop_from_cache(case.large)
            best[number] = min(best[number], timed(run))
        show(f"from {where}: project", best[0], "s")
        show(f"from {where}: project / plain read", best[0] / min(best[1:]), at_most=1.2)
    show("ten times the rows: peak of a worker", large.worker / small.worker, at_most=1.3)
    show("ten times the rows: peak of the client", large.client / small.client, at_most=1.3)


def measure_planning(folder, count):
    print("Many small files")
    kinds = [(".npy", write_npy, count), (".parquet", write_parquet, count), (".nc", write_netcdf, count // 10)]
    for suffix, write, files in kinds:
        write(part := folder / f"part{suffix}", vectors(8, 64))
        parts = copies(part, files)
        show(f"plan, {files:,} {suffix} files", timed(lambda parts=parts: daskjl.plan(parts, k=8)), "s")
        shutil.rmtree(parts)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=[*CASES, "plan"], help="only these cases")
    arguments.add_argument("--megabytes", type=int, default=600, help="the size of each source, decoded")
    asked = arguments.parse_args()
    size, repeats, files = (2**22, 1, 40) if asked.quick else (asked.megabytes * 10**6, 3, 10_000)
    for name in asked.only or (["parquet", "plan"] if asked.quick else [*CASES, "plan"]):
        with tempfile.TemporaryDirectory() as folder:
            if name == "plan":
                measure_planning(Path(folder), files)
                continue
            case = CASES[name](Path(folder), size)
            with cluster(2) as client:
                measure(client, case, repeats)


if __name__ == "__main__":
    main()
