"""A table's column, the rows' names and a cube's row dimension are recorded, and replayed by later runs."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray

import daskjl
from tests.operations.stores import assert_projection_of, random_rows, record_in

X = random_rows(90, 64)


def write_part(path, rows, prefix="doc"):
    columns = {"a": list(X[rows]), "b": list(-X[rows]), "name": [f"{prefix}-{row}" for row in rows]}
    pq.write_table(pa.table(columns), path)
    return path


@pytest.mark.parametrize("as_list", [False, True])
def test_a_column_and_its_ids(tmp_path, as_list):
    (folder := tmp_path / "parts").mkdir()
    parts, target = [write_part(folder / f"{n}.parquet", range(30 * n, 30 * n + 30)) for n in (0, 1)], tmp_path / "y"
    source = parts if as_list else folder
    assert daskjl.plan(source, k=32, column="b").d == 64
    daskjl.project(source, target, k=32, column="b", ids="name")
    assert daskjl.status(target, check=True).exit_code == 0
    parts.append(write_part(folder / "2.parquet", range(60, 90)))
    assert daskjl.status(target).state == ("complete" if as_list else "stale")
    with pytest.raises(daskjl.InputError, match="column b, not a"):
        daskjl.project(source, target, k=32, column="a")
    daskjl.project(source, target, k=32)
    assert_projection_of(target, -X)
    assert daskjl.open_target(target)["name"].values[-1] == "doc-89"
    for number, alike in enumerate([source, -X]):
        daskjl.project(alike, tmp_path / f"like-{number}", like=target)
        assert_projection_of(tmp_path / f"like-{number}", -X)
    assert daskjl.open_target(tmp_path / "like-0")["name"].values[-1] == "doc-89"
    assert daskjl.project(-X, target, relocate=True).rows_projected == 0


def test_a_stored_verification_takes_the_rows_present_names(tmp_path):
    for prefix in ("old", "new"):
        source = write_part(tmp_path / "x.parquet", range(90), prefix)
        result = daskjl.project(source, tmp_path / "y", k=32, column="a", ids="name", verify=True, checksum=True)
        assert result.verification.worst.i_id == f"{prefix}-{result.verification.worst.i}"
    assert result.rows_projected == 0


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_a_row_dimension(tmp_path):
    cube, source, target = X[:64].reshape(64, 8, 8), tmp_path / "x.zarr", tmp_path / "y"
    xarray.Dataset({"t": (("lat", "lon", "time"), cube.transpose(1, 2, 0))}).to_zarr(source)
    daskjl.project(source, target, k=32, row_dimension="time")
    assert (record_in(target)["format"], daskjl.status(target, check=True).exit_code) == (2, 0)
    assert daskjl.project(source, target, k=32).rows_projected == 0
    np.testing.assert_array_equal(daskjl.Projection.from_store(target).apply(cube[5]), daskjl.open_target(target)[5])
    assert_projection_of(target, X[:64])
    with pytest.raises(daskjl.InputError, match="row_dimension time, not lat"):
        daskjl.project(source, target, k=32, row_dimension="lat")
