"""The deadline also stops code that never looks at it."""

import signal
import threading

import pytest

from daskjl import RunError
from daskjl.checks import time_limit
from daskjl.execution.alarm import deadline_enforced


@pytest.fixture
def alarm(monkeypatch):
    """Sets the handler that the program has, whatever pytest's own is."""
    monkeypatch.setattr("daskjl.execution.alarm.GRACE_SECONDS", 0.01)
    before = signal.getsignal(signal.SIGALRM)
    yield lambda handler: signal.signal(signal.SIGALRM, handler)
    signal.signal(signal.SIGALRM, before)


def test_a_call_that_hangs_is_stopped_and_not_taken_for_a_fault(alarm):
    alarm(signal.SIG_DFL)
    with pytest.raises(RunError, match="The deadline passed"), time_limit(0.01), deadline_enforced():
        try:
            threading.Event().wait(60)
        except Exception:
            pytest.fail("a reader would have called its chunk corrupt")
    assert (signal.getsignal(signal.SIGALRM), signal.getitimer(signal.ITIMER_REAL)) == (signal.SIG_DFL, (0, 0))


def test_a_programs_own_alarm_is_left_alone(alarm):
    alarm(print)
    with time_limit(0.01), deadline_enforced():
        assert signal.getsignal(signal.SIGALRM) is print
