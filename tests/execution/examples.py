"""Running the job files of jobs/ and cluster/, which all project corpus.zarr at eps 0.2 with seed 7."""

import json
import shutil

import numpy as np

from tests.execution.corpus import bits, store, undisturbed
from tests.execution.processes import ROOT

WIDE = np.random.default_rng(1).standard_normal((160, 4096), dtype=np.float32)


def install(job, folder, values=WIDE):
    store(folder / "corpus.zarr", values)
    return shutil.copy(ROOT / job, folder)


def assert_done(folder, report="report.json", **keywords):
    expected = undisturbed(WIDE, eps=0.2, seed=7, **keywords)
    np.testing.assert_array_equal(bits(folder / "projected.zarr"), expected)
    if report is not None:
        verdict = json.loads((folder / report).read_text())["verification"]["verdict"]
        assert verdict in ("certified", "no-violation-found")
