"""The command `daskjl`: from arguments to a call, and from its result to an exit code."""

import inspect
import json
import logging
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from daskjl.cli.parser import COMMANDS, SOURCES, VERIFIER_FLAGS, build_parser
from daskjl.errors import DaskJLError, DaskJLWarning, InputError
from daskjl.execution.progress import Bar, Progress, log_line
from daskjl.execution.settings import FLAG_KEYS, ClusterSettings
from daskjl.jobs.file import check_output
from daskjl.jobs.run import FAILED, Interrupted, exit_code, explanation, run_job, write_verification
from daskjl.spelling import speaking
from daskjl.storage.location import Location

if TYPE_CHECKING:
    from daskjl.operations.result import Result

log = logging.getLogger("daskjl")

_RESUMABLE = ("project", "append", "run")


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    keywords = vars(build_parser().parse_args(arguments))
    command = keywords.pop("command")
    as_json, quiet, debug = (keywords.pop(name, False) for name in ("json", "quiet", "debug"))
    with _console(quiet=quiet, debug=debug, timestamps=command == "run") as progress, speaking("shell"):
        try:
            with _stopping_on_signals():
                result = _call(command, keywords, progress)
                with speaking("job" if command == "run" else "shell"):
                    return _show(result, as_json)
        except KeyboardInterrupt as stop:
            hint = " Finished work is kept: run the same command again to go on." * (command in _RESUMABLE)
            log.error("%s%s", explanation(stop), hint)
            return exit_code(stop)
        except BaseException as error:  # Python's own exit code, 1, would mean a violation
            if debug:
                log.error("%s", "".join(traceback.format_exception(error)).rstrip())
            hint = "" if debug or isinstance(error, DaskJLError | MemoryError) else " --debug shows where it came from."
            log.error("error: %s%s", explanation(error), hint)
            return exit_code(error)


def _call(command: str, keywords: dict[str, Any], progress: Progress) -> Any:
    flags = {key: keywords.pop(key) for key in FLAG_KEYS if key in keywords}
    keywords |= {name: dict(pairs) for name, pairs in keywords.items() if name.endswith("storage_options")}
    source = next((name for name in SOURCES if isinstance(keywords.get(name), list)), None)
    paths = keywords[source] if source else []
    if len(paths) > 1 and keywords.get("overwrite"):
        _refuse_a_source_as_target(keywords["target"])
    if source and len(paths) == 1:
        keywords[source] = paths[0]
    if command == "run":
        return run_job(**keywords, flags=flags, progress=progress)
    function = COMMANDS[command]
    if "client" not in (parameters := inspect.signature(function).parameters):
        return function(**keywords)
    checks = {name: keywords.pop(name) for name in VERIFIER_FLAGS if name in keywords and "verify" in parameters}
    if checks:
        keywords["verify"] = {name: value for name, value in checks.items() if name != "html"} or True
    if "html" in checks:
        places = {name: path for name, path in (keywords | checks).items() if name in ("target", "like", "cache")}
        check_output("html", checks["html"], {"source": paths, **places})
    from daskjl.execution.clusters import open_runner

    with open_runner(ClusterSettings().overridden(flags), progress) as runner:
        result: Any = function(**keywords, client=runner)
    if "html" in checks:
        again = {"batch": keywords.get("batch"), **checks}
        write_verification(result, checks["html"], command, [*paths, keywords["target"]], again)
    return result


def _refuse_a_source_as_target(target: str) -> None:
    """After `daskjl project parts/*`, with the target forgotten, the shell makes the last part the target."""
    from daskjl.targets.array import read_record

    place = Location.parse(target)
    if place.is_local and os.path.lexists(place.path) and read_record(place) is None:
        raise InputError(
            f"{target} comes last, so it is the target; but daskjl did not write it, and it may be one of the sources. "
            "Name a target after the sources, or delete it if it is to be replaced."
        )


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


def _show(result: "Result", as_json: bool) -> int:
    text = json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else _printable(str(result))
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails to flush again as it exits
        if not isinstance(error, BrokenPipeError):
            log.error("error: Cannot write the result to standard output: %s.", error.strerror)
            return FAILED
    return exit_code(result)


@contextmanager
def _console(*, quiet: bool, debug: bool, timestamps: bool) -> Iterator[Progress]:
    """Sends notes, warnings and progress to standard error."""
    handler = _StandardError()
    pattern = "%(asctime)s %(message)s" if timestamps else "%(message)s"
    handler.setFormatter(logging.Formatter(pattern, "%Y-%m-%dT%H:%M:%S%z"))
    log.addHandler(handler)
    level, propagate = log.level, log.propagate
    log.setLevel(logging.DEBUG if debug else logging.WARNING if quiet else logging.INFO)
    log.propagate = False
    # Libraries log tracebacks of faults that we report ourselves.
    make_record = logging.getLogRecordFactory()
    if not debug:
        logging.setLogRecordFactory(partial(_muted_unless_ours, make_record))
    with warnings.catch_warnings():
        warnings.simplefilter("default" if debug else "ignore")
        warnings.simplefilter("default", DaskJLWarning)
        warnings.showwarning = lambda message, *_, **__: log.warning("warning: %s", message)
        try:
            yield Progress() if quiet else Bar() if sys.stderr.isatty() else Progress(log_line)
        finally:
            logging.setLogRecordFactory(make_record)
            log.removeHandler(handler)
            log.setLevel(level)
            log.propagate = propagate


def _muted_unless_ours(make: Callable[..., logging.LogRecord], *arguments: Any, **keywords: Any) -> logging.LogRecord:
    """Levels set on loggers would not last: distributed sets its own when it is imported, later."""
    record = make(*arguments, **keywords)
    if record.name != log.name:
        record.levelno = -1
    return record


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a live progress bar replaces sys.stderr to print above itself.
        try:
            print(_printable(self.format(record)), file=sys.stderr, flush=True)
        except OSError:
            return  # a closed log is no reason to stop the work


def _printable(text: str) -> str:
    """Paths and labels may hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)
