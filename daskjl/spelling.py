"""Naming an option as the caller would type it: a keyword in Python, a flag in a shell, a key in a job file."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

Dialect = Literal["python", "shell", "job"]

_dialect: ContextVar[Dialect] = ContextVar("dialect", default="python")

# Where a flag is not simply its keyword with hyphens.
FLAGS = {
    "address": "--scheduler",
    "storage_options": "--storage-option",
    "target_storage_options": "--target-storage-option",
}


def option(name: str, value: object = None) -> str:
    """`option("mode", "exact")` is `mode="exact"`, `--mode exact` or `mode = "exact"`. Without a value, just its name.

    Call it for errors, warnings and printed summaries. Text in a result's fields must be the same for every caller.
    """
    dialect = _dialect.get()
    if dialect == "shell":
        return flag(name) if value is None or value is True else f"{flag(name)} {value}"
    if value is None:
        return name
    if dialect == "job":
        return f"{name} = {json.dumps(value)}"
    return f"{name}={json.dumps(value) if isinstance(value, str) else value}"


def flag(name: str) -> str:
    return FLAGS.get(name, f"--{name.replace('_', '-')}")


def current_dialect() -> Dialect:
    return _dialect.get()


@contextmanager
def speaking(dialect: Dialect) -> Iterator[None]:
    before = _dialect.set(dialect)
    try:
        yield
    finally:
        _dialect.reset(before)
