"""A task as it travels to a Dask worker.

Dask unpickles a task on the scheduler and again on the worker. A worker that fails to do so shuts down, and one that
runs another Python's bytecode crashes. So the call travels as bytes, which only the running task opens: the scheduler
needs no daskjl, and a worker of another release or Python survives but writes nothing, however late it joins.
"""

import operator
import pickle
import pkgutil
import sys
from collections.abc import Callable
from typing import Any

from dask._task_spec import Task
from distributed import Future
from distributed.protocol.pickle import dumps

from daskjl.checks import seconds_left, time_limit
from daskjl.execution.runner import with_retries
from daskjl.spelling import Dialect, current_dialect, speaking
from daskjl.version import __version__

PYTHON = "{}.{}".format(*sys.version_info)
INSTALLED = f"daskjl {__version__} on Python {PYTHON}"


def task_payload(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments for `Client.submit`. The task raises ImportError on a worker that lacks what it needs."""
    # Time left, not a time of day: the hosts' clocks may differ.
    parts = (_as_the_caller, current_dialect(), seconds_left(), function, *arguments)
    # Dask must see these, to put their values in their place.
    handles = {position: part for position, part in enumerate(parts) if _holds_handle(part)}
    call = dumps([None if position in handles else part for position, part in enumerate(parts)])
    return operator.call, Task(None, pkgutil.resolve_name, f"{__name__}:open_and_run"), INSTALLED, call, handles


def open_and_run(wanted: str, call: bytes, values: dict[int, Any]) -> Any:
    if wanted != INSTALLED:
        raise ImportError(f"it has {INSTALLED}, but this is {wanted}")
    run, *rest = (values.get(position, part) for position, part in enumerate(pickle.loads(call)))
    return run(*rest)


def _as_the_caller(dialect: Dialect, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
    with speaking(dialect), time_limit(seconds):
        return with_retries(function, *arguments)


def _holds_handle(part: object) -> bool:
    return isinstance(part, Future) or (isinstance(part, list | tuple) and any(map(_holds_handle, part)))
