"""`progress=`, and the bar that long work shows by default."""

import os
import pty
import subprocess
import sys

import pytest

import daskjl
from tests.execution.processes import require
from tests.operations.stores import random_rows, stored

WORK = """\
import daskjl, daskjl.execution.progress, numpy as np
rows = np.eye(300, 500)
daskjl.execution.progress.LONG_SECONDS = 1e9
short = daskjl.project(rows, "short.zarr", k=8)
daskjl.execution.progress.LONG_SECONDS = 0
hidden = daskjl.project(rows[:200], "hidden.zarr", k=8, progress=False)
long = daskjl.project(rows[:100], "long.zarr", k=8)
"""


@pytest.mark.parametrize("function", ["project", "verify", "sweep", "tune", "run"])
def test_every_stage_is_told_from_0_to_its_total(tmp_path, function):
    source = stored(tmp_path / "x", random_rows())
    (tmp_path / "job.toml").write_text("source = 'x'\ntarget = 'y'\nk = 8\n[cluster]\nworkers = 0")
    arguments, keywords = {
        "project": ((source, tmp_path / "y"), {"k": 8}),
        "verify": ((source, random_rows()), {}),
        "sweep": ((source, 8), {"trials": 2, "distortion_only": True}),
        "tune": ((source, 0.5), {"tries": 2}),
        "run": ((tmp_path / "job.toml",), {}),
    }[function]
    calls = []
    getattr(daskjl, function)(*arguments, **keywords, progress=lambda *call: calls.append(call))
    assert calls
    for stage in {stage for stage, _, _ in calls}:
        steps = [(done, total) for name, done, total in calls if name == stage]
        assert (steps[0][0], steps[-1][0]) == (0, steps[-1][1])
        assert all(type(done) is int and 0 <= done <= total for done, total in steps)


def test_what_cannot_be_called_is_refused(tmp_path):
    with pytest.raises(daskjl.InputError, match=r"progress must be a function of \(stage, done, total\).*'yes'"):
        daskjl.project(random_rows(), tmp_path / "y", k=8, progress="yes")


@pytest.mark.system
@pytest.mark.parametrize("is_interactive", [True, False])
def test_a_shell_shows_a_bar_for_long_work_and_a_script_none(tmp_path, is_interactive):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-i" if is_interactive else "-"]
    environment = {**os.environ, "TERM": "xterm"}
    subprocess.run(command, input=WORK + "1/0\n", text=True, cwd=tmp_path, stderr=terminal, env=environment)
    shown = os.read(screen, 1 << 16).decode()
    os.close(screen)
    os.close(terminal)
    assert "ZeroDivisionError" in shown
    assert [f"of {rows} rows" in shown for rows in (300, 200, 100)] == [False, False, is_interactive]


@pytest.mark.system
def test_a_notebook_shows_one_finished_bar_for_long_work(tmp_path):
    require(modules=["nbclient", "ipykernel"])
    import nbclient
    import nbformat

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(WORK)])
    nbclient.execute(notebook, cwd=str(tmp_path))
    [bar] = [output.data["text/html"] for output in notebook.cells[0].outputs if "Projecting" in str(output)]
    assert bar.startswith('<progress value="100" max="100"></progress> Projecting: 100 of 100 rows')
