"""The commands, their output and their exit codes."""

import asyncio
import inspect
import json
import os
import pty
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import zarr

import daskjl
from daskjl.api.declarations import keywords_of
from daskjl.cli.main import main
from daskjl.cli.parser import COMMANDS, POSITIONAL, build_parser, storage_option
from daskjl.spelling import flag
from daskjl.transforms import registry
from tests.operations.stores import assert_projection_of, random_rows, stored, values_of

DASKJL = [sys.executable, "-m", "daskjl"]


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in a folder with the source `x`."""
    monkeypatch.chdir(tmp_path)
    stored(tmp_path / "x", random_rows())

    def call(line, *more):
        arguments = [*line.split(), *more]
        try:
            code = main(arguments + ["--workers", "0"] * (arguments[0] != "status"))
        except SystemExit as exit:
            code = exit.code
        return code, *capsys.readouterr()

    return call


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_project_and_verify_on_the_embedded_cluster(tmp_path):
    stored(tmp_path / "x y é", random_rows())
    command = [*DASKJL, "project", "x y é/", "y", "--eps", "0.5", "--verify", "--json", "--workers", "2"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    result = strict_json(done.stdout)
    keys = "rows d k method seed dtype rows_projected rows_reused missing_chunks seconds verification"
    assert result.keys() >= set(keys.split())
    assert result["verification"]["verdict"] == "certified"
    assert_projection_of(tmp_path / "y", random_rows(), result["k"])
    assert "300 of 300 rows" in done.stderr
    assert "GB/s" in done.stderr
    assert "\x1b" not in done.stderr


def test_a_terminal_gets_a_bar(tmp_path):
    stored(tmp_path / "x", random_rows())
    screen, terminal = pty.openpty()
    command = [*DASKJL, "project", "x", "y", "--k", "8", "--workers", "0"]
    subprocess.run(command, cwd=tmp_path, stderr=terminal, env={**os.environ, "TERM": "xterm"}, check=True)
    shown = os.read(screen, 1 << 16).decode()
    os.close(screen)
    os.close(terminal)
    assert "\x1b[" in shown
    assert "300 of 300 rows" in shown


def test_json_equals_to_dict(call):
    call("project x y --eps 0.5")
    assert strict_json(call("verify x y --json")[1]) == daskjl.verify("x", "y").to_dict()
    assert strict_json(call("status y --json")[1]) == daskjl.status("y").to_dict()
    plan = strict_json(call("plan --rows 1e6 --columns 100000 --eps 0.1 --json")[1])
    assert plan.keys() == daskjl.plan("x", k=5).to_dict().keys()
    assert plan["k"] == 12184


@pytest.mark.parametrize("spoil", [np.zeros_like, lambda y: 2 * y, lambda y: y[::-1]])
def test_a_wrong_target_is_violated_with_exit_code_1(call, tmp_path, spoil):
    scaled = random_rows() * np.linspace(1, 5, 300, dtype=np.float32)[:, None]
    stored(tmp_path / "scaled", scaled)
    assert call("project scaled y --eps 0.5 --verify")[0] == 0
    stored(tmp_path / "bad", spoil(values_of("y")))
    code, out, _ = call("verify scaled bad --eps 0.5 --json")
    assert (code, strict_json(out)["verdict"]) == (1, "violated")


def test_status_exits_0_even_with_a_stored_violation(call):
    assert call("project x y --k 4 --eps 0.1 --attempts 2")[0] == 1
    code, out, _ = call("status y")
    assert (code, "violated" in out) == (0, True)
    assert call("status y --check")[0] == call("status y --check --json")[0] == 1


def test_status_check_exits_0_only_for_a_current_target(call, tmp_path):
    call("project x y --k 8")
    assert call("status y --check")[0] == 0
    zarr.open_array("x").append(random_rows()[:1])
    assert (call("status y --check")[0], call("status y")[0]) == (3, 0)
    call("project x y --k 8")
    (tmp_path / "x").rename(tmp_path / "elsewhere")
    code, out, _ = call("status y --check")
    assert (code, "its source is gone" in out) == (3, True)


def test_append_takes_each_file_once_however_the_shell_names_it(call, tmp_path):
    (tmp_path / "spool").mkdir()
    for name, part in zip("cab", np.split(random_rows(), [100, 250]), strict=True):
        np.save(f"spool/{name}", part)
        files = sorted(map(str, (tmp_path / "spool").iterdir()))
        code, out, _ = call("append --k 32 --json", *files, "y")
        assert (code, strict_json(out)["rows_projected"]) == (0, len(part))
    assert strict_json(call("append spool y --json")[1])["rows_projected"] == 0
    assert_projection_of("y", random_rows())


def test_nearest_takes_several_files_of_queries(call):
    np.save("a", random_rows()[[7, 42]] + 0.01)
    np.save("b", random_rows()[[3]])
    call("project x y --k 64")
    code, out, _ = call("nearest y a.npy b.npy --neighbours 2 --json")
    assert (code, [line[0] for line in strict_json(out)["rows"]]) == (0, [7, 42, 3])
    assert strict_json(out) == daskjl.nearest("y", ["a.npy", "b.npy"], 2).to_dict()


def test_sweep_and_tune(call):
    code, out, _ = call("sweep x --dims 50,10 --trials 2 --eps 0.3 --json")
    assert (code, sorted(result["k"] for result in strict_json(out)["results"])) == (0, [10, 50])
    code, out, _ = call("tune x --eps 0.5 --tries 4 --json")
    assert (code, strict_json(out)["verification"]["verdict"]) == (0, "certified")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("project absent y --eps 0.5", "absent does not exist"),
        ("project x y --eps 1.5", "between 0 and 1"),
        ("project x y --eps 0.05", "smallest eps"),
        ("project x x --k 5 --overwrite", "is the source"),
        ("project x y --k five", "not a whole number"),
        ("project x y --k 1.000", "Write 1 or 1000"),
        ("project x y --k 1e999999999", "not a whole number"),
        ("project x y --k nan", "not a whole number"),
        ("project x y --k 5 --worker-wait 1h30", "ambiguous"),
        ("project x y --k 5 --memory lots", "such as 4GB"),
        ("project x y --k 5 --scheduler tcp://127.0.0.1:1", "--workers is for a local or slurm cluster"),
        ("project x y --k 5 --storage-option hunter2", "KEY=VALUE"),
        ("project x y --k 5 --overwite", "no flag --overwite. Did you mean --overwrite?"),
        ("project x y --k 5 --storage-options key=hunter2", "Did you mean --storage-option?"),
        ("project x y --k 5 --mode exakt", "Did you mean 'exact'?"),
        ("project x y --k 5 --html y", "--html y would overwrite the target"),
        ("project x y --k 5 --html x/page.html", "inside the source"),
        ("verify x absent", "absent does not exist"),
        ("status x", "not a target"),
        ("plan --eps 0.1", "--rows"),
        ("run absent.toml", "absent.toml: No such file"),
    ],
)
def test_bad_input_exits_2_without_a_traceback(call, tmp_path, line, words):
    code, out, err = call(line, "--json")
    assert (code, out) == (2, "")
    assert words in err
    assert "Traceback" not in err
    assert "hunter2" not in err
    assert [path.name for path in tmp_path.iterdir()] == ["x"]


def test_flags_may_stand_anywhere_among_the_paths(call):
    assert call("project --seed 1 x --k 8 y")[0] == call("plan --k 8 x")[0] == 0


def test_several_paths_are_one_source(call):
    for name, part in zip("ba", np.split(random_rows(), [100]), strict=True):
        np.save(name, part)
    assert call("project b.npy a.npy y --k 32")[0] == 0
    assert strict_json(call("verify b.npy a.npy y --json")[1])["rows"] == 300
    assert_projection_of("y", random_rows())


def test_steps_add_up_over_several_flags(call):
    out = call("project x y --k 8 --json --preprocess unit,log1p --preprocess", " unit")[1]
    assert strict_json(out)["preprocess"] == ["unit", "log1p", "unit"]


def test_a_forgotten_target_does_not_cost_the_last_source(call, tmp_path):
    for name in "yz":
        stored(tmp_path / name, random_rows())
    code, _, err = call("project x y z --k 8 --overwrite")
    assert (code, "may be one of the sources" in err) == (2, True)
    np.testing.assert_array_equal(values_of("z"), random_rows())


@pytest.mark.parametrize("fault", [KeyError, asyncio.CancelledError, SystemExit])
def test_a_crash_is_taken_neither_for_a_violation_nor_for_success(call, monkeypatch, fault):
    def crash(_):
        raise fault

    monkeypatch.setattr("daskjl.operations.result.Result.__str__", crash)
    code, out, err = call("plan x --k 5")
    assert (code, out, f"Unexpected {fault.__name__}" in err) == (3, "", True)


def test_debug_adds_the_traceback(call):
    assert "Traceback" in call("project absent y --k 5 --debug")[2]


def test_warnings_go_to_standard_error_even_when_quiet(call):
    code, out, err = call("project x y --k 800 --quiet --json")
    assert (code, strict_json(out)["k"]) == (0, 800)
    assert err.startswith("warning: k = 800")
    assert err.count("\n") == 1


def test_control_characters_in_a_path_stay_text(call):
    code, out, err = call("project x", "y\x1b[31m", "--k", "5")
    assert (code, "\x1b" in out + err, "y\\x1b[31m" in out) == (0, False, True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("anon=True", True),
        ("retries=3", 3),
        ("key=123", "123"),
        ("account_key=12e4", "12e4"),
        ("a=b=c", "b=c"),
        ('a={"b": 1}', {"b": 1}),
    ],
)
def test_storage_options_get_their_types(text, expected):
    assert storage_option(text)[1] == expected


@pytest.mark.parametrize("command", COMMANDS)
def test_every_keyword_is_a_flag_with_help(call, command):
    code, out, _ = call(f"{command} --help")
    for name in inspect.signature(COMMANDS[command]).parameters.keys() - {"client", "progress", "projection"}:
        keyword = keywords_of(COMMANDS[command])[name]
        assert len(keyword.summary.split()) > 2, f"{name} has no entry in the docstring"
        assert (POSITIONAL.get(name) or flag(name)) in out
        summary = keywords_of(daskjl.project)[name].summary if keyword.summary.startswith("As for") else keyword.summary
        assert "".join(summary.replace("`", "").split()) in "".join(out.split())
    assert code == 0


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_ends_with_examples_that_run(call, tmp_path, monkeypatch, command):
    monkeypatch.setattr("daskjl.jobs.demo.MOST_DOCUMENTS", 100)
    rows = np.random.default_rng(0).standard_normal((60, 1500), np.float32)
    np.save("data.npy", rows[:50])
    np.save("new.npy", rows[50:])
    (tmp_path / "parts").mkdir()
    pd.DataFrame({"vector": list(rows), "id": range(60)}).to_parquet("parts/0.parquet")
    (tmp_path / "labels.csv").write_text("label\n" + "yes\nno\n" * 25)
    (tmp_path / "job.toml").write_text("source = 'data.npy'\ntarget = 'small.zarr'\neps = 0.3")
    if command != "project":
        call("project data.npy small.zarr --eps 0.3")
    text = call(f"{command} --help")[1]
    lines = re.findall(r"^  daskjl (.*)", text.partition("\nexamples:\n")[2], re.MULTILINE)
    assert text.endswith(f"{lines[-1]}\n")
    assert re.findall(r"(\w+) may be:", text) == re.findall("SOURCE|QUERIES", text.partition("\n")[0])
    for line in lines:
        code, out, err = call("", *shlex.split(line))
        assert (code, bool(out)) == (0, True), (line, err)


def test_the_help_shows_common_flags_first(call):
    headings = re.findall(r"^(\w[\w ]+):\n  (\S+)", call("project --help")[1], re.MULTILINE)
    assert headings[1:4] == [("arguments", "SOURCE"), ("common options", "--eps"), ("the projection", "--method")]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--mode sample --pairs 1e3", {"mode": "sample", "pairs_budget": 1000}),
        ("--neighbours 5 --metric inner", {"neighbours": 5, "metric": "inner"}),
        ("--cache kept", {"verdict": "certified"}),
        ("--html page.html", {"verdict": "certified"}),
    ],
)
def test_each_of_the_verifiers_flags_makes_project_verify(call, tmp_path, flags, expected):
    code, out, _ = call(f"project x y --eps 0.5 --json {flags}")
    assert code == 0
    assert strict_json(out)["verification"].items() >= expected.items()
    assert [(tmp_path / name).exists() for name in ("kept", "page.html")] == ["kept" in flags, "page" in flags]


def test_the_page_is_written_for_a_violation_too_and_shows_no_signature(call, tmp_path, server):
    np.save(server.root / "x.npy", random_rows())
    assert call(f"project {server.web_url}/x.npy?sig=hunter2 y --k 4 --eps 0.1 --html page.html")[0] == 1
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert (f"daskjl project {server.web_url}/x.npy y --html" in page, "hunter2" in page) == (True, False)


def test_the_help_names_every_method_and_the_default(call):
    text = " ".join(call("tune --help")[1].split())
    assert f"One of: {', '.join(registry.METHODS)}." in text
    assert "One of: error, zero, skip. Default: error." in " ".join(call("project --help")[1].split())


def test_flags_arrive_with_their_types():
    line = "sweep x --dims 5,6 --trials 1e3 --eps .5 --label-column 2 --distortion-only --storage-option anon=true"
    assert vars(build_parser().parse_args(line.split())) == {
        "command": "sweep",
        "source": ["x"],
        "dims": "5,6",
        "trials": 1000,
        "eps": 0.5,
        "label_column": "2",
        "distortion_only": True,
        "storage_options": [("anon", True)],
    }


def test_a_message_speaks_the_callers_language(call, tmp_path):
    stored(tmp_path / "other", random_rows())
    (tmp_path / "job.toml").write_text("source = 'x'\ntarget = 'other'\nk = 5")
    assert "--overwrite" in call("project x other --k 5")[2]
    assert "overwrite = true" in call("run job.toml")[2]
    with pytest.raises(daskjl.InputError, match="overwrite=True"):
        daskjl.project("x", "other", k=5)


def test_import_and_help_load_nothing_heavy():
    code = "import sys, daskjl.cli.main as m; m.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "daskjl" in loaded
    assert not {"numpy", "dask", "zarr", "llvmlite"} & set(loaded)


def test_the_demo_runs_twice_and_spares_other_data(call, tmp_path, monkeypatch):
    monkeypatch.setattr("daskjl.jobs.demo.MOST_DOCUMENTS", 100)
    for _ in range(2):
        code, out, _ = call("demo")
        assert (code, "Projected 100 rows" in out, ".py and " in out) == (0, True, True)
    assert zarr.open_array("daskjl-demo/words.zarr")[:].sum() > 10_000
    assert "<svg" in (tmp_path / "daskjl-demo/report.html").read_text(encoding="utf-8")
    stored(tmp_path / "mine/words.zarr", random_rows())
    code, _, err = call("demo mine")
    assert (code, "not the demo's" in err) == (2, True)
