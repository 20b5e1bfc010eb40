"""Reading and running job files."""

import json
from dataclasses import fields

import numpy as np
import pytest

import daskjl
from daskjl.cli.main import main
from daskjl.jobs.file import VERIFY_KEYS, read_job
from daskjl.operations.verify.settings import VerifySettings
from tests.operations.stores import assert_projection_of, random_rows, snapshot

PATHS = 'source = "données.zarr"\ntarget = "y.zarr"\n'
IN_THIS_THREAD = "\n[cluster]\nworkers = 0\n"


def test_a_job_projects_verifies_and_reports_from_any_folder(job, tmp_path, capsys):
    body = 'eps = 0.5\nseed = 7\nreport = "out/r.json"\nhtml = "out/r.html"\n[verify]\nmode = "exact"'
    assert main(["run", str(job(PATHS + body + IN_THIS_THREAD)), "--json"]) == 0
    out, err = capsys.readouterr()
    report = json.loads((tmp_path / "out/r.json").read_text())
    assert report == json.loads(out)
    assert report["verification"]["verdict"] == "certified"
    assert "daskjl run" in (tmp_path / "out/r.html").read_text(encoding="utf-8")
    assert all(line[:2] == "20" for line in err.splitlines())
    assert_projection_of(tmp_path / "y.zarr", random_rows(), report["k"], seed=7)


def test_weights_are_a_list_or_a_file_beside_the_job(job, tmp_path):
    weights = np.arange(random_rows().shape[1]) % 3
    np.save(tmp_path / "w.npy", weights)
    for given in ("'w.npy'", weights.tolist()):
        daskjl.run(job(PATHS + f"k = 32\noverwrite = true\nweights = {given}" + IN_THIS_THREAD))
        expected = daskjl.Projection(len(weights), 32).apply(random_rows() * weights.astype(np.float32))
        np.testing.assert_allclose(daskjl.open_target(tmp_path / "y.zarr"), expected, atol=1e-4)
    assert read_job(job(PATHS + "weights = 'highly_variable'")).keywords["weights"] == "highly_variable"


def test_a_job_appends_what_is_new_in_a_spool_that_is_emptied(job, tmp_path):
    (tmp_path / "spool").mkdir()
    path = job("append = true\nsource = 'spool'\ntarget = 'y.zarr'\nk = 32\nreport = 'r.json'" + IN_THIS_THREAD)
    for name, part in zip("ba", np.split(random_rows(), [100]), strict=True):
        np.save(tmp_path / "spool" / name, part)
        assert daskjl.run(path, dry_run=True).rows_to_project == len(part)
        assert main(["run", str(path)]) == 0
        assert json.loads((tmp_path / "r.json").read_text())["rows_projected"] == len(part)
        (tmp_path / "spool" / f"{name}.npy").unlink()
    assert daskjl.run(path).rows_projected == 0
    assert_projection_of(tmp_path / "y.zarr", random_rows())


def test_a_job_that_names_its_batch_may_be_repeated(job):
    text = PATHS + "append = true\nk = 32\nbatch = '{}'" + IN_THIS_THREAD
    assert [daskjl.run(job(text.format(day))).rows for day in ("mon", "mon", "tue")] == [300, 300, 600]


def test_a_violation_exits_1_and_is_reported(job, tmp_path):
    assert main(["run", str(job(PATHS + 'k = 4\neps = 0.1\nreport = "r.json"\n[verify]' + IN_THIS_THREAD))]) == 1
    assert json.loads((tmp_path / "r.json").read_text())["verification"]["verdict"] == "violated"


def test_a_deadline_stops_the_job_and_a_rerun_finishes_it(job, tmp_path):
    path = job(PATHS + "k = 32\ndeadline = 1e-9" + IN_THIS_THREAD)
    with pytest.raises(daskjl.RunError, match="The deadline passed"):
        daskjl.run(path)
    assert daskjl.run(path, deadline="1h").verification is None
    assert_projection_of(tmp_path / "y.zarr", random_rows())


def test_a_report_may_not_lie_in_a_source_under_another_name(job, tmp_path):
    (tmp_path / "link").symlink_to("données.zarr")
    with pytest.raises(daskjl.InputError, match="inside the source"):
        daskjl.run(job(f"source = 'file://{tmp_path}/données.zarr'\ntarget = 'y'\nk = 5\nreport = 'link/r.json'"))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_files_from_any_editor(job, tmp_path, encoding, newline):
    read = read_job(job(f"# réglages\n{PATHS}k = 5".replace("\n", newline), encoding))
    assert read.keywords == {"source": str(tmp_path / "données.zarr"), "target": str(tmp_path / "y.zarr"), "k": 5}


