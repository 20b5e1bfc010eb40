"""Weights in each of their forms, against the same arithmetic in NumPy."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.spatial
import xarray
import zarr

import daskjl
from daskjl import InputError, Projection
from daskjl.operations.scan import open_reader

RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.poisson(1.0, (20, 24)).astype(np.float32)
GENES = [f"gene{number}" for number in range(24)]
CHOSEN = np.arange(24) % 3 == 0
STEPS = "total=100,log1p"
NORMALISED = np.log1p(COUNTS / COUNTS.sum(axis=1, keepdims=True) * 100)
MATRIX = Projection(24, 8).matrix()

LATITUDES = np.array([-60.0, -20.0, 10.0, 70.0])
AREA = np.cos(np.radians(LATITUDES))
SEA = RANDOM.random((4, 6)) < 0.7
MAPS = RANDOM.standard_normal((20, 4, 6)).astype(np.float32)


def assert_projected(found, rows):
    found = zarr.open_array(found)[...] if not isinstance(found, np.ndarray) else found
    np.testing.assert_allclose(found, rows.reshape(len(rows), -1) @ MATRIX, atol=1e-4)


def cells(form=np.asarray):
    return anndata.AnnData(form(COUNTS), var=pd.DataFrame({"chosen": CHOSEN, "kind": "a"}, GENES))


def maps():
    """Land is NaN, in the values and in the variable `sea`."""
    variables = {"sst": (("time", "lat", "lon"), np.where(SEA, MAPS, np.float32(np.nan)))}
    beside = {"area": ("lat", AREA), "sea": (("lon", "lat"), np.where(SEA, 1.0, np.nan).T)}
    return xarray.Dataset(variables, {"lat": LATITUDES, "lon": np.arange(6.0), **beside})


def stored(data, path):
    if path.suffix == ".zarr":
        data.write_zarr(path) if hasattr(data, "obs") else data.to_zarr(path, consolidated=False)
    elif path.suffix == ".h5ad":
        data.write_h5ad(path)
    elif path.suffix:
        data.to_netcdf(path, format="NETCDF4" if path.suffix == ".nc4" else "NETCDF3_64BIT")
    return path if path.suffix else data


@pytest.mark.filterwarnings("ignore:Consolidated", "ignore:Writing zarr v2")
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("name", ["object", "cells.h5ad", "cells.zarr"])
def test_a_column_of_var_is_applied_after_the_steps(tmp_path, name, form):
    source = stored(cells(form), tmp_path / name)
    daskjl.project(source, tmp_path / "y", k=8, preprocess=STEPS, weights="chosen")
    assert_projected(tmp_path / "y", NORMALISED * CHOSEN)
    values = open_reader(source, None, "error", STEPS, weights="chosen").read(range(20)).values
    assert scipy.sparse.issparse(values) == (form is not np.asarray)
    for bad, message in [("absent", "no column of var"), ("kind", "must be real numbers")]:
        with pytest.raises(InputError, match=message):
            daskjl.project(source, tmp_path / "z", k=8, weights=bad)


@pytest.mark.parametrize("name", ["object", "maps.nc", "maps.nc4", "maps.zarr"])
def test_a_variable_on_the_grid_masks_nan_or_is_broadcast(tmp_path, name):
    source = stored(maps(), tmp_path / name)
    daskjl.project(source, tmp_path / "sea", k=8, weights="sea")
    assert_projected(tmp_path / "sea", MAPS * SEA)
    with pytest.raises(InputError, match="holds NaN"):
        daskjl.project(source, tmp_path / "area", k=8, weights="area")
    with pytest.warns(daskjl.DaskJLWarning, match="NaN"):
        daskjl.project(source, tmp_path / "zero", k=8, weights="area", non_finite="zero")
    assert_projected(tmp_path / "zero", MAPS * SEA * AREA[:, None])


def test_arrays_and_files_go_by_their_labels_or_their_shape(tmp_path):
    source, full = maps().fillna(0), np.broadcast_to(AREA[:, None], (4, 6))
    np.save(file := tmp_path / "area.npy", AREA)
    forms = [AREA, list(AREA), AREA[:, None], full, full.ravel(), file, str(file), source.area[::-1]]
    for number, weights in enumerate(forms):
        daskjl.project(source, tmp_path / str(number), k=8, weights=weights)
        assert_projected(tmp_path / str(number), MAPS * SEA * full)
    daskjl.project(cells(), tmp_path / "series", k=8, weights=pd.Series(CHOSEN, GENES)[::-1])
    assert_projected(tmp_path / "series", COUNTS * CHOSEN)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(5), r"shape \(5,\), but a row"),
        (np.zeros(24), "all 0"),
        (np.full(24, np.nan), "NaN or infinity"),
        (xarray.DataArray(AREA, {"lat": LATITUDES + 1}), "other columns"),
        (xarray.DataArray(np.ones(20), dims="time"), "lie on time"),
        ("absent.npy", "do not exist"),
    ],
)
def test_bad_weights_leave_no_target(tmp_path, weights, message):
    with pytest.raises(InputError, match=message):
        daskjl.project(maps(), tmp_path / "y", k=8, weights=weights)
    assert not (tmp_path / "y").exists()


def test_a_target_replays_its_weights(tmp_path):
    array = zarr.create_array(source := tmp_path / "x", data=COUNTS[:12], chunks=(4, 10))
    daskjl.project(source, target := tmp_path / "y", k=8, preprocess=STEPS, weights=CHOSEN)
    array.append(COUNTS[12:])
    daskjl.project(source, target)
    daskjl.project(COUNTS, tmp_path / "like", like=target)
    projection, expected = Projection.from_store(target), NORMALISED * CHOSEN
    queries = (projection.apply(rows) for rows in (COUNTS, scipy.sparse.csr_array(COUNTS), da.from_array(COUNTS, 7)))
    for found in (target, tmp_path / "like", *map(np.asarray, queries)):
        assert_projected(found, expected)
    before, after = (scipy.spatial.distance.pdist(rows, "sqeuclidean") for rows in (expected, expected @ MATRIX))
    worst = daskjl.verify(source, target).worst
    assert abs(worst.distortion) == pytest.approx(np.abs(after / before - 1).max(), rel=1e-4)
    with pytest.raises(InputError, match="made with other weights"):
        daskjl.project(source, target, weights=~CHOSEN)
