"""Keeping a job's values from the environment out of logs, warnings and errors."""

import logging
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from daskjl.errors import DaskJLError, RunError
from daskjl.jobs.ending import explanation
from daskjl.variables import Variables

log = logging.getLogger("daskjl")


@contextmanager
def concealing(variables: Variables) -> Iterator[None]:
    """Covers the logs of other libraries too. An error loses its traceback, which goes concealed to the debug log."""
    make_record, show_warning = logging.getLogRecordFactory(), warnings.showwarning

    def concealed_record(*arguments: Any, **keywords: Any) -> logging.LogRecord:
        record = make_record(*arguments, **keywords)
        if variables:
            record.msg, record.args = variables.concealed(logging.Formatter().format(record)), None
            record.exc_info = record.exc_text = record.stack_info = None
        return record

    def show_concealed(message: Warning | str, category: type[Warning], *arguments: Any, **keywords: Any) -> None:
        shown = variables.concealed(str(message))
        show_warning(message if shown == str(message) else category(shown), category, *arguments, **keywords)

    logging.setLogRecordFactory(concealed_record)
    warnings.showwarning = show_concealed
    try:
        with variables.in_force():
            yield
    except Exception as error:
        if not variables:
            raise
        log.debug("%s", "".join(traceback.format_exception(error)).rstrip())
        kind = type(error) if isinstance(error, DaskJLError) else RunError
        raise kind(variables.concealed(explanation(error))) from None
    finally:
        logging.setLogRecordFactory(make_record)
        warnings.showwarning = show_warning
