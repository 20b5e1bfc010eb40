"""SIGKILL of the whole job."""

import os
import signal

import pytest
import zarr

from tests.execution.corpus import Corpus
from tests.execution.moments import JOB_MOMENTS, SCHEDULER_MOMENTS, WORKER_MOMENTS, Moment


@pytest.mark.system
@pytest.mark.parametrize("moment", JOB_MOMENTS, ids=str)
def test_a_rerun_finishes_a_killed_job(lab, corpus, moment):
    run, _ = moment.reach(lab, corpus, "--workers", 2)
    run.signal_group(signal.SIGKILL)
    run.ends_with(-signal.SIGKILL).leaves_nothing()
    lab.gate.open()
    assert corpus.is_honest()
    corpus.finish()


@pytest.mark.system
def test_workers_die_with_their_job_and_the_same_command_goes_on(lab, corpus):
    run, _ = Moment("receipt", 20, update=False).reach(lab, corpus, "--workers", 2)
    os.kill(run.pid, signal.SIGKILL)
    run.ends_with(-signal.SIGKILL).leaves_nothing()
    lab.gate.open()
    corpus.finish(lambda: lab.start(*run.words).result())


def test_there_are_twenty_moments():
    assert sum(len(set(map(str, moments))) for moments in (JOB_MOMENTS, SCHEDULER_MOMENTS, WORKER_MOMENTS)) == 20


def test_the_watch_notices_a_wrong_row(tmp_path):
    corpus = Corpus(tmp_path)
    corpus.project()
    with pytest.raises(AssertionError, match="held a wrong row"), corpus.watched():
        zarr.open_array(corpus.target)[100, 3] = 0
