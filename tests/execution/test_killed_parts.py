"""SIGKILL of a worker, and of the scheduler."""

import os
import signal

import pytest

from tests.execution.corpus import BAND_ROWS, KEPT_BANDS, ROWS
from tests.execution.moments import SCHEDULER_MOMENTS, WORKER_MOMENTS
from tests.execution.processes import Cluster

pytestmark = pytest.mark.system


@pytest.mark.parametrize("moment", WORKER_MOMENTS, ids=str)
def test_a_run_outlives_a_killed_worker(lab, corpus, moment):
    run, writer = moment.reach(lab, corpus, "--workers", 2)
    assert writer != run.pid
    os.kill(writer, signal.SIGKILL)
    lab.gate.open()
    assert run.result()["rows_projected"] == ROWS - moment.update * KEPT_BANDS * BAND_ROWS
    assert "Traceback" not in run.stderr
    run.leaves_nothing()
    corpus.assert_finished()


@pytest.mark.parametrize("moment", SCHEDULER_MOMENTS, ids=str)
def test_a_rerun_finishes_after_a_killed_scheduler(lab, corpus, moment):
    cluster = Cluster(lab)
    cluster.joined_workers(2)
    run, _ = moment.reach(lab, corpus, *cluster.flags)
    cluster.scheduler.kill()
    run.fails_with(3, "Lost the Dask scheduler", "run the same command again", seconds=60)
    corpus.assert_unfinished()
    # One worker is still about to write, and goes on while the next run does.
    lab.gate.open()
    corpus.finish()


def test_a_task_that_kills_every_worker_is_reported(lab, corpus):
    lab.gate.close(corpus.chunk(20))
    run = lab.start(*corpus.command, "--workers", 1, DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0")
    os.kill(lab.gate.holds(run), signal.SIGKILL)
    run.fails_with(3, "killed every worker", "memory").leaves_nothing()
    lab.gate.open()
    corpus.finish()
