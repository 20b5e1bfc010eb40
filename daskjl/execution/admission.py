"""Checking that every worker of a Dask cluster runs this daskjl and sees the files that this process sees."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from distributed import Client

from daskjl.errors import DaskJLError, InputError, RunError
from daskjl.execution.payload import PYTHON
from daskjl.execution.runner import with_retries
from daskjl.version import __version__

Look = Callable[[], object]


class _ChangedError(RunError):
    """What this process saw a moment ago is no longer there to compare with."""


class Admission:
    """`answer` carries out a call to the client, and returns its result."""

    def __init__(self, client: Client, answer: Callable[[Callable[[], Any]], Any]) -> None:
        self._client, self._answer = client, answer
        self._admitted: set[str] = set()
        self._looks: dict[str, Look] = {}

    def require_visible(self, name: str, look: Look, workers: list[str]) -> None:
        """Workers that join later are asked too."""
        self._looks[name] = look
        self._compare(name, workers)

    def admit(self, workers: list[str]) -> None:
        """`workers` are all that the cluster has now. One that does not answer is asked again next time."""
        self._admitted.intersection_update(workers)
        if not (joined := sorted(set(workers) - self._admitted)):
            return
        # Dask reports the Python versions first, since our own question is bytecode that would crash another one.
        scheduler: Any = self._client.scheduler
        question = {"msg": {"op": "versions"}, "workers": joined, "on_error": "ignore"}
        installations = self._answer(lambda: scheduler.broadcast(**question))
        for worker, installation in installations.items():
            _require_same_python(worker, installation["host"]["python"])
        versions = self._ask(_version_question(), list(installations))
        for worker, found in versions.items():
            _require_same_version(worker, found)
        for name in list(self._looks):
            # A changed source is for the running operation to report. This one may belong to an earlier operation.
            with suppress(_ChangedError):
                self._compare(name, list(versions))
        self._admitted.update(versions)

    def _compare(self, name: str, workers: list[str]) -> None:
        look = self._looks[name]
        expected = _seen(look)
        if isinstance(expected, Exception):
            raise _ChangedError(str(expected))
        for worker, seen in self._ask(partial(_seen_in_thread, look), workers).items():
            if seen == expected:
                continue
            if _seen(look) != expected:
                raise _ChangedError(f"{name} changed during the run. Run the same command again.")
            detail = f" ({str(seen).rstrip('.')})" if isinstance(seen, Exception) else ""
            raise InputError(
                f"Worker {worker} does not see {name} as this process does. It must be on shared storage, "
                f"under the same path and with the same rights on every host{detail}."
            )

    def _ask(self, question: Callable[[], object], workers: list[str]) -> dict[str, object]:
        """Leaves out workers that cannot be reached: they are leaving, and the scheduler will move their tasks."""
        answers = self._answer(partial(self._client.run, question, workers=workers, on_error="return"))
        return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}


def _version_question() -> Callable[[], object]:
    # A nested function travels by value, so it also runs where daskjl is missing.
    def installed_version() -> str:
        try:
            from daskjl.version import __version__ as installed
        except ImportError:
            return "no daskjl"
        return f"daskjl {installed}"

    return installed_version


def _require_same_python(worker: str, found: str) -> None:
    if (theirs := ".".join(found.split(".")[:2])) != PYTHON:
        raise InputError(
            f"Worker {worker} runs Python {theirs}, but this is Python {PYTHON}. Use the same Python on every host."
        )


def _require_same_version(worker: str, found: object) -> None:
    if isinstance(found, Exception):
        raise InputError(f"Worker {worker} cannot run our code ({found}). Use the same Python and Dask on every host.")
    if found != f"daskjl {__version__}":
        raise InputError(
            f"Worker {worker} has {found}, but this is daskjl {__version__}. Install the same version on every worker."
        )


def _seen(look: Look) -> object:
    try:
        return with_retries(look)
    except (DaskJLError, OSError) as error:
        return DaskJLError(str(error))  # an OSError would pass for a worker that cannot be reached


async def _seen_in_thread(look: Look) -> object:
    """Listing a large source would otherwise stop the worker's heartbeat."""
    return await asyncio.to_thread(_seen, look)
