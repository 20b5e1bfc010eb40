"""One matrix as each format's own library writes it. `names` name the rows where the format can."""

import warnings

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.numpy
import scipy.sparse
import xarray as xr


def lists(values):
    return pa.array(list(values), pa.list_(pa.from_numpy_dtype(values.dtype)))


def parquet(path, values, **settings):
    pq.write_table(pa.table({"text": ["t"] * len(values), "vector": lists(values)}), path, **settings)


def wide_parquet(path, values, row_group_size=64):
    pd.DataFrame(values).add_prefix("x").to_parquet(path, row_group_size=row_group_size)


def hdf5(path, values, **settings):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/values", data=values, **settings)


def h5ad(path, values, names=None, compression=None, **slots):
    names = [f"cell{row}" for row in range(values.shape[0])] if names is None else names
    with warnings.catch_warnings(action="ignore"):
        anndata.AnnData(values, obs=pd.DataFrame(index=names), **slots).write_h5ad(path, compression=compression)


def netcdf(path, values, **settings):
    xr.Dataset({"tas": (("time", "cell"), values)}).to_netcdf(path, **settings)


WRITERS = {
    "plain.npy": np.save,
    "zipped.npz": np.savez,
    "lists.parquet": lambda path, values: parquet(path, values, row_group_size=16),
    "wide.parquet": wide_parquet,
    "gzip.h5": lambda path, values: hdf5(path, values, compression="gzip", maxshape=(None, None), chunks=(8, 8)),
    "dense.h5ad": h5ad,
    "csr.h5ad": lambda path, values: h5ad(path, scipy.sparse.csr_matrix(values), compression="gzip"),
    "csc.h5ad": lambda path, values: h5ad(path, scipy.sparse.csc_matrix(values)),
    "three.nc": lambda path, values: netcdf(path, values, format="NETCDF3_64BIT", unlimited_dims=["time"]),
    "four.nc": netcdf,
    "tensors.safetensors": lambda path, values: safetensors.numpy.save_file({"embeddings": values}, path),
}


def write_parts(folder, kind, values, cuts):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"part-{number}.{kind.partition('.')[2]}" for number in range(len(cuts) + 1)]
    for path, part in zip(paths, np.split(values, cuts), strict=True):
        WRITERS[kind](path, part)
    return paths
