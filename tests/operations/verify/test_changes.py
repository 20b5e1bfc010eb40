"""Arrays that are written while they are verified, and the tokens that tell what has changed since."""

from contextlib import nullcontext

import dask.array
import numpy as np
import pytest
import zarr

from benchmarks.verifier_data import draw
from daskjl import RunError, verify
from daskjl.distortion.rows import spans
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.changes import compare, take_snapshot
from daskjl.sources.opening import open_source
from tests.operations.verify.reference import every_mode, figures


@pytest.fixture
def arrays(tmp_path):
    values = draw("isotropic", 310, 20)
    return [zarr.create_array(tmp_path / name, data=values, chunks=(100, 20)) for name in "xy"]


def meanwhile(action):
    """Runs the action once, as the first stage begins."""
    actions = [action]
    return {"client": ThreadRunner(0), "progress": lambda *_: actions and actions.pop()()}


@every_mode
@pytest.mark.parametrize("damaged", [False, True])
def test_an_append_changes_nothing(damaged, mode, pairs, arrays):
    arrays[1][:40] *= 1 + 2 * damaged
    expected = verify(*arrays, 0.1, mode=mode, pairs=pairs)
    report = verify(*arrays, 0.1, mode=mode, pairs=pairs, **meanwhile(lambda: arrays[0].append(np.ones((150, 20)))))
    assert figures(report) == figures(expected) and (report.verdict == "violated") == damaged


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(("row", "factor"), [(7, 3), (305, 3), (7, np.nan), (7, 1.001)])
def test_a_rewritten_row_gives_no_verdict(row, factor, side, arrays):
    def rewrite():
        arrays[side][row] *= factor

    with pytest.raises(RunError, match=f"{'xy'[side]} changed during the verification"):
        verify(*arrays, 0.1, **meanwhile(rewrite))


@pytest.mark.parametrize("row", [7, 305])
def test_an_append_does_not_hide_a_rewritten_row(row, arrays):
    def rewrite_and_append():
        arrays[0][row] *= 3
        arrays[0].append(np.ones((5, 20)))

    with pytest.raises(RunError, match="changed during the verification"):
        verify(*arrays, 0.1, **meanwhile(rewrite_and_append))


@pytest.mark.parametrize("kind", [lambda array: array, lambda array: array[:], dask.array.from_zarr])
def test_only_the_versions_of_changed_bands_change(kind, arrays):
    def versions():
        return take_snapshot(open_source(kind(arrays[0])), list(spans(310, 100)), ThreadRunner(2))

    before = versions()
    arrays[0][150, 3] = 7
    assert compare(before, versions()).outdated == [range(100, 200)]


@pytest.mark.parametrize("row", [7, 205, 305])
def test_nor_a_row_that_is_rewritten_after_it_was_read(row, arrays):
    def rewrite_and_append(_, done, total):
        if done == total and arrays[0].shape[0] == 310:
            arrays[0][row] *= 3
            arrays[0].append(np.ones((5, 20)))

    with pytest.raises(RunError, match="changed during the verification"):
        verify(*arrays, 0.1, mode="exact", client=ThreadRunner(0), progress=rewrite_and_append)


@pytest.mark.parametrize("factor", [1, 3])
def test_a_file_that_grows_is_measured_again(factor, arrays, tmp_path):
    values, pending = arrays[0][:], [True]
    np.save(tmp_path / "x.npy", values)

    def grow(_, done, total):
        if done == total and pending and pending.pop():
            values[7] *= factor
            np.save(tmp_path / "x.npy", np.concatenate([values, values[:5]]))

    with nullcontext() if factor == 1 else pytest.raises(RunError, match="changed during the verification"):
        report = verify(tmp_path / "x.npy", arrays[1], 0.1, mode="exact", client=ThreadRunner(0), progress=grow)
        assert (report.verdict, pending) == ("certified", [])
