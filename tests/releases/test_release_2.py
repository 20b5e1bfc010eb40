"""Both promises, for what came with release 2: folders of files, names, steps, caches and their pickles."""

import json
import pickle

import numpy as np
import pytest
import zarr
from scipy.spatial.distance import pdist

import daskjl
from daskjl.cli.main import main
from tests.releases import cases_2
from tests.releases.cases_2 import CASES, COLUMNS, COUNTS, NAMES, PARTS, ROWS, K, X
from tests.releases.released import assert_holds, missing_keys, unpack


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """All that the release wrote."""
    folder = tmp_path_factory.mktemp("written")
    unpack(2, tmp_path_factory).run(cases_2.__file__, folder)
    return folder


@pytest.fixture(scope="module")
def reports(home):
    return json.loads((home / "reports.json").read_text())


def test_new_results_have_the_released_keys_and_an_exact_one_the_same_answer(home, reports):
    results = {name: result.to_dict() for name, result in cases_2.new_results(home).items()}
    assert {name: missing_keys(now, reports[name]) for name, now in results.items()} == {name: [] for name in results}
    now, released = results["exact"], reports["exact"]
    assert released["violations"] > 0
    for key in ("verdict", "violations", "zero_pairs", "frequent_rows"):
        assert_holds(now[key], released[key])
    for pair, before in zip(now["worst_pairs"], released["worst_pairs"], strict=True):
        assert (pair["i_id"], pair["j_id"]) == (before["i_id"], before["j_id"])
        assert pair["ratio"] == pytest.approx(before["ratio"], rel=1e-6)


def test_a_saved_copy_of_a_target_is_verified_and_queried_as_the_target(home):
    copy, target = home / "copy.nc", home / "netcdf 3/y.zarr"
    assert daskjl.verify(home / "netcdf 3/parts", copy).worst == daskjl.verify(home / "netcdf 3/parts", target).worst
    np.testing.assert_array_equal(daskjl.Projection.from_store(copy).apply(X[:ROWS]), zarr.open_array(target)[:])


def test_pickles_load_and_mean_the_same(home, reports):
    kept = pickle.loads((home / "pickled").read_bytes())
    for projection, applied in kept["appliers"]:
        assert projection.apply(COUNTS).dtype == applied.dtype
        np.testing.assert_array_equal(projection.apply(COUNTS), applied)
    fitted, transformed = kept["fitted"]
    np.testing.assert_array_equal(fitted.transform(COUNTS), transformed)
    for name, result in kept["results"].items():
        assert_holds(result.to_dict(), reports[name])
        assert result.headline() in str(result)
    np.testing.assert_array_equal(kept["results"]["hdf5"].array[:ROWS], np.load(home / "hdf5/written.npy"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CASES)
def test_a_target_opens_whole_reprojects_nothing_and_takes_another_file(home, reports, name):
    case, folder, released = CASES[name], home / name, reports[name]
    target, written = folder / "y.zarr", np.load(folder / "written.npy")
    status = daskjl.status(target)
    assert (status.state, status.rows_done, status.source_state) == ("complete", ROWS, "unchanged")
    np.testing.assert_array_equal(daskjl.open_target(target), written)

    again = case.project(folder).to_dict()
    assert (again["rows_projected"], again["rows_reused"]) == (0, ROWS)
    varying = {"rows_projected", "rows_reused", "seconds", "finished_at", "notes"}
    assert_holds(again, {key: value for key, value in released.items() if key not in varying})

    case.add_part(folder, PARTS)
    assert daskjl.status(target).state == "stale"
    grown, opened = case.project(folder), daskjl.open_target(target)
    np.testing.assert_array_equal(opened[:ROWS], written)
    rows = case.steps(case.values.astype(np.float64))
    matrix = daskjl.Projection(COLUMNS, K, method=released["method"]).matrix()
    np.testing.assert_allclose(opened, rows @ matrix, atol=1e-3)
    if case.ids:
        np.testing.assert_array_equal(opened[case.ids[0]], case.ids[1])
    if report := grown.verification:  # The release's cache may be used or missed, but must not change the answer.
        distortions = abs(pdist(opened.values.astype(np.float64), "sqeuclidean") / pdist(rows, "sqeuclidean") - 1)
        assert report.worst.distortion == pytest.approx(distortions.max(), rel=1e-6)
        assert report.mode != "exact" or report.violations == np.sum(distortions > 0.9)


def test_a_job_with_values_from_the_environment_goes_on(home, reports, monkeypatch):
    monkeypatch.setenv("CORPUS", corpus := cases_2.ENVIRONMENT["CORPUS"])
    folder = home / "job"
    command = ["run", str(folder / "job.toml"), "--workers", "0"]
    assert daskjl.status(folder / "y.zarr").source_state == "unchanged"
    assert missing_keys(daskjl.run(folder / "job.toml", dry_run=True).to_dict(), reports["dry run"]) == []
    assert main(command) == 0
    assert json.loads((folder / "report.json").read_text())["rows_projected"] == 0

    cases_2.as_lists(folder / corpus / "1", X[ROWS:], slice(ROWS, None))
    assert main(command) == 0
    opened = daskjl.open_target(folder / "y.zarr")
    np.testing.assert_allclose(opened, cases_2.unit(X) @ daskjl.Projection(COLUMNS, K).matrix(), atol=1e-5)
    assert list(opened["doc"]) == list(NAMES)
    assert corpus not in (folder / "last-run.json").read_text() + (folder / "y.zarr/zarr.json").read_text()


def test_a_target_whose_rows_are_latitudes_keeps_them_with_a_warning(home, reports):
    maps, target = home / "monthly/maps", home / "monthly/y.zarr"
    written = zarr.open_array(target)[:]
    assert reports["monthly"]["rows"] == 12 * 8
    assert daskjl.status(target).state == "complete"
    with pytest.warns(daskjl.DaskJLWarning, match="time"):
        assert daskjl.project(maps, target, k=4).rows_projected == 0
    np.testing.assert_array_equal(zarr.open_array(target)[:], written)
    assert daskjl.verify(maps, target).rows == 12 * 8
    assert daskjl.project(maps, home / "monthly/anew.zarr", k=4).rows == 12
