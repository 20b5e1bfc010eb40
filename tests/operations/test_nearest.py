"""`nearest` against brute force in NumPy, on what the target stores."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
import zarr
from scipy.spatial.distance import cdist

import daskjl
from daskjl import nearest
from daskjl.distortion import recall
from daskjl.distortion.recall import find_nearest
from daskjl.distortion.rows import HeldRows
from daskjl.execution.threads import ThreadRunner

METRICS = ["euclidean", "inner"]


def normal(rows, columns, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, columns), dtype=np.float32)


def brute_force(queries, rows, count, metric):
    queries, rows = np.atleast_2d(queries).astype(np.float64), rows.astype(np.float64)
    # Summed pair by pair, so that equal rows tie exactly.
    values = np.array([(rows * query).sum(axis=1) for query in queries]) if metric == "inner" else cdist(queries, rows)
    order = np.argsort(-values if metric == "inner" else values, axis=1, kind="stable")[:, :count]
    return order, np.take_along_axis(values, order, axis=1)


def assert_exact(found, target, queries, count=10):
    projected = daskjl.Projection.from_store(target).apply(queries)
    rows, values = brute_force(projected, daskjl.open_target(target).values, count, found.metric)
    np.testing.assert_array_equal(found.rows, rows)
    np.testing.assert_allclose(found.distances, values, rtol=1e-10)


KINDS = {
    "normal": lambda x: x,
    "offset": lambda x: x + 300,
    "lengths far apart": lambda x: x * np.logspace(-20, 20, len(x), dtype=np.float32)[::-1, None],
    "copies": lambda x: x[np.arange(len(x)) % 7],
    "tight clusters": lambda x: x[np.arange(len(x)) % 3] + 1e-4 * x,
    "zero rows": lambda x: x * (np.arange(len(x)) % 3 > 0)[:, None],
    "mostly zeros": lambda x: np.where(x > 2.3, np.round(x), 0),
    "float64": lambda x: x.astype(np.float64) * 1e60,
}


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_search_is_that_of_float64(kind, metric, form):
    rows = KINDS[kind](normal(1500, 70))
    queries = np.vstack([rows[::50], KINDS[kind](normal(20, 70, seed=1))])
    held = HeldRows(form(queries)), HeldRows(form(rows))
    found = find_nearest(*held, np.arange(1500), 5, np.full(50, np.inf), 2**26, inner=metric == "inner").found
    expected, values = brute_force(queries, rows, 5, metric)
    distances = (-found["distance"] if metric == "inner" else np.sqrt(found["distance"])).reshape(50, 5)
    np.testing.assert_allclose(distances, values, rtol=1e-12)
    # Where lengths are 16 orders apart, float64's last digit decides.
    if kind != "lengths far apart":
        np.testing.assert_array_equal(found["row"].reshape(50, 5), expected)


def test_copies_that_lose_every_tie_are_not_measured(monkeypatch):
    """Zero rows are nearer to a unit query than most other rows are. Some rows here differ only in the last column."""
    rows, queries, measured = normal(6000, 70) / 8, normal(20, 70, seed=1) / 8, []
    rows[::2], rows[5000::200, -1] = 0, np.linspace(-0.1, 0.1, 5)
    exact = recall.distances
    monkeypatch.setattr(recall, "distances", lambda *given: measured.append(len(given[2])) or exact(*given))
    found = find_nearest(HeldRows(queries), HeldRows(rows), np.arange(6000), 5, np.full(20, np.inf), 2**26).found
    np.testing.assert_array_equal(found["row"].reshape(20, 5), brute_force(queries, rows, 5, "euclidean")[0])
    assert sum(measured) < 20 * 300


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("settings", [{}, {"dtype": "float16"}, {"preprocess": "unit"}])
def test_raw_queries_meet_the_stored_rows(tmp_path, settings, metric):
    target, queries = tmp_path / "t.zarr", normal(30, 100, seed=1)
    daskjl.project(normal(900, 100), target, k=40, **settings)
    found = nearest(target, queries, metric=metric)
    assert_exact(found, target, queries)
    assert found.ids is None


def test_little_memory_changes_nothing(tmp_path):
    """The queries then go in several turns, and the target in many strips."""
    target, rows = tmp_path / "t.zarr", normal(700, 60)[np.arange(1400) % 700]
    daskjl.project(rows, target, k=32)
    np.save(tmp_path / "q.npy", rows[:90])
    found = nearest(target, tmp_path / "q.npy", 3, client=ThreadRunner(2, 600_000))
    assert_exact(found, target, rows[:90], 3)
    assert found.rows[5, :2].tolist() == [5, 705]


def test_any_kind_of_queries(tmp_path):
    import dask.array

    target, rows = tmp_path / "t.zarr", normal(50, 20)
    daskjl.project(rows, target, k=8)
    np.save(tmp_path / "one.npy", rows[3])
    stored = zarr.create_array(tmp_path / "q.zarr", data=rows[3:6])
    for many in (rows[3:6].tolist(), scipy.sparse.csr_array(rows[3:6]), dask.array.from_array(rows[3:6]), stored):
        assert nearest(target, many, 1).rows.tolist() == [[3], [4], [5]]
    for one in (rows[3], rows[3].tolist(), rows[3:4], pd.Series(rows[3]), tmp_path / "one.npy"):
        assert nearest(target, one, 1).rows.tolist() == [[3]]
    assert nearest(target, rows[:0]).rows.shape == (0, 10)
    assert nearest(target, rows[:2], 99).rows.shape == (2, 50)
    assert nearest(daskjl.open_target(target), rows[3], 1).rows.tolist() == [[3]]


def test_names_and_columns_by_name(tmp_path):
    table = pd.DataFrame(normal(40, 12), columns=list("abcdefghijkl")).assign(name=[f"n{row}" for row in range(40)])
    table.to_parquet(tmp_path / "all.parquet")
    table.iloc[[9, 2], ::-1].drop(columns="name").to_parquet(tmp_path / "queries.parquet")
    daskjl.project(tmp_path / "all.parquet", tmp_path / "t.zarr", k=8, ids="name")
    found = nearest(tmp_path / "t.zarr", tmp_path / "queries.parquet", 2)
    assert found.ids[:, 0].tolist() == ["n9", "n2"] and not found.distances[:, 0].any()
    assert json.loads(json.dumps(found.to_dict()))["ids"] == found.ids.tolist()
    assert "row 9 'n9' (0)" in str(found)


def test_the_most_similar_day(tmp_path):
    days = np.arange("2026-01-01", "2026-02-01", dtype="datetime64[D]").astype("datetime64[ns]")
    grid = {"time": days, "y": np.arange(6.0), "x": np.arange(8.0)}
    cube = xarray.DataArray(normal(31, 48).reshape(31, 6, 8), grid, list(grid), "wind")
    daskjl.project(cube, tmp_path / "t.zarr", k=16)
    turned = cube[14, ::-1].T
    turned.to_netcdf(tmp_path / "day.nc")
    zarr.create_array(tmp_path / "bare.zarr", data=cube.values[14])
    one_day = (
        cube[14],
        cube.values[14],
        turned,
        [turned],
        turned.to_dataset(),
        tmp_path / "day.nc",
        tmp_path / "bare.zarr",
    )
    for day in (*one_day, cube[14:16], cube[14:16].T):
        found = nearest(tmp_path / "t.zarr", day, 2)
        assert found.ids[0, 0] == days[14] and found.to_dict()["ids"][0][0] == "2026-01-15"
        assert found.distances[0, 0] == 0


def test_a_gap_among_integers_is_no_value(tmp_path):
    counts = np.arange(60, dtype=np.int16).reshape(5, 3, 4)
    daskjl.project(counts, tmp_path / "t.zarr", k=4)
    counts[3, 1, 1] = -32767
    xarray.DataArray(counts, dims=("time", "y", "x"), name="count").to_netcdf(tmp_path / "q.nc")
    with pytest.raises(daskjl.InputError, match="Query 3 holds NaN"):
        nearest(tmp_path / "t.zarr", tmp_path / "q.nc")


def test_names_in_a_target_that_is_appended_to(tmp_path):
    rows, names = normal(5000, 16), np.array([f"n{row}" for row in range(5000)])
    for batch in np.split(np.arange(5000), 2):
        daskjl.append(rows[batch], tmp_path / "t.zarr", batch=str(batch[0]), ids=list(names[batch]), bits=6)

    def append_meanwhile(stage, done, total):
        if not done:
            daskjl.append(rows[:1], tmp_path / "t.zarr", batch="late", ids=["late"])

    found = nearest(tmp_path / "t.zarr", rows[[4999, 3, 2400]], 3, progress=append_meanwhile)
    assert found.rows[:, 0].tolist() == [4999, 3, 2400] and found.ids.tolist() == names[found.rows].tolist()


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.filterwarnings("ignore:.*rows are NaN in the target")
def test_skipped_rows_are_neither_found_nor_asked_for(tmp_path, metric):
    rows = pd.DataFrame(normal(6, 9), index=list("abcdef"))
    rows.iloc[[1, 4], 3] = np.nan
    daskjl.project(rows, tmp_path / "t.zarr", k=4, non_finite="skip")
    found = nearest(tmp_path / "t.zarr", rows, metric=metric)
    assert np.sort(found.rows).tolist() == [[-1] * 4 if row in (1, 4) else [0, 2, 3, 5] for row in range(6)]
    assert found.to_dict()["distances"][1] == found.to_dict()["ids"][1] == [None] * 4
    assert "skipped" in str(found)


def test_bad_input(tmp_path):
    target, rows = tmp_path / "t.zarr", normal(20, 30)
    daskjl.project(rows, target, k=8)
    daskjl.project(rows, tmp_path / "iso.zarr", method="isometry")
    zarr.create_array(tmp_path / "plain.zarr", data=rows)
    spoilt = rows.copy()
    spoilt[7, 2] = np.nan
    for arguments, message in [
        ((target, spoilt), "Query 7 holds NaN"),
        ((target, rows[:, :8]), "raw rows"),
        ((target, rows[0, :8]), "takes 30"),
        ((target, rows, 0), "neighbours"),
        ((target, rows, 3, "cosine"), "metric"),
        ((tmp_path / "iso.zarr", rows), "isometry"),
        ((tmp_path / "plain.zarr", rows), "not a target"),
        ((tmp_path / "none.zarr", rows), "does not exist"),
    ]:
        with pytest.raises(daskjl.InputError, match=message):
            nearest(*arguments)


def test_a_target_that_is_rewritten_meanwhile(tmp_path):
    target, rows = tmp_path / "t.zarr", normal(20, 30)
    daskjl.project(rows, target, k=8)

    def rewrite(stage, done, total):
        if not done:
            daskjl.project(rows, target, k=8, seed=5, overwrite=True)

    with pytest.raises(daskjl.RunError):
        nearest(target, rows, progress=rewrite)
