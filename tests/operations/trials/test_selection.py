"""`sweep` and `tune` see the rows that `project` would, and print a command that chooses them again."""

import json
import shlex

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray
from scipy.spatial.distance import pdist

import daskjl
from daskjl.cli.main import main

COUNTS = np.random.default_rng(0).poisson(2, size=(40, 600)).astype(np.float64)


def in_a_table(folder):
    vectors = {name: list(values) for name, values in (("other", COUNTS[::-1]), ("counts", COUNTS))}
    pq.write_table(pa.table({"cell": [f"c{row}" for row in range(40)], **vectors}), folder / "x.parquet")
    return folder / "x.parquet", {"column": "counts", "ids": "cell"}, COUNTS


def in_a_cube(folder):
    cube = xarray.DataArray(COUNTS.reshape(40, 20, 30), dims=("member", "y", "x")).transpose("y", "member", "x")
    cube.to_dataset(name="rain").to_zarr(folder / "x.zarr", consolidated=False)
    return folder / "x.zarr", {"row_dimension": "member"}, COUNTS


def in_parts_to_normalise(folder):
    parts = [folder / "b.npy", folder / "a.npy"]
    for part, rows in zip(parts, np.split(COUNTS, 2), strict=True):
        np.save(part, rows)
    return parts, {"preprocess": ["total=100", "log1p"]}, np.log1p(100 * COUNTS / COUNTS.sum(axis=1, keepdims=True))


def worst(rows, k, seed):
    projected = rows @ daskjl.Projection(600, k, seed=seed).matrix()
    return np.abs(pdist(projected, "sqeuclidean") / pdist(rows, "sqeuclidean") - 1).max()


def printed_by(command, capsys):
    assert main([*shlex.split(command)[1:], "--workers", "0", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("make", [in_a_table, in_a_cube, in_parts_to_normalise])
def test_the_chosen_rows_are_measured(make, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source, keywords, rows = make(tmp_path)

    swept = daskjl.sweep(source, [50], trials=1, distortion_only=True, **keywords)
    assert swept.results[0].worst_mean == pytest.approx(worst(rows, 50, 0))
    assert printed_by(swept.command, capsys)["results"] == swept.to_dict()["results"]

    tuned = daskjl.tune(source, 0.5, tries=2, **keywords)
    assert tuned.verification.worst.distortion == pytest.approx(worst(rows, tuned.k, tuned.seed))
    written = printed_by(tuned.command, capsys)["target"]
    assert daskjl.verify(source, written, mode="exact").worst == tuned.verification.worst
