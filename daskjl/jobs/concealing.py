"""Keeping a job's values from the environment out of logs, warnings and errors.

Handlers of logs and the display of warnings belong to the whole process. So each job adds a hook of its own, which acts
only on what that job's threads emit, and jobs may begin and end in any order.
"""

import logging
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from daskjl.errors import DaskJLError, RunError
from daskjl.jobs.ending import explanation
from daskjl.variables import Variables, current_variables

log = logging.getLogger("daskjl")

# These log from threads of their own, which do not know what job they work for.
_CLUSTER_LOGGERS = ("distributed", "dask_jobqueue", "tornado", "asyncio")

_changing_filters = threading.Lock()


@contextmanager
def concealing(variables: Variables) -> Iterator[None]:
    """An error loses its traceback, which goes concealed to the debug log."""
    hook = warnings.showwarning = _WarningHook(variables)
    try:
        with variables.in_force(), logs_concealed(variables):
            try:
                yield
            except Exception as error:
                if not variables:
                    raise
                log.debug("%s", "".join(traceback.format_exception(error)).rstrip())
                kind = type(error) if isinstance(error, DaskJLError) else RunError
                raise kind(variables.concealed(explanation(error))) from None
    finally:
        hook.has_ended = True
        while isinstance(newest := warnings.showwarning, _WarningHook) and newest.has_ended:
            warnings.showwarning = newest.earlier


@contextmanager
def logs_concealed(variables: Variables) -> Iterator[None]:
    """In daskjl's own log, and in that of any library whose handler exists by now."""

    def conceal(record: logging.LogRecord) -> bool:
        is_background = record.name.startswith(_CLUSTER_LOGGERS) or str(record.threadName).startswith("daskjl-")
        if variables and (current_variables() is variables or (is_background and not current_variables())):
            record.msg, record.args = variables.concealed(logging.Formatter().format(record)), None
            record.exc_info = record.exc_text = record.stack_info = None
        return True

    loggers = [logging.root, *logging.root.manager.loggerDict.copy().values()]
    handlers = [handler for logger in loggers for handler in getattr(logger, "handlers", ())]
    filtered: set[logging.Filterer] = {log, *handlers, *filter(None, [logging.lastResort])}
    with _changing_filters:
        for each in filtered:
            each.addFilter(conceal)
    try:
        yield
    finally:
        with _changing_filters:
            for each in filtered:  # A new list, since another thread may be going through the old one.
                each.filters = [other for other in each.filters if other is not conceal]


class _WarningHook:
    def __init__(self, variables: Variables) -> None:
        self._variables, self.earlier, self.has_ended = variables, warnings.showwarning, False

    def __call__(self, message: Warning | str, category: type[Warning], *arguments: Any, **keywords: Any) -> None:
        if current_variables() is self._variables and (shown := self._variables.concealed(str(message))) != str(
            message
        ):
            message = category(shown)
        self.earlier(message, category, *arguments, **keywords)
