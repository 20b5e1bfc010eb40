"""The cluster that a command starts for itself."""

import sys

import psutil
import pytest

from tests.execution.moments import Moment


def test_it_listens_on_loopback_only(lab, corpus):
    run, _ = Moment("chunk", 20, update=False).reach(lab, corpus, "--workers", 1)
    sockets = [found for process in run.family() for found in process.net_connections("inet")]
    listening = [found.laddr.ip for found in sockets if found.status == psutil.CONN_LISTEN]
    # The scheduler and its dashboard, a nanny, a worker and its dashboard.
    assert len(listening) >= 5
    assert set(listening) == {"127.0.0.1"}
    lab.gate.open()
    run.ends_with(0).leaves_nothing()
    corpus.assert_finished()


@pytest.mark.system
def test_a_script_needs_no_main_guard_and_keeps_its_environment(lab, corpus):
    script = lab.folder / "script.py"
    script.write_text(
        "import os, daskjl, daskjl.jobs.run\n"
        "print('started')\n"
        "names = ['OMP_NUM_THREADS', 'MALLOC_TRIM_THRESHOLD_', 'PYTHONHASHSEED']\n"
        "before = list(map(os.environ.get, names))\n"
        f"daskjl.run({str(corpus.job('workers = 1'))!r})\n"
        "assert list(map(os.environ.get, names)) == before and __spec__ is None\n"
    )
    run = lab.start(sys.executable, script, OMP_NUM_THREADS="3").ends_with(0)
    assert (run.stdout, run.stderr) == ("started\n", "")
    corpus.assert_finished()