@pytest.mark.parametrize(
    ("text", "match"),
    [
        (PATHS + "epsilon = 0.2", "Did you mean 'eps'"),
        (PATHS + "k = 5\n[verfy]", "Did you mean 'verify'"),
        (PATHS + "k = 5\n[verify]\nmdoe = 'exact'", "Did you mean 'mode'"),
        (PATHS + "k = 5\n[verify]\nmode = 'exactly'", "Did you mean 'exact'"),
        (PATHS + "k = 5\n[cluster]\nkind = 'slrum'", "Did you mean 'slurm'"),
        (PATHS + "[cluster]\nk = 5", "wrong place.*at the top"),
        (PATHS + "eps = = 0.2\nseed = 1", "line 3"),
        (PATHS + "eps = [0.2,", "line 3"),
        (PATHS + "method = \u201csrht\u201d", "curly quotes"),
        (PATHS + "eps =\u00a00.2", "line 3.*no-break"),
        (f"```toml\n{PATHS}```", "Remove the lines with ```"),
        (PATHS + "eps = .2", "line 3.*as in 0.3"),
        (PATHS + "eps = 0,2", "line 3.*as in 0.3"),
        (PATHS + "verify = True", "line 3.*lower case"),
        (PATHS + "verify = true\nmethod = srht", "line 4.*in quotes"),
        (PATHS + "deadline = 90m", "line 3.*in quotes"),
        (PATHS + "eps = '0.2'", "eps must be a number"),
        (PATHS + "batch = 'monday'", "Add append = true"),
        (PATHS + "k = true", "k must be a whole number"),
        (PATHS + "k = 5\noverwrite = 'no'", "true or false"),
        (PATHS + "k = 5\ndeadline = 'soon'", "deadline must be a time"),
        (PATHS + "k = 5\nreport = 'job.toml'", "overwrite the job file"),
        (PATHS + "k = 5\nreport = 'données.zarr/zarr.json'", "inside the source"),
        (PATHS + "k = 5\nhtml = 'données.zarr/r.html'", "inside the source"),
        (PATHS + "like = 'z'\nreport = 'z/r.json'", "inside the target given as like"),
        (PATHS + "k = 5\nreport = 's.json'\n[cluster]\nscheduler_file = 's.json'", "overwrite the scheduler_file"),
        (PATHS + "k = 5\nreport = 'r'\nhtml = 'out/../r'", "html = .* would overwrite the report"),
        ("source = 'p/*'\ntarget = 'y'\nk = 5\nreport = 'p/r.json'", "overwrite the source"),
        ("source = 'données.zarr'\ntarget = 'r.json/y'\nk = 5\nreport = 'r.json'", "overwrite the target"),
        (PATHS + "k = 1.000", "1.000 is ambiguous. Write 1 or 1000"),
        (PATHS + "k = 5\nseed = 9007199254740993.0", "seed must be a whole number"),
        (PATHS + "k = 5\ndeadline = '1h30'", "deadline is ambiguous"),
        (PATHS + "k = 5\n[cluster]\nworker_wait = '1:30'", "worker_wait is ambiguous"),
        (PATHS + "k = 5\n[cluster]\nkind = 'slurm'\nwalltime = '1:30'", "walltime is ambiguous"),
        (PATHS + "k = 5\nreport = 'y.zarr/r.json'", "inside the target"),
        (PATHS + "k = 5\nlast_run = 'job.toml'", "overwrite the job file"),
        (PATHS + "k = 5\nlast_run = 'données.zarr/r.json'", "inside the source"),
        (PATHS + "k = 5\nlast_run = 'r.json'\nreport = 'r.json'", "overwrite the report"),
        ("source = ['a', 'b']\ntarget = 'y'\nk = 5\nreport = 'b/r.json'", "inside the source"),
        ("source = []\ntarget = 'y'\nk = 5", "source is empty"),
        ("source = ['a', 1]\ntarget = 'y'\nk = 5", "source must be a path in quotes, or a list"),
        ("k = 5", "'source' is missing"),
    ],
)
def test_a_bad_job_is_refused_before_any_work(job, tmp_path, text, match):
    path = job(text)
    before = snapshot(tmp_path)
    with pytest.raises(daskjl.InputError, match=match):
        daskjl.run(path)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(("source", "order"), [("'parts/*.npy'", 1), ("['parts/10.npy', 'parts/2.npy']", -1)])
def test_patterns_and_lists_start_at_the_job_files_folder_whatever_its_name(tmp_path, source, order):
    folder, parts = tmp_path / "night[1]*", np.split(random_rows(), [100])
    (folder / "parts").mkdir(parents=True)
    for name, part in zip(("2", "10"), parts, strict=True):
        np.save(folder / "parts" / name, part)
    (folder / "job.toml").write_text(f"source = {source}\ntarget = 'y'\nk = 32{IN_THIS_THREAD}")
    daskjl.run(folder / "job.toml")
    assert_projection_of(folder / "y", np.concatenate(parts[::order]))


def test_a_backslash_that_toml_takes_for_an_escape_is_pointed_out(job):
    with pytest.warns(daskjl.DaskJLWarning, match="target = .*put the path in single quotes"):
        read_job(job('source = "x"\ntarget = "out\\new.zarr"'))


def test_the_keys_under_verify_are_those_that_project_passes_on():
    assert VERIFY_KEYS.keys() == {"html", *(field.name for field in fields(VerifySettings))}
