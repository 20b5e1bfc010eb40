"""The command `daskjl`: from arguments to a call, and from its outcome to an exit code."""

import json
import logging
import os
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from daskjl.cli.console import console, printable
from daskjl.cli.parser import COMMANDS, build_parser
from daskjl.errors import DaskJLError, InputError
from daskjl.execution.progress import Progress
from daskjl.execution.settings import FLAG_KEYS, ClusterSettings
from daskjl.jobs.run import run_job
from daskjl.spelling import speaking

if TYPE_CHECKING:
    from daskjl.operations.result import Result

log = logging.getLogger("daskjl")

DONE, VIOLATED, BAD_INPUT, FAILED = range(4)


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    keywords = vars(build_parser().parse_args(arguments))
    command = keywords.pop("command")
    as_json, quiet, debug = (keywords.pop(name, False) for name in ("json", "quiet", "debug"))
    with console(quiet=quiet, debug=debug, timestamps=command == "run") as progress:
        try:
            with _stopping_on_signals(), speaking("shell"):
                result = _call(command, keywords, progress)
        except Interrupted as stop:
            how = "Finished work is kept: run the same command again to go on."
            resumable = command in ("project", "run")
            log.error("Stopped by %s. %s", signal.Signals(stop.number).name, how if resumable else "")
            return 128 + stop.number
        except Exception as error:
            return _report(error, debug)
        return _show(result, as_json)


def _call(command: str, given: dict[str, Any], progress: Progress) -> "Result":
    flags = {key: given.pop(key) for key in FLAG_KEYS if key in given}
    keywords = {name: dict(value) if name.endswith("storage_options") else value for name, value in given.items()}
    if command == "run":
        return run_job(**keywords, flags=flags, progress=progress)
    if command != "status":
        from daskjl.execution.clusters import open_runner

        with open_runner(ClusterSettings().overridden(flags), progress) as runner:
            return COMMANDS[command](**keywords, client=runner)
    return COMMANDS[command](**keywords)


@contextmanager
def _stopping_on_signals() -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        for each in handlers:
            signal.signal(each, signal.SIG_DFL)  # a second signal ends the process at once
        raise Interrupted(number)

    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    # Under nohup a hang-up is ignored, and must stay so.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        handlers[signal.SIGHUP] = signal.SIG_DFL
    for number in handlers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _report(error: Exception, debug: bool) -> int:
    if debug:
        log.error("%s", "".join(traceback.format_exception(error)).rstrip())
    if isinstance(error, DaskJLError):
        log.error("error: %s", error)
    elif isinstance(error, MemoryError):
        log.error("error: Out of memory (%s). Use fewer --workers or --threads, or a machine with more.", error)
    else:
        log.error("error: Unexpected %s: %s. --debug shows where it came from.", type(error).__name__, error)
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def _show(result: "Result", as_json: bool) -> int:
    report = result.to_dict()
    try:
        print(json.dumps(report, indent=2, allow_nan=False) if as_json else printable(str(result)), flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails to flush again as it exits
        if not isinstance(error, BrokenPipeError):
            log.error("error: Cannot write the result to standard output: %s.", error.strerror)
            return FAILED
    # `status` shows a stored verification, but has itself found nothing.
    verdict = None if "state" in report else (report.get("verification") or report).get("verdict")
    return VIOLATED if verdict == "violated" else DONE
