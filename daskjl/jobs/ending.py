"""How a command ended, as an exit code and in words."""

import signal
from typing import TYPE_CHECKING

from daskjl.errors import DaskJLError, InputError
from daskjl.spelling import option

if TYPE_CHECKING:
    from daskjl.operations.result import Result

DONE, VIOLATED, BAD_INPUT, FAILED = range(4)


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


def exit_code(end: "Result | BaseException") -> int:
    if isinstance(end, KeyboardInterrupt):
        return 128 + _signal(end)
    if isinstance(end, BaseException):
        return BAD_INPUT if isinstance(end, InputError) else FAILED
    report = end.to_dict()
    # `status` shows a stored verification, but has itself found nothing.
    if "state" in report:
        return int(report.get("exit_code", DONE))
    return VIOLATED if (report.get("verification") or report).get("verdict") == "violated" else DONE


def explanation(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return f"Stopped by {_signal(error).name}."
    if isinstance(error, DaskJLError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"Out of memory ({error}). Lower {option('workers')} or {option('threads')}, or use a larger machine."
    return f"Unexpected {type(error).__name__}: {error}."


def _signal(stop: KeyboardInterrupt) -> signal.Signals:
    return signal.Signals(stop.number if isinstance(stop, Interrupted) else signal.SIGINT)
