"""Errors and warnings. A message names the cause and the cure, with the numbers in it."""

import warnings


class DaskJLError(Exception):
    """Any error of daskjl's own."""


class InputError(DaskJLError, ValueError):
    """Bad input or usage: running it again cannot help. Exit code 2."""


class UnknownKeywordError(InputError, TypeError):
    """A keyword that a function lacks: bad input, and what Python calls a TypeError."""


class RunError(DaskJLError):
    """The run failed and may succeed later. Exit code 3."""


class TransientError(RunError):
    """A fault that often passes, such as a dropped connection. A task that raises it is tried again."""


class DaskJLWarning(UserWarning):
    """Something the user should know, which does not stop the run."""


def warn(message: str) -> None:
    warnings.warn(message, DaskJLWarning, stacklevel=3)
