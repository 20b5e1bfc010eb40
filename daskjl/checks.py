"""Checks of arguments and of the deadline, so that every entry point refuses the same things in the same words."""

import difflib
import inspect
import math
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from numbers import Integral, Real
from typing import ParamSpec, TypeAlias, TypeVar

from daskjl.errors import InputError, RunError, UnknownKeywordError

P = ParamSpec("P")
R = TypeVar("R")

Duration: TypeAlias = float | str
"""Seconds, or text such as "90m"."""

Size: TypeAlias = int | str
"""Bytes, or text such as "4GB"."""

MAX_ROWS = 2**48
MAX_COLUMNS = 2**40
MAX_K = 2**24
MAX_SEED = 2**64 - 1

_NUMBER = r"\d+(?:\.\d+)?"
_SIZE = r"\+?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE]\+?\d+)? *[A-Za-z]*"
_TIME_SPAN = rf"({_NUMBER}) *(days?|d|hours?|h|minutes?|min|m|seconds?|sec|s) *"
_SECONDS_IN = {"d": 86400, "h": 3600, "m": 60, "s": 1}

_deadline = ContextVar("deadline", default=math.inf)


def whole_number(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    number = int(value)
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number}.")
    if most is not None and number > most:
        raise InputError(f"{name} is {number}, past the limit of {most}.")
    return number


def unmistakable(number: str) -> str:
    """A number as typed, unless it is one that much of the world reads as thousands."""
    if re.fullmatch(r"[1-9]\d{0,2}\.000", number):
        raise InputError(f"{number} is ambiguous. Write {number[:-4]} or {number.replace('.', '')}.")
    return number


def fraction(name: str, value: object) -> float:
    """A number strictly between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, both excluded, not {value!r}.")
    return float(value)


def valid_seed(value: object) -> int:
    return whole_number("seed", value, 0, MAX_SEED)


def one_of(name: str, value: object, known: Iterable[str]) -> str:
    known = list(known)
    if isinstance(value, str) and value in known:
        return value
    raise InputError(f"Unknown {name} {value!r}.{suggestion(value, known)} Choose from: {', '.join(known)}.")


def suggestion(value: object, known: list[str]) -> str:
    """A sentence to append, or nothing if no known word is close."""
    spelled = str(value).lower()
    close = difflib.get_close_matches(spelled, known, n=1) or [each for each in known if each[:3] == spelled[:3]]
    return f" Did you mean {close[0]!r}?" if close else ""


def strict_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Refuses a keyword that `function` lacks, and names the one that was meant. None counts as left out."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name not in ("self", "cls")]
    known = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
    title = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        for name in [name for name in keywords if name not in known]:
            hint = suggestion(name, known)
            if keywords[name] is None:
                del keywords[name]
            elif hint or len(known) == len(parameters):
                cure = hint or f" Its keywords are: {', '.join(known)}."
                raise UnknownKeywordError(f"{title}() has no keyword {name!r}.{cure}")
        return function(*arguments, **keywords)

    return checked


def size(name: str, value: object) -> int:
    """Bytes, from a number or from text such as `4GB` or `512 MiB`."""
    from dask.utils import parse_bytes

    # Dask alone would read "GB" as 1 GB, and "1 5GB" as 15.
    with suppress(ValueError, OverflowError):
        if re.fullmatch(_SIZE, text := str(value).strip()) and (count := int(parse_bytes(text))) >= 1_000_000:
            return count
    raise InputError(f"{name} must be a size of at least 1MB, as one number and its unit, such as 4GB; not {value!r}.")


def duration(name: str, value: object) -> float:
    """Seconds, from a number or from text such as `90m`, `1h30m` or `01:30:00`."""
    seconds, text = 0.0, str(value).strip().lower()
    spans = [(float(number), unit[0]) for number, unit in re.findall(_TIME_SPAN, text)]
    if (isinstance(value, int | float) and not isinstance(value, bool)) or re.fullmatch(_NUMBER, text):
        seconds = float(text)
    elif clock := re.fullmatch(r"(\d+):(\d\d):(\d\d)", text):
        seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    elif re.fullmatch(f"(?:{_TIME_SPAN})+", text) and len({unit for _, unit in spans}) == len(spans):
        seconds = sum(number * _SECONDS_IN[unit] for number, unit in spans)
    elif re.fullmatch(rf"(?:{_TIME_SPAN}|\d+[: ]+)+(?:{_NUMBER})?", text):
        raise InputError(f'{name} is ambiguous: {value!r}. Give each number a unit of its own, as in "1h30m".')
    if not 0 < seconds < math.inf:
        raise InputError(f'{name} must be a time above 0, such as 90 (seconds), "45m" or "01:30:00"; not {value!r}.')
    return float(seconds)


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Sets the run's deadline, which runners carry into their tasks. An earlier one stays in force."""
    before = _deadline.set(min(_deadline.get(), time.monotonic() + seconds))
    try:
        yield
    finally:
        _deadline.reset(before)


def seconds_left() -> float:
    """Until the deadline: infinite without one, negative after it."""
    return _deadline.get() - time.monotonic()


def check_deadline() -> None:
    """Cheap enough for every turn of a long loop, in a task or outside."""
    if seconds_left() < 0:
        raise RunError("The deadline passed. Finished work is kept: run the same command again to go on.")
