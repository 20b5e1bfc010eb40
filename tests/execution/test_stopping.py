"""Signals, the deadline, and a second run on the same target."""

import os
import signal

import pytest

from tests.execution.moments import Moment
from tests.execution.processes import Cluster

MIDWAY = Moment("chunk", 20, update=False)
BOTH_SIGNALS = pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)


def assert_stopped(run, number):
    run.fails_with(128 + number, f"Stopped by {number.name}", "run the same command again", seconds=60)
    assert run.stdout == ""
    run.leaves_nothing()


@pytest.mark.system
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP], ids=lambda number: number.name)
def test_a_signal_to_the_group_does_not_wait_for_tasks(lab, corpus, number):
    if signal.getsignal(number) == signal.SIG_IGN and number == signal.SIGHUP:
        pytest.skip("under nohup a hang-up is rightly ignored")
    run, _ = MIDWAY.reach(lab, corpus, "--workers", 2)
    run.signal_group(number)
    assert_stopped(run, number)
    lab.gate.open()
    corpus.assert_unfinished()
    corpus.finish()


@pytest.mark.system
@BOTH_SIGNALS
@pytest.mark.parametrize("processes", [1, 4], ids=["before-workers", "while-workers-import"])
def test_a_signal_while_the_cluster_starts(lab, corpus, number, processes):
    lab.gate.close(corpus.chunk(0))
    run = lab.start(*corpus.command, "--workers", 2)
    run.says("Starting a local Dask cluster")
    run.reaches(lambda: len(run.family()) >= processes, f"{processes} processes")
    run.signal_group(number)
    assert_stopped(run, number)
    lab.gate.open()
    corpus.finish()


@pytest.mark.system
def test_a_signal_leaves_a_shared_cluster_fit_for_the_rerun(lab, corpus):
    cluster = Cluster(lab)
    cluster.joined_workers(1)
    run, _ = MIDWAY.reach(lab, corpus, *cluster.flags)
    os.kill(run.pid, signal.SIGTERM)
    assert_stopped(run, signal.SIGTERM)
    lab.gate.open()
    corpus.finish(lambda: lab.start(*run.words).result())


def test_ctrl_c_without_a_cluster(lab, corpus):
    run, _ = MIDWAY.reach(lab, corpus, "--workers", 0)
    run.signal_group(signal.SIGINT)
    assert_stopped(run, signal.SIGINT)
    corpus.finish(writers=0)


def test_a_second_run_stops_and_the_first_goes_on(lab, corpus):
    first, _ = MIDWAY.reach(lab, corpus, "--workers", 0)
    lab.start(*corpus.command, "--overwrite").fails_with(3, "locked by another run", str(first.pid))
    lab.gate.open()
    first.ends_with(0)
    corpus.assert_finished()


@pytest.mark.system
def test_the_deadline_does_not_wait_for_tasks(lab, corpus):
    lab.gate.close(corpus.chunk(20))
    run = lab.start("daskjl", "run", corpus.job("workers = 1"), "--deadline", "8s")
    run.fails_with(3, "deadline", "run the same command again").leaves_nothing()
    lab.gate.open()
    corpus.finish()
