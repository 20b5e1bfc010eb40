"""Making requests: again after a passing fault, and several at a time.

Every request to an object store or the web goes through `retried`. It is not left to a library, because each of
fsspec's backends retries other faults in its own way, and none knows the run's deadline.
"""

import random
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from email.utils import parsedate_to_datetime
from itertools import count
from typing import TypeVar

from daskjl.checks import check_deadline, seconds_left
from daskjl.errors import RunError
from daskjl.storage.faults import Fault, answer_to, fault_of

T = TypeVar("T")
Item = TypeVar("Item")

REQUESTS_AT_ONCE = 32

PAUSES = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5.0, 5.0)
"""Each is shortened at random by up to half, so that workers that failed together do not come back together."""

PATIENCE_SECONDS = 30.0
"""No try starts later than this after the first one, unless the server asked for the wait."""

LONGEST_RETRY_AFTER = 300.0

_jitter = random.SystemRandom()  # leaves the caller's seeded generator alone


def retried(request: Callable[[], T], before_retry: Callable[[], object] = lambda: None) -> T:
    """Denials and absence are answers, and are never asked for twice."""
    give_up = time.monotonic() + PATIENCE_SECONDS
    for tries in count():
        try:
            return request()
        except Exception as error:
            if fault_of(error) is not Fault.PASSING or tries == len(PAUSES) or time.monotonic() > give_up:
                raise
            status, retry_after = answer_to(error)
        asked = _seconds_in(retry_after)
        pause = asked + PAUSES[tries] * _jitter.uniform(0.5, 1)
        failure = f"answered {status}" if status else "did not answer"
        if pause > seconds_left():
            raise RunError(
                f"The deadline leaves no time to try again after the storage {failure}. "
                "Finished work is kept: run the same command again to go on."
            )
        if asked > LONGEST_RETRY_AFTER:
            raise RunError(f"The storage {failure} and asks for a pause of {asked:,.0f} s. Run it again after that.")
        give_up += asked
        time.sleep(pause)
        before_retry()
    raise AssertionError


def _seconds_in(retry_after: str | None) -> float:
    """The header holds a number or a date."""
    with suppress(TypeError, ValueError):
        return max(0.0, float(retry_after or 0))
    with suppress(TypeError, ValueError):
        return max(0.0, parsedate_to_datetime(retry_after or "").timestamp() - time.time())
    return 0.0


def in_parallel(function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
    """`map` for work that waits on a network. The threads know the caller's deadline, and stop at it."""
    context, listed = copy_context(), list(items)
    if len(listed) < 2:
        return list(map(function, listed))

    def run(place: int, item: Item) -> T:
        if place >= REQUESTS_AT_ONCE:
            check_deadline()
        return function(item)

    with ThreadPoolExecutor(REQUESTS_AT_ONCE, thread_name_prefix="daskjl-request") as pool:
        return list(pool.map(lambda pair: context.copy().run(run, *pair), enumerate(listed)))
