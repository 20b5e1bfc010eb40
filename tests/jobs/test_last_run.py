"""`last_run`, and the dry run that writes nothing."""

import json
import signal
from contextlib import closing
from datetime import datetime

import pytest

import daskjl
from daskjl.cli.main import main
from tests.execution.corpus import Corpus
from tests.execution.processes import Lab
from tests.jobs.test_job_files import IN_THIS_THREAD, PATHS
from tests.operations.stores import snapshot

LAST_RUN = 'last_run = "logs/last.json"\n'


def last_run(folder):
    record = json.loads((folder / "logs/last.json").read_text())
    assert record.keys() == {"exit_code", "error", "started_at", "finished_at", "version", "result"}
    assert datetime.fromisoformat(record["started_at"]) <= datetime.fromisoformat(record["finished_at"])
    assert record["version"] == daskjl.__version__
    assert [file.name for file in (folder / "logs").iterdir()] == ["last.json"]
    return record


@pytest.mark.parametrize(("keys", "code"), [("eps = 0.5", 0), ("k = 4\neps = 0.1", 1)])
def test_a_run_that_ends_leaves_its_result(job, tmp_path, capsys, keys, code):
    assert main(["run", str(job(f"{LAST_RUN}{PATHS}{keys}\n[verify]{IN_THIS_THREAD}")), "--json"]) == code
    record = last_run(tmp_path)
    assert (record["exit_code"], record["error"], record["result"]) == (code, None, json.loads(capsys.readouterr().out))


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        (LAST_RUN + "source = 'gone'\ntarget = 'y'\nk = 5", 2, "gone does not exist"),
        (LAST_RUN + PATHS + "k = 5\ndeadline = 1e-9", 3, "The deadline passed"),
        (LAST_RUN + PATHS + "epsilon = 0.5", 2, "Did you mean 'eps'"),
        (LAST_RUN + PATHS + "k = 1.000", 2, "1.000 is ambiguous"),
        (LAST_RUN + PATHS + "k = 5\nreport = 'job.toml'", 2, "would overwrite the job file"),
        (LAST_RUN, 2, "'source' is missing"),
        ("source = 'unclosed\n" + LAST_RUN, 2, "Not valid TOML"),
        (PATHS + "k = 5\n[verify]\n" + LAST_RUN, 2, "wrong place"),
        (LAST_RUN + "expand_variables = true\nsource = '${DASKJL_UNSET}'", 2, "DASKJL_UNSET is not set"),
    ],
)
def test_a_failure_replaces_last_weeks_success(job, tmp_path, capsys, text, code, words):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/last.json").write_text('{"exit_code": 0}')
    assert main(["run", str(job(text + IN_THIS_THREAD))]) == code
    record = last_run(tmp_path)
    assert (record["exit_code"], record["result"]) == (code, None)
    assert words in record["error"]
    assert record["error"] in capsys.readouterr().err


@pytest.mark.parametrize(("raised", "code", "words"), [(KeyboardInterrupt, 130, "SIGINT"), (KeyError, 3, "KeyError")])
def test_from_python_any_exception_is_recorded_and_comes_through(job, tmp_path, raised, code, words):
    def fail(*_):
        raise raised

    with pytest.raises(raised):
        daskjl.run(job(f"{LAST_RUN}{PATHS}k = 5{IN_THIS_THREAD}"), progress=fail)
    record = last_run(tmp_path)
    assert (record["exit_code"], words in record["error"]) == (code, True)


def test_a_broken_file_still_spares_its_source(job, tmp_path, caplog):
    path = job(PATHS + "last_run = 'données.zarr/r.json'\nk = = 5")
    before = snapshot(tmp_path)
    with pytest.raises(daskjl.InputError, match="Not valid TOML"):
        daskjl.run(path)
    assert snapshot(tmp_path) == before
    assert "last_run was not written" in caplog.text


@pytest.mark.system
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP], ids=lambda number: number.name)
def test_a_signal_is_recorded(tmp_path, number):
    corpus = Corpus(tmp_path)
    job = corpus.job("workers = 1" if number == signal.SIGTERM else "workers = 0")
    job.write_text(LAST_RUN + job.read_text())
    with closing(Lab(tmp_path)) as lab:
        lab.gate.close(corpus.chunk(20))
        run = lab.start("env", "--default-signal", "daskjl", "run", job)
        lab.gate.holds(run)
        run.signal_group(number)
        lab.gate.open()
        run.ends_with(128 + number)
    record = last_run(job.parent)
    assert (record["exit_code"], record["error"], record["result"]) == (
        128 + number,
        f"Stopped by {number.name}.",
        None,
    )


def test_a_dry_run_says_what_a_run_would_do_and_writes_nothing(job, tmp_path, capsys):
    cluster = "\n[cluster]\nscheduler_file = 'absent.json'"
    path = job(f"{LAST_RUN}{PATHS}eps = 0.5\nreport = 'out/r.json'\nhtml = 'out/r.html'{cluster}")
    before = snapshot(tmp_path), sorted(tmp_path.rglob("*"))
    assert main(["run", str(path), "--dry-run", "--json"]) == 0
    preview = json.loads(capsys.readouterr().out)
    assert (snapshot(tmp_path), sorted(tmp_path.rglob("*"))) == before

    assert main(["run", str(path), "--workers", "0"]) == 0
    done = last_run(tmp_path)["result"]
    assert (preview["k"], preview["rows_to_project"]) == (done["k"], 300)
    before = snapshot(tmp_path)
    assert daskjl.run(path, dry_run=True).rows_to_project == 0
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("source = 'gone'\ntarget = 'y'\nk = 5", "gone does not exist"),
        ("source = 'données.zarr'\ntarget = 'job.toml'\nk = 5", "job.toml"),
        (PATHS + "k = 5\n[verify]\nmode = 'exactly'", "Did you mean 'exact'"),
        (PATHS + "k = 5\nreport = 'y.zarr/r.json'", "inside the target"),
    ],
)
def test_a_dry_run_refuses_what_a_run_would(job, tmp_path, capsys, text, words):
    path = job(LAST_RUN + text)
    before = snapshot(tmp_path)
    assert main(["run", str(path), "--dry-run"]) == 2
    assert words in capsys.readouterr().err
    assert snapshot(tmp_path) == before
