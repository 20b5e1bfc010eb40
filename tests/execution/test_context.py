"""A task speaks its caller's dialect, and has its caller's deadline."""

import math

from daskjl.checks import seconds_left, time_limit
from daskjl.spelling import option, speaking


def test_the_dialect_reaches_tasks_and_does_not_linger(runner):
    jobs = [("non_finite", "skip")] * 4
    with speaking("shell"):
        assert set(runner.gather(option, jobs)) == {"--non-finite skip"}
    with speaking("job"):
        assert runner.gather(str, [(runner.keep(option, *jobs[0]),)]) == ['non_finite = "skip"']
    assert set(runner.gather(option, jobs)) == {'non_finite="skip"'}


def test_the_deadline_reaches_tasks_and_does_not_linger(runner):
    with time_limit(1000), time_limit(5000):
        assert all(500 < left <= 1000 for left in runner.gather(seconds_left, [()] * 4))
    assert runner.gather(seconds_left, [()] * 4) == [math.inf] * 4
