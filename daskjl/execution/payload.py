"""A task as it travels to a Dask worker.

Dask unpickles a task on the scheduler and again on the worker, and a worker that fails to do so shuts down. So the
call travels as bytes, which only the running task opens: the scheduler needs no daskjl, and a worker of another
release survives but writes nothing, however late it joins.
"""

from collections.abc import Callable
from typing import Any

from distributed import Future
from distributed.protocol.pickle import dumps

from daskjl.checks import seconds_left, time_limit
from daskjl.execution.runner import with_retries
from daskjl.spelling import Dialect, current_dialect, speaking
from daskjl.version import __version__


def task_payload(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments for `Client.submit`. The task raises ImportError on a worker that lacks what it needs."""

    # A nested function travels by value, so it also runs where daskjl is missing.
    def open_and_run(version: str, call: bytes, values: dict[int, Any]) -> Any:
        import pickle

        from daskjl.version import __version__ as installed

        if installed != version:
            raise ImportError(f"it has daskjl {installed}, but this is daskjl {version}")
        run, *rest = (values.get(position, part) for position, part in enumerate(pickle.loads(call)))
        return run(*rest)

    # Time left, not a time of day: the hosts' clocks may differ.
    parts = (_as_the_caller, current_dialect(), seconds_left(), function, *arguments)
    # Dask must see these, to put their values in their place.
    handles = {position: part for position, part in enumerate(parts) if _holds_handle(part)}
    call = dumps([None if position in handles else part for position, part in enumerate(parts)])
    return open_and_run, __version__, call, handles


def _as_the_caller(dialect: Dialect, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
    with speaking(dialect), time_limit(seconds):
        return with_retries(function, *arguments)


def _holds_handle(part: object) -> bool:
    return isinstance(part, Future) or (isinstance(part, list | tuple) and any(map(_holds_handle, part)))
