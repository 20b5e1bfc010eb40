"""What goes to standard error: notes, warnings and progress."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from daskjl.errors import DaskJLWarning
from daskjl.execution.progress import Bar, Progress, log_line

log = logging.getLogger("daskjl")


def printable(text: str) -> str:
    """Paths and labels may hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a live progress bar replaces sys.stderr to print above itself.
        try:
            print(printable(self.format(record)), file=sys.stderr, flush=True)
        except OSError:
            return  # a closed log is no reason to stop the work


@contextmanager
def console(*, quiet: bool, debug: bool, timestamps: bool) -> Iterator[Progress]:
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
