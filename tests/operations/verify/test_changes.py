"""Arrays that are written while they are verified, and the tokens that tell what has changed since."""

import dask.array
import numpy as np
import pytest
import zarr

from benchmarks.verifier_data import draw
from daskjl import RunError, verify
from daskjl.distortion.rows import spans
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.verify.changes import band_versions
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
        return np.array(band_versions(open_source(kind(arrays[0])), list(spans(310, 100)), False, ThreadRunner(2))[0])

    before = versions()
    arrays[0][150, 3] = 7
    assert (versions() != before).tolist() == [False, True, False, False]
