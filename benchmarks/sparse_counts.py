"""Sparse counts as AnnData writes them, projected on warm workers, against a plain read through anndata."""

import itertools
import os
import tempfile
from pathlib import Path

import anndata
import numpy as np
import zarr
from scipy.sparse import csr_matrix

from benchmarks.end_to_end import PIPELINES, fastest, on_workers, projecting
from benchmarks.harness import best_times, cluster, parser, show

DENSITY, K = 0.05, 512


def counts(rows, columns):
    """Whole numbers stored as float32: mostly 1 or 2, with a long tail."""
    rng, height = np.random.default_rng(0), min(rows, 500)
    indices, lengths = [], []
    for _ in range(rows // height):
        positions = np.cumsum(rng.geometric(DENSITY, int(1.1 * DENSITY * height * columns))) - 1
        row, column = np.divmod(positions[positions < height * columns].astype(np.int32), columns)
        indices.append(column)
        lengths.append(np.bincount(row, minlength=height))
    starts = np.cumsum(np.concatenate([[0], *lengths]), dtype=np.int32)
    indices = np.concatenate(indices)
    values = np.resize(np.minimum(rng.zipf(2.2, 2**22 + 1), 5000).astype(np.float32), len(indices))
    return csr_matrix((values, indices, starts), shape=(rows, columns))


def read_through_anndata(path, pipeline, start, stop):
    with zarr.config.set(PIPELINES[pipeline]):
        return anndata.io.sparse_dataset(zarr.open_group(path, mode="r")["X"])[start:stop].nnz


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=60_000)
    arguments.add_argument("--normalised", action="store_true", help="store logarithms, not whole numbers")
    asked = arguments.parse_args()
    rows, columns, repeats = (500, 3000, 1) if asked.quick else (asked.rows, 30_000, 4)
    with tempfile.TemporaryDirectory() as folder, cluster(2) as client:
        source, x = Path(folder, "cells.zarr"), counts(rows, columns)
        anndata.AnnData(x.log1p() if asked.normalised else x).write_zarr(source)
        print(f"{rows} x {columns} CSR with {x.nnz} non-zeros, as anndata writes it, to k {K}")
        del x
        os.sync()
        runs = {method: projecting(client, source, k=K, method=method) for method in ("srht", "sparse")}
        for pipeline, step in itertools.product(PIPELINES, (1000, 4000)):
            jobs = [(source, pipeline, start, start + step) for start in range(0, rows, step)]
            runs[f"read {pipeline} {step}"] = lambda jobs=jobs: on_workers(client, read_through_anndata, jobs)
        times = best_times(runs, repeats)
    show("plain read through anndata, at its best setting", fastest(times, "read"), "s")
    for method in ("srht", "sparse"):
        show(f"{method} / plain read", times[method] / fastest(times, "read"), at_most=1)


if __name__ == "__main__":
    main()
