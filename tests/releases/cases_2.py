"""The kinds of target that came with release 2. Run as a program, under that release, it writes them all to a folder.

It uses released names only, so it is also a program written against the release.
"""

import json
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr

import daskjl

PART, PARTS, COLUMNS, K = 60, 3, 96, 32
ROWS = PART * PARTS
X = np.random.default_rng(0).standard_normal((ROWS + PART, COLUMNS)).astype(np.float32)
COUNTS = np.random.default_rng(1).poisson(1, X.shape).astype(np.float32)
NAMES = np.array([f"row-{row}" for row in range(len(X))], object)
DAYS = np.datetime64("2020-01-01", "ns") + np.arange(len(X)) * np.timedelta64(1, "D")
GRID = {"lat": np.linspace(-70, 70, 8), "lon": np.arange(12) * 30.0}


def as_lists(path, values, rows):
    import pandas as pd

    frame = pd.DataFrame({"doc": NAMES[rows], "embedding": list(values), "other": list(-values)})
    frame.to_parquet(f"{path}.parquet")


def as_wide_table(path, values, rows):
    import pandas as pd

    pd.DataFrame(values, columns=[f"f{column}" for column in range(COLUMNS)]).to_parquet(f"{path}.parquet")


def as_h5ad(path, values, rows):
    import anndata
    import scipy.sparse

    cells = anndata.AnnData(scipy.sparse.csr_matrix(values))
    cells.obs_names, cells.var_names = NAMES[rows], [f"gene-{column}" for column in range(COLUMNS)]
    cells.write_h5ad(f"{path}.h5ad")


def netcdf_writer(file_format, dimensions=("time", "lat", "lon")):
    def write(path, values, rows):
        import xarray

        maps = xarray.DataArray(values.reshape(-1, 8, 12), {"time": DAYS[rows], **GRID}, ("time", "lat", "lon"))
        maps.assign_attrs(units="K").transpose(*dimensions).to_dataset(name="tas").to_netcdf(
            f"{path}.nc", format=file_format
        )

    return write


def as_hdf5(path, values, rows):
    import h5py

    with h5py.File(f"{path}.h5", "w") as file:
        file.create_dataset("train", data=values, chunks=(20, COLUMNS), compression="gzip")


def as_safetensors(path, values, rows):
    from safetensors.numpy import save_file

    save_file({"weight": values}, f"{path}.safetensors")


def as_npy(path, values, rows):
    np.save(f"{path}.npy", values)


def unit(values):
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def log_counts(values):
    return np.log1p(100 * values / values.sum(axis=1, keepdims=True))


class Case(NamedTuple):
    write: Callable
    keywords: dict
    ids: tuple[str, np.ndarray] | None = None
    values: np.ndarray = X
    steps: Callable = np.asarray
    """The keywords' `preprocess`, in NumPy."""

    def add_part(self, folder, number):
        rows = slice(number * PART, (number + 1) * PART)
        (folder / "parts").mkdir(parents=True, exist_ok=True)
        self.write(folder / "parts" / f"part-{number}", self.values[rows], rows)

    def project(self, folder):
        keywords = {"k": K, **self.keywords}
        if "verify" in keywords:
            keywords["verify"] = {**keywords["verify"], "cache": folder / "cache"}
        return daskjl.project(folder / "parts", folder / "y.zarr", **keywords)


