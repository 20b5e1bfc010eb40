"""The kinds of target that a release writes. Run as a program, under that release, it writes them all to a folder.

It uses released names only, so it is also a program written against the release.
"""

import json
import pickle
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
import zarr
from zarr.codecs import ShardingCodec

import daskjl

ROWS, COLUMNS, K = 200, 600, 48
X = np.random.default_rng(0).standard_normal((ROWS + 30, COLUMNS)).astype(np.float32)
WITH_NAN = X.copy()
WITH_NAN[[3, 150, ROWS + 1], 7] = np.nan
COUNTS = np.where(X > 1, np.rint(10 * X), 0).astype(np.int16)
WIDE = np.random.default_rng(1).standard_normal((ROWS + 30, 6000)).astype(np.float32)


def zarr_writer(name="x.zarr", **layout):
    """Writes the rows that the array lacks."""

    def write(folder, values):
        if (folder / name).exists():
            array = zarr.open_array(folder / name)
            array.append(values[array.shape[0] :].astype(array.dtype))
        else:
            settings = {"dtype": values.dtype, "chunks": (25, 200), **layout}
            zarr.create_array(folder / name, shape=values.shape, **settings)[:] = values
        return folder / name

    return write


def in_v2_group(folder, values):
    zarr.open_group(folder / "g.zarr", mode="a", zarr_format=2)
    source = zarr_writer("g.zarr/x", zarr_format=2, order="F", dtype=">f4")(folder, values)
    zarr.consolidate_metadata(folder / "g.zarr")
    return source


def in_anndata(folder, values):
    import anndata

    store, kept = folder / "cells.zarr", folder / "kept"
    if (store / "obsm/X_jl").exists():  # write_zarr erases it
        shutil.move(store / "obsm/X_jl", kept)
    anndata.AnnData(scipy.sparse.csr_matrix(values)).write_zarr(store)
    if kept.exists():
        shutil.move(kept, store / "obsm/X_jl")
    return store


def as_npy(folder, values):
    np.save(folder / "x.npy", values)
    return folder / "x.npy"


def as_npz(folder, values):
    scipy.sparse.save_npz(folder / "x.npz", scipy.sparse.csc_array(values))
    return folder / "x.npz"


class Case(NamedTuple):
    keywords: dict
    values: np.ndarray = X
    write: Callable = zarr_writer()
    target: str = "y.zarr"
    scale: float = 1


SCALED = {"dimension_names": ("time", "cell"), "attributes": {"scale_factor": 0.5, "_FillValue": -99}}
NESTED = {"chunks": (50, 200), "compressors": None}
NESTED["serializer"] = ShardingCodec(chunk_shape=(25, 200), codecs=[ShardingCodec(chunk_shape=(5, 100))])
CASES = {
    "v3": Case({"eps": 0.6, "seed": 7}),
    "v2 in a group": Case({"k": K}, write=in_v2_group, target="g.zarr/y"),
    "obsm": Case({"k": K, "method": "sparse"}, COUNTS, in_anndata, "cells.zarr/obsm/X_jl"),
    "verified": Case({"k": K, "verify": {"mode": "search", "pairs": 3000}}),
    "retried": Case({"k": 96, "eps": 0.55, "attempts": 20}),
    "checksum": Case({"k": K, "checksum": True, "method": "gaussian", "dtype": "float64"}),
    "skip": Case({"k": K, "non_finite": "skip"}, WITH_NAN),
    "zero": Case({"k": K, "non_finite": "zero"}, WITH_NAN),
    "isometry": Case({"method": "isometry"}),
    "sharded": Case({"k": K}, write=zarr_writer(shards=(50, 600))),
    "shards in shards": Case({"k": K}, write=zarr_writer(**NESTED)),
    "scaled by xarray": Case({"k": K}, COUNTS, zarr_writer(**SCALED), scale=0.5),
    "npy": Case({"k": K, "method": "fjlt"}, write=as_npy),
    "npz": Case({"k": K, "method": "countsketch"}, COUNTS, as_npz),
}
JOBS = ("nightly.toml", "one-off.toml")
METHODS = ("srht", "gaussian", "rademacher", "achlioptas", "orthogonal", "sparse", "countsketch", "fjlt")


def unusual_sources(folder):
    """Those that are known by something other than a path."""
    raw = np.memmap(folder / "raw.bin", np.float32, "r", offset=4 * COLUMNS, shape=(ROWS, COLUMNS))
    return {
        "raw": raw,
        "dense": X,
        "sparse": scipy.sparse.csr_array(COUNTS),
    }


def write_all(home, job_files):
    from daskjl.sklearn import JLProjection

    results = {}
    for name, case in CASES.items():
        (folder := home / name).mkdir()
        results[name] = daskjl.project(case.write(folder, case.values[:ROWS]), folder / case.target, **case.keywords)
        np.save(folder / "written.npy", zarr.open_array(folder / case.target)[:])
    for name in JOBS:
        (folder := home / name).mkdir()
        zarr_writer("corpus.zarr", chunks=(25, 3000))(folder, WIDE[:ROWS])
        daskjl.run(shutil.copy(job_files / name, folder), client=in_this_thread())
    X.tofile(home / "raw.bin")
    for name, source in unusual_sources(home).items():
        daskjl.project(source, home / f"{name}.zarr", k=K)

    results |= {
        "plan": daskjl.plan(X, k=K),
        "status": daskjl.status(home / "verified/y.zarr"),
        "sweep": daskjl.sweep(X, [K], trials=1, labels=X[:, 0] > 0),
        "tune": daskjl.tune(X, 0.6, tries=2),
    }
    matrices = [daskjl.Projection(COLUMNS, K, method=method, seed=2**63 + 5) for method in METHODS]
    fitted = JLProjection(K, method="sparse", random_state=3).fit(X)
    kept = {"matrices": [(each, each.matrix()) for each in matrices], "fitted": (fitted, fitted.transform(X))}
    (home / "pickled").write_bytes(pickle.dumps({**kept, "results": results}))
    (home / "reports.json").write_text(json.dumps({name: result.to_dict() for name, result in results.items()}))


def in_this_thread():
    """Spares each job file the start of its cluster."""
    from daskjl.execution.threads import ThreadRunner

    return ThreadRunner(0)


if __name__ == "__main__":
    release = Path.cwd()
    assert Path(daskjl.__file__).is_relative_to(release), daskjl.__file__
    write_all(Path(sys.argv[1]), release / "jobs")
