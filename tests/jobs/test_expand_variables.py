"""A value from the environment does its work, and is seen nowhere."""

import json
import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

import daskjl
from daskjl.cli.main import main
from tests.jobs.test_job_files import IN_THIS_THREAD
from tests.operations.stores import assert_projection_of, random_rows, snapshot, stored

SECRET = "hunter2"
JOB = """
expand_variables = true
source = "${VAULT}/x.zarr"
target = "${VAULT}/y.zarr"
report = "${VAULT}/report.json"
last_run = "${VAULT}/last.json"
"""


@pytest.fixture(params=["absolute", "relative"])
def vault(request, tmp_path, monkeypatch):
    monkeypatch.setenv("VAULT", str(tmp_path / SECRET) if request.param == "absolute" else f"./{SECRET}/")
    monkeypatch.setenv("WORD", SECRET)
    stored(tmp_path / SECRET / "x.zarr", random_rows())
    return tmp_path / SECRET


def leaks(folder, *texts):
    files = [file for file in folder.rglob("*") if file.is_file() and SECRET.encode() in file.read_bytes()]
    return files + [text for text in texts if SECRET in text]


def test_two_nights_and_a_look_at_the_status(job, vault, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("METHOD", "gaussian")
    path = job(
        JOB + "eps = 0.5\nmethod = '${METHOD}'\nhtml = 'r.html'\nverify.cache = '${VAULT}/cache'" + IN_THIS_THREAD
    )
    assert main(["run", str(path), "--debug"]) == 0
    report = json.loads((vault / "report.json").read_text())
    assert (report["source"][-15:], report["method"]) == ("${VAULT}/x.zarr", "gaussian")
    assert_projection_of(vault / "y.zarr", random_rows(), report["k"], method="gaussian")
    assert not leaks(tmp_path, *capsys.readouterr())
    assert daskjl.status(vault / "y.zarr").state == "complete"

    before = snapshot(vault / "y.zarr")
    assert daskjl.run(path).verification.verdict == "certified"
    assert snapshot(vault / "y.zarr") == before

    zarr.open_array(vault / "x.zarr").append(np.ones((1, random_rows().shape[1]), np.float32))
    assert daskjl.status(vault / "y.zarr").state == "stale"
    result = daskjl.run(path)
    assert (result.rows, result.rows_reused > 0, result.array.shape[0]) == (301, True, 301)
    assert not leaks(tmp_path, str(result), repr(result), result._repr_html_(), json.dumps(result.to_dict()))


def test_a_saved_copy_of_the_vectors_selects_by_the_value_and_does_not_hold_it(job, vault, tmp_path):
    rows = random_rows()
    corpus = xarray.DataArray(rows.T, dims=("feature", SECRET), name="x")
    corpus.to_netcdf(vault / "x.nc", engine="h5netcdf")
    daskjl.run(job(JOB.replace("x.zarr", "x.nc") + "k = 8\nrow_dimension = '${WORD}'" + IN_THIS_THREAD))
    copy = tmp_path / "copies" / "y.nc"
    copy.parent.mkdir()
    daskjl.open_target(vault / "y.zarr").to_netcdf(copy)
    assert not leaks(copy.parent)
    by_copy = daskjl.verify(vault / "x.nc", xarray.load_dataarray(copy))
    assert by_copy.worst == daskjl.verify(vault / "x.nc", vault / "y.zarr").worst


def test_without_the_variable_the_target_still_knows_its_source_when_it_is_named(job, vault, monkeypatch):
    daskjl.run(job(JOB + "k = 8" + IN_THIS_THREAD))
    monkeypatch.delenv("VAULT")
    assert daskjl.status(vault / "y.zarr", check=True).exit_code == 0  # found beside the target
    (vault / "y.zarr").rename(vault.parent / "y.zarr")
    lost = daskjl.status(vault.parent / "y.zarr", check=True)
    assert (lost.source_state, lost.exit_code, "set the variables in" in str(lost)) == ("unknown", 3, True)
    (vault.parent / "y.zarr").rename(vault / "y.zarr")
    assert daskjl.project(vault / "x.zarr", vault / "y.zarr", k=8).rows_projected == 0


@pytest.mark.parametrize(
    "keys",
    [
        "k = '${WORD}'",
        "k = 5\nmethod = '${WORD}'",
        "like = '${VAULT}/absent'",
        "k = 5\n[cluster]\nmemory = '${WORD}'",
        "k = 5\n[cluster]\naddress = '${WORD}://127.0.0.1:1'",
    ],
)
def test_errors_and_tracebacks_name_the_variable(job, vault, tmp_path, capsys, keys):
    assert main(["run", str(job(JOB + keys)), "--debug"]) == 2
    assert "${" in json.loads((vault / "last.json").read_text())["error"]
    out, err = capsys.readouterr()
    assert "Traceback" in err
    assert not leaks(tmp_path, out, err)


def test_so_do_warnings_and_other_libraries_errors(job, vault):
    def misbehave(*_):
        warnings.warn(f"in {vault}", UserWarning, stacklevel=1)
        raise OSError(f"in {vault}")

    with pytest.warns(UserWarning, match=r"\$\{VAULT\}$"), pytest.raises(daskjl.RunError) as error:
        daskjl.run(job(JOB + "k = 5" + IN_THIS_THREAD), progress=misbehave)
    assert error.match(r"Unexpected OSError: in .*\$\{VAULT\}\.$")
    assert error.value.__suppress_context__


@pytest.mark.parametrize("day", ["2026-12", "2026-12-27", "27"])
def test_names_of_rows_are_data_and_stay(job, tmp_path, monkeypatch, day):
    monkeypatch.setenv("DAY", day)
    names = [f"2026-12-{number}" for number in (27, 28)]
    pd.DataFrame({"v": list(random_rows()[:2]), "name": names}).to_parquet(tmp_path / f"{day}.parquet")
    text = "expand_variables = true\nsource = '${DAY}.parquet'\ntarget = 'y'\nids = 'name'\neps = 0.5\nverify = true"
    report = daskjl.run(job(text + IN_THIS_THREAD)).to_dict()
    assert [report["verification"]["worst"][key] for key in ("i_id", "j_id")] == names
    assert report["source"].endswith("/${DAY}.parquet")


def test_the_name_of_a_batch_is_data_and_stays(job, tmp_path, monkeypatch):
    text = "expand_variables = true\nappend = true\nsource = '${DAY}.npy'\nbatch = '${DAY}'\ntarget = 'y'\nk = 8"
    for day, row in zip(("monday", "tuesday"), random_rows(), strict=False):
        monkeypatch.setenv("DAY", day)
        np.save(tmp_path / day, row[None])
        result = daskjl.run(job(text + IN_THIS_THREAD))
        assert (result.last_batch, result.source.endswith("/${DAY}.npy")) == (day, True)
    monkeypatch.delenv("DAY")
    assert daskjl.status(tmp_path / "y").last_batch == "tuesday"
    assert daskjl.open_target(tmp_path / "y").batch.values.tolist() == ["monday", "tuesday"]


def test_overlapping_jobs_conceal_only_their_own_values_and_leave_nothing_behind(tmp_path, monkeypatch, caplog):
    """The first to begin is the first to end."""
    began, both, first_ended = threading.Event(), threading.Barrier(3, timeout=60), threading.Event()
    hooks, library = (logging.getLogRecordFactory(), warnings.showwarning), logging.getLogger("library")

    def run(name, may_end):
        def once(*_):
            while turns and turns.pop():
                began.set()
                both.wait()
                both.wait()
                assert may_end.wait(60)
                library.warning("%s: %s %s", name, "value-of-A", "value-of-B")

        turns = [True]
        monkeypatch.setenv(name, f"value-of-{name}")
        stored(tmp_path / f"value-of-{name}", random_rows())
        text = f"expand_variables = true\nsource = '${{{name}}}'\ntarget = 'y{name}'\nk = 4" + IN_THIS_THREAD
        (tmp_path / f"{name}.toml").write_text(text)
        daskjl.run(tmp_path / f"{name}.toml", progress=once)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(run, "A", began)
        assert began.wait(60)
        second = pool.submit(run, "B", first_ended)
        both.wait()
        library.warning("neither: value-of-A value-of-B")
        both.wait()
        first.result()
        first_ended.set()
        second.result()
    assert caplog.messages == ["neither: value-of-A value-of-B", "A: ${A} value-of-B", "B: value-of-A ${B}"]
    assert (logging.getLogRecordFactory(), warnings.showwarning) == hooks
    assert not caplog.handler.filters + logging.getLogger("daskjl").filters


def test_unless_asked_for_a_name_stays_as_it_is_with_a_warning(job, tmp_path):
    with pytest.warns(daskjl.DaskJLWarning, match="add expand_variables = true"):
        daskjl.run(job("source = 'données.zarr'\ntarget = '${HOME}'\nk = 32" + IN_THIS_THREAD))
    assert_projection_of(tmp_path / "${HOME}", random_rows())


@pytest.mark.system
def test_a_job_on_an_object_store_with_workers(job, bucket, tmp_path, capfd, monkeypatch):
    values = {"BUCKET": bucket.url[5:], "ENDPOINT": bucket.options["endpoint_url"], "SECRET": bucket.options["secret"]}
    for name, value in values.items():
        monkeypatch.setenv(name, value)
    zarr.create_array(f"{bucket.url}/x", data=random_rows(), storage_options=bucket.options)
    text = """
        expand_variables = true
        source = "s3://${BUCKET}/x"
        target = "s3://${BUCKET}/y"
        eps = 0.5
        html = "r.html"
        last_run = "last.json"
        storage_options = {endpoint_url = "${ENDPOINT}", key = "dummy-key-id", secret = "${SECRET}"}
        verify = {mode = "stream", cache = "s3://${BUCKET}/cache"}
        cluster = {workers = 1}
    """
    assert main(["run", str(job(text)), "--debug"]) == 0
    assert daskjl.status(f"{bucket.url}/y", check=True, storage_options=bucket.options).exit_code == 0
    shown = [(tmp_path / name).read_text() for name in ("r.html", "last.json")]
    assert main(["run", str(job(text.replace("}/x", "}/absent"))), "--debug"]) == 2
    shown += [*capfd.readouterr(), (tmp_path / "last.json").read_text()]
    store = fsspec.filesystem("s3", **bucket.options, use_listings_cache=False)
    stored_files = store.cat(store.find(bucket.url))
    assert any("/cache/" in name for name in stored_files)
    shown += [content.decode("latin-1") for content in stored_files.values()]
    assert [name for name, value in values.items() if any(value in each for each in shown)] == []