EMBEDDINGS = {"column": "embedding", "ids": "doc"}
CASES = {
    "parquet with ids": Case(as_lists, EMBEDDINGS, ("doc", NAMES)),
    "rotation, unit and float16": Case(
        as_lists, {**EMBEDDINGS, "method": "rotation", "preprocess": "unit", "dtype": "float16"}, steps=unit
    ),
    "wide parquet": Case(as_wide_table, {"checksum": True}),
    "h5ad with steps": Case(as_h5ad, {"preprocess": "total=100,log1p"}, ("obs_names", NAMES), COUNTS, log_counts),
    "netcdf 3": Case(netcdf_writer("NETCDF3_64BIT"), {}, ("time", DAYS)),
    "netcdf 4": Case(netcdf_writer("NETCDF4", ("lat", "time", "lon")), {"row_dimension": "time"}, ("time", DAYS)),
    "hdf5": Case(as_hdf5, {}),
    "safetensors": Case(as_safetensors, {}),
    "exact cache": Case(as_npy, {"eps": 0.9, "verify": {"mode": "exact", "neighbours": 5}}),
    "stream cache": Case(as_npy, {"eps": 0.9, "verify": {"mode": "stream"}}),
}
JOB = f"""
expand_variables = true
source = "${{CORPUS}}/*.parquet"
target = "y.zarr"
k = {K}
column = "embedding"
ids = "doc"
preprocess = ["unit"]
report = "report.json"
last_run = "last-run.json"

[verify]
cache = "cache"
"""
ENVIRONMENT = {"CORPUS": "embedding-parts"}


def monthly_maps(folder):
    """Files of one map each, whose time is a scalar. The release took each latitude for a row."""
    import xarray

    folder.mkdir(parents=True)
    for month in range(12):
        time = np.datetime64(f"2020-{month + 1:02}", "ns")
        one = xarray.DataArray(X[month].reshape(8, 12), {"time": time, **GRID}, ("lat", "lon"))
        one.to_dataset(name="tas").to_netcdf(folder / f"{month}.nc")
    return folder


def new_results(home):
    """A result of each kind, from keywords that came with the release."""
    parts, target = home / "parquet with ids/parts", home / "parquet with ids/y.zarr"
    return {
        "plan": daskjl.plan(parts, k=K, column="embedding", mode="stream"),
        "status": daskjl.status(home / "stream cache/y.zarr"),
        **{mode: daskjl.verify(parts, target, eps=0.5, mode=mode) for mode in ("exact", "stream", "search", "sample")},
        "recall": daskjl.verify(parts, target, neighbours=5),
        "sweep": daskjl.sweep(X, [K], methods=["rotation", "pca", "truncate"], trials=1, preprocess="unit"),
        "tune": daskjl.tune(X, 0.7, method="rotation", preprocess="unit", tries=2),
    }


def write_all(home):
    from daskjl.execution.threads import ThreadRunner
    from daskjl.sklearn import JLProjection

    results = {}
    for name, case in CASES.items():
        for number in range(PARTS):
            case.add_part(home / name, number)
        results[name] = case.project(home / name)
        np.save(home / name / "written.npy", zarr.open_array(home / name / "y.zarr")[:])
    results |= new_results(home)
    results["monthly"] = daskjl.project(monthly_maps(home / "monthly/maps"), home / "monthly/y.zarr", k=4)
    daskjl.open_target(home / "netcdf 3/y.zarr").to_netcdf(home / "copy.nc")

    os.environ.update(ENVIRONMENT)
    (parts := home / "job" / ENVIRONMENT["CORPUS"]).mkdir(parents=True)
    as_lists(parts / "0", X[:ROWS], slice(ROWS))
    (home / "job/job.toml").write_text(JOB)
    results["dry run"] = daskjl.run(home / "job/job.toml", dry_run=True)
    results["job"] = daskjl.run(home / "job/job.toml", client=ThreadRunner(0))

    appliers = [
        daskjl.Projection(COLUMNS, K, method="rotation", seed=2**63 + 5, preprocess="total=100,log1p"),
        *(daskjl.Projection.from_store(home / name / "y.zarr") for name in CASES),
    ]
    fitted = JLProjection(K, method="rotation", random_state=3).fit(COUNTS)
    kept = {"appliers": [(each, each.apply(COUNTS)) for each in appliers], "fitted": (fitted, fitted.transform(COUNTS))}
    (home / "pickled").write_bytes(pickle.dumps({**kept, "results": results}))
    (home / "reports.json").write_text(json.dumps({name: result.to_dict() for name, result in results.items()}))


if __name__ == "__main__":
    assert Path(daskjl.__file__).is_relative_to(Path.cwd()), daskjl.__file__
    write_all(Path(sys.argv[1]))
