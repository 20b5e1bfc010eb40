"""The command `daskjl`: from arguments to a call, and from its outcome to an exit code."""

import json
import logging
import os
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import daskjl
from daskjl.checks import duration
from daskjl.cli.console import console, printable
from daskjl.cli.parser import build_parser
from daskjl.errors import DaskJLError, InputError
from daskjl.execution.progress import Progress
from daskjl.execution.settings import ClusterSettings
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


def _call(command: str, keywords: dict[str, Any], progress: Progress) -> "Result":
    if "storage_option" in keywords:
        keywords["storage_options"] = dict(keywords.pop("storage_option"))
    if command == "status":
        return daskjl.status(**keywords)

    from daskjl.execution.clusters import open_runner

    cluster = {field.name: keywords.pop(field.name) for field in fields(ClusterSettings) if field.name in keywords}
    if command == "run":
        from daskjl.jobs.file import read_job
        from daskjl.jobs.run import run_on_cluster

        job = read_job(keywords["job"])
        return run_on_cluster(job, _overridden(job.cluster, cluster), progress, keywords.get("deadline"))
    if command == "demo":
        from daskjl.jobs.demo import demo as function
    else:
        function = getattr(daskjl, command)
    with open_runner(_overridden(ClusterSettings(), cluster), progress) as runner:
        return function(**keywords, client=runner)


def _overridden(settings: ClusterSettings, flags: dict[str, Any]) -> ClusterSettings:
    if "worker_wait" in flags:
        flags["worker_wait"] = duration("worker_wait", flags["worker_wait"])
    if "address" in flags or "scheduler_file" in flags:
        base = settings if settings.kind == "scheduler" else ClusterSettings(worker_wait=settings.worker_wait)
        return replace(base, **{"kind": "scheduler", "address": None, "scheduler_file": None, **flags})
    if flags.get("workers") == 0 or ("workers" in flags and settings.kind == "scheduler"):
        return ClusterSettings(**flags)
    return replace(settings, **flags)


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
