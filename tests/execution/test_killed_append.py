"""SIGKILL of a loop that appends, before each file that it would write."""

import itertools
import signal
import subprocess
import sys

import numpy as np
import pytest

import daskjl
from tests.operations.stores import assert_projection_of, random_rows

pytestmark = pytest.mark.system

X = random_rows(60)

LOOP = """
import itertools, os, signal, sys
import numpy as np
from daskjl import append

rename, renames = os.replace, itertools.count()

def rename_or_die(draft, file):
    if "beat" not in file and next(renames) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    rename(draft, file)

os.replace, rows = rename_or_die, np.load("rows.npy")
for start in (0, 30):
    append(rows[start : start + 30], "y.zarr", batch=f"step-{start}", ids=range(start, start + 30), k=32)
"""


def test_a_loop_that_is_killed_again_and_again_simply_starts_over(tmp_path):
    np.save(tmp_path / "rows.npy", X)
    target, seen = tmp_path / "y.zarr", set()
    for moment in itertools.count():
        code = subprocess.run([sys.executable, "-c", LOOP, str(moment)], cwd=tmp_path).returncode
        assert code in (0, -signal.SIGKILL)
        if (target / "zarr.json").exists():
            state = daskjl.status(target, check=True)
            assert (state.rows, state.exit_code) == (30 * state.batches, 0)
            seen.add(state.rows)
            if state.rows:
                assert_projection_of(target, X[: state.rows])
                assert list(daskjl.open_target(target)["id"]) == list(range(state.rows))
        if code == 0:
            break
    assert seen == {0, 30, 60}
