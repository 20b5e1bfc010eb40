"""SIGKILL of a run that verifies as it goes, keeps a cache, and has a growing source."""

import os
import signal
import sys

import numpy as np
import pytest
import zarr

import daskjl
from tests.execution.corpus import SEED, TODAY, Corpus, K, bits
from tests.execution.nights import Nights
from tests.execution.processes import ROOT


@pytest.mark.system
def test_seeded_kills_over_several_nights(lab):
    tally = lab.start(sys.executable, "-m", "tests.execution.nights", 12, cwd=ROOT).ends_with(0, 900).result()
    assert tally["kills"] == 12
    assert tally.keys() >= {"stream", "exact", "target", "cache", "growing"}


@pytest.mark.parametrize("fault", ["row", "verdict"])
def test_the_nights_would_notice_a_lie(tmp_path, fault):
    nights = Nights(tmp_path, seed=1)
    nights.next_run()
    target = zarr.open_array(tmp_path / "target")
    if fault == "row":
        target[100, 3] = 0
    else:
        record = target.attrs["daskjl"]
        target.attrs["daskjl"] = record | {"verification": record["verification"] | {"verdict": "violated"}}
    with pytest.raises(AssertionError):
        nights.assert_honest(nights.rows, must_be_complete=False)


@pytest.mark.system
@pytest.mark.parametrize("victim", ["worker", "job"])
def test_a_kill_changes_nothing_in_the_report(lab, victim):
    corpus = Corpus(lab.folder)
    job = corpus.job("workers = 2\n[verify]\nmode = 'stream'\ncache = '../cache'")

    def calm_run():
        options = {"mode": "stream", "cache": lab.folder / "calm-cache"}
        return daskjl.project(corpus.source, lab.folder / "calm", k=K, seed=SEED, verify=options).to_dict()

    # A run that outlives its worker keeps to the rows that it began with. One that starts again takes all.
    calm = calm_run() if victim == "worker" else None
    lab.gate.close(corpus.chunk(30))
    run = lab.start("daskjl", "run", job, "--json")
    writer = lab.gate.holds(run)
    zarr.open_array(corpus.source).append(-TODAY[:40])
    if victim == "worker":
        os.kill(writer, signal.SIGKILL)
        lab.gate.open()
    else:
        run.signal_group(signal.SIGKILL)
        run.ends_with(-signal.SIGKILL).leaves_nothing()
        lab.gate.open()
        run, calm = lab.start(*run.words), calm_run()
    report = run.result()["verification"]
    for key in ("mode", "rows", "worst", "pairs_checked", "verdict"):
        assert report[key] == calm["verification"][key]
    np.testing.assert_array_equal(bits(corpus.target), bits(lab.folder / "calm"))
    assert daskjl.status(corpus.target).state == {"worker": "stale", "job": "complete"}[victim]
