"""Calling daskjl in another process, which is sent SIGKILL just before one of its changes to the disk."""

import multiprocessing
import os
import signal
import sys
import warnings
from itertools import count

import daskjl

# Forking from a server that has done the imports makes a kill cheap, and is safe beside pytest's threads.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["daskjl.operations.append.operation", "pyarrow.parquet", "scipy.stats"])


def call_and_kill(function, arguments, keywords, folder, moment):
    """Whether it was killed before its change number `moment` below `folder`. If not, it has run to its end."""
    process = _PROCESSES.Process(target=_call, args=(function, arguments, keywords, str(folder), moment))
    process.start()
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def _call(function, arguments, keywords, folder, moment):
    changes = count()

    def kill_at_the_moment(event, paths):
        is_change = event in ("os.rename", "os.remove", "os.link") and str(paths[0]).startswith(folder)
        if is_change and next(changes) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    signal.alarm(120)
    warnings.simplefilter("ignore", daskjl.DaskJLWarning)
    sys.addaudithook(kill_at_the_moment)
    getattr(daskjl, function)(*arguments, **keywords)
