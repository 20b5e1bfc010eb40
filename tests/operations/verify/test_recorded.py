"""What a target records and verify replays: steps, names, columns and precision."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xarray as xr
import zarr
from sklearn.preprocessing import normalize

import daskjl
from benchmarks.verifier_data import draw, gaussian_image
from daskjl import DaskJLWarning, InputError, verify
from tests.operations.verify.reference import Truth, every_mode, stored


@pytest.fixture
def counts():
    return np.random.default_rng(0).poisson(np.geomspace(0.2, 9, 120)[:, None], (120, 300)).astype(np.float32)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_steps_are_replayed_or_given(kind, counts, tmp_path):
    daskjl.project(kind(counts), tmp_path / "y", 0.5, k=200, preprocess="total=100,log1p", seed=5)
    ready, target = np.log1p(100 * normalize(counts.astype(float), "l1")), zarr.open_array(tmp_path / "y")[:]
    replayed = verify(kind(counts), tmp_path / "y")
    given = verify(kind(counts), target, preprocess=["total=1e2", "log1p"])
    labelled = verify(kind(counts), daskjl.open_target(tmp_path / "y"))
    for report in (replayed, given, labelled, verify(ready, tmp_path / "y", preprocess=[])):
        assert report.worst.distortion == pytest.approx(Truth.of(ready, target).worst, rel=1e-5)
    assert replayed.preprocess == given.preprocess == ("total=100", "log1p")
    assert "after total=100, log1p" in str(replayed) and "srht, seed 5, stored as float32" in str(replayed)
    with pytest.warns(DaskJLWarning, match="projected after total=100, log1p, not after unit"):
        verify(kind(counts), tmp_path / "y", preprocess="unit")


def test_the_column_and_ids_are_replayed_where_the_source_has_them(counts, tmp_path):
    names = [f"<{row}>\x1b[2J" for row in range(120)]
    columns = {"other": list(counts[::-1]), "vector": list(counts)}
    pq.write_table(pa.table({**columns, "name": names}), tmp_path / "x.parquet")
    pq.write_table(pa.table(columns), tmp_path / "nameless.parquet")
    pq.write_table(pa.table({"other": columns["other"]}), tmp_path / "other.parquet")
    daskjl.project(tmp_path / "x.parquet", tmp_path / "y", k=64, column="vector", ids="name")
    report = verify(tmp_path / "x.parquet", tmp_path / "y")
    worst = json.loads(json.dumps(report.to_dict()))["worst"]
    assert (worst["i_id"], worst["j_id"]) == (names[worst["i"]], names[worst["j"]])
    assert [entry.id for entry in report.frequent_rows] == [names[entry.row] for entry in report.frequent_rows]
    assert f"{worst['i']} ('<{worst['i']}>\\x1b[2J')" in str(report) and "\x1b" not in str(report)
    for same in (counts, tmp_path / "nameless.parquet"):
        nameless = verify(same, tmp_path / "y").worst
        assert (nameless.i, nameless.ratio, nameless.i_id) == (worst["i"], worst["ratio"], None)
    assert verify(tmp_path / "x.parquet", tmp_path / "y", column="other").worst.distortion > 3
    with pytest.raises(InputError, match='column="vector" is no column'):
        verify(tmp_path / "other.parquet", tmp_path / "y")


def test_the_row_dimension_is_replayed_and_times_name_the_rows(tmp_path):
    days = np.arange("2026-01-01", "2026-01-21", dtype="datetime64[D]")
    cube = xr.DataArray(draw("isotropic", 20, 400).reshape(20, 20, 20), {"time": days}, ("x", "time", "y"))
    daskjl.project(cube, tmp_path / "y", k=64, row_dimension="time")
    worst, rows = verify(cube, tmp_path / "y").worst, cube.transpose("time", ...).values.reshape(20, -1)
    assert worst.distortion == pytest.approx(Truth.of(rows, zarr.open_array(tmp_path / "y")[:]).worst)
    assert (worst.i_id, worst.j_id) == (str(days[worst.i]), str(days[worst.j]))


def test_half_precision_is_measured_as_stored_and_rounding_is_told_from_distortion():
    source = normalize(draw("isotropic", 200, 2000).astype(float))
    source[100:110] = source[:10] + 1e-4 * source[10:20]
    source[110:120] = source[:10] + 0.02 * source[20:30]
    target = gaussian_image(source, 900, 0)
    assert verify(source, target, 0.3).verdict == "certified"
    report = verify(source, target.astype(np.float16), 0.3)
    assert (
        report.violations == report.rounding_violations == Truth.of(source, target.astype("f2")).violations(0.3) == 10
    )
    assert (report.diagnosis, report.dtype) == ("rounding", "float16") and 'dtype="float32"' in str(report)
    few_columns = verify(source[:100], gaussian_image(source, 100, 0)[:100].astype(np.float16), 0.3)
    assert (few_columns.diagnosis, few_columns.rounding_violations) == ("small-k", 0)
    target[110] = target[0] + 1.3 * (target[110] - target[0])
    assert verify(source[np.r_[0:100, 110]], target[np.r_[0:100, 110]].astype("f2"), 0.3).diagnosis == "not-random"


@pytest.mark.parametrize("scale", [3e-8, 1e-12])
def test_values_too_small_for_half_precision_are_rounding(scale):
    source = draw("isotropic", 50, 200) * scale
    report = verify(source, source.astype(np.float16), 0.1)
    assert (report.verdict, report.diagnosis) == ("violated", "rounding")


@every_mode
def test_only_a_proven_bound_is_given_a_confidence(mode, pairs):
    source = draw("isotropic", 300, 100)
    text = str(verify(source, gaussian_image(source, 50, 0), mode=mode, pairs=pairs))
    assert ("no guarantee" in text) == ("extrapolated, not proven" in text) == (mode != "exact")
    assert "confidence" not in text


@pytest.mark.system
def test_rows_read_are_those_of_the_chunks_that_were_decoded(server, tmp_path):
    values = draw("isotropic", 1000, 16)
    stored(server.root / "x.zarr", values, (50, 8))
    for mode, pairs in (("exact", None), ("search", 20_000), ("sample", 5000), ("sample", 30)):
        server.requests.clear()
        options = {"mode": mode, "pairs": pairs, "neighbours": 3 if pairs == 5000 else None}
        report = verify(f"{server.url}/x.zarr", values, storage_options=server.options, **options)
        assert report.source_rows_read == 25 * server.count("GET", "x.zarr/c/") > 0


def test_the_target_may_need_other_options(server, counts):
    stored(server.root / "y.zarr", counts, (50, 300))
    options = {"storage_options": {**server.options, "no_such_option": 1}, "target_storage_options": server.options}
    assert verify(counts, f"{server.url}/y.zarr", 0.1, **options).verdict == "certified"
