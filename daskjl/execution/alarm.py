"""Enforcing the deadline by a signal, for code that never checks it: another library's loop, or a read that hangs."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from daskjl.checks import check_deadline, seconds_left

# Code that does check the deadline gets this long to stop in order, and to release its lock.
GRACE_SECONDS = 5.0
LONGEST_TIMER_SECONDS = 1e8
# The signal repeats, because the tidying up after it may wait for the same read that hangs.
REPEAT_SECONDS = 60.0


class _Overdue(KeyboardInterrupt):
    """Takes the way out that Ctrl-C takes, so that no `except Exception` can mistake it for a fault in the data."""


@contextmanager
def deadline_enforced() -> Iterator[None]:
    """Only the main thread gets signals, and a program's own alarm is left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    is_free = hasattr(signal, "SIGALRM") and signal.getsignal(signal.SIGALRM) == signal.SIG_DFL
    if not (is_main and is_free and math.isfinite(seconds_left())):
        yield
        return

    def ring(*_: object) -> None:
        raise _Overdue

    signal.signal(signal.SIGALRM, ring)
    delay = min(max(seconds_left(), 0) + GRACE_SECONDS, LONGEST_TIMER_SECONDS)
    signal.setitimer(signal.ITIMER_REAL, delay, REPEAT_SECONDS)
    try:
        yield
    except _Overdue:
        check_deadline()
        raise
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
