"""`${NAME}` in a job file: taking values from the environment, and keeping them out of all that is shown or stored."""

import copy
import dataclasses
import hashlib
import itertools
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar, cast, get_args
from urllib.parse import quote, unquote

from daskjl import choices
from daskjl.errors import InputError

T = TypeVar("T")

_NAME = r"\$\{([A-Za-z_]\w*)\}"

# A shorter value counts only as a whole word, or "1" would be found in every number.
SHORTEST_FOUND_ANYWHERE = 6

# These are daskjl's own, whatever the environment holds, and programs read them.
_OWN_WORDS = {word for alias in vars(choices).values() for word in get_args(alias)} | {"float16", "float32", "float64"}
_OWN_KEYS = ("version", "verdict", "state", "started_at", "finished_at")


class Variables:
    """The values that one job has taken."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}

    def __bool__(self) -> bool:
        return bool(self._names)

    def expanded(self, value: T) -> T:
        """`$${` stands for a plain `${`."""
        words = re.compile(rf"\$\$\{{|(?:\w|{_NAME})+|\$\{{[^}}]*\}}?")
        return _each_text(value, lambda text: words.sub(self._word, text))

    def _word(self, match: re.Match[str]) -> str:
        if (word := match[0]) == "$${":
            return "${"
        if match[1] is None and word.startswith("$"):
            raise InputError(f"{word} is not a variable. Write ${{NAME}}, or $${{ for a plain ${{.")
        for name in re.findall(_NAME, word):
            if name not in os.environ:
                raise InputError(f"The environment variable {name} is not set. Set it, or take out ${{{name}}}.")
        expanded = re.sub(_NAME, lambda found: os.environ[found[1]], word)
        if match[1] is not None:
            self._names.update(dict.fromkeys(_forms(expanded), word))
        for name in re.findall(_NAME, word):
            self._names.update(dict.fromkeys(_forms(os.environ[name]), f"${{{name}}}"))
        return expanded

    def concealed(self, value: T) -> T:
        """With `${NAME}` back in the place of each value, in a text or in all texts of a result."""
        if not self._names:
            return value
        patterns = [
            re.escape(form)
            if len(form) >= SHORTEST_FOUND_ANYWHERE
            else rf"(?<![^\W_])(?<!\d[.,]){re.escape(form)}(?![^\W_]|[.,]\d)"
            for form in sorted(self._names, key=len, reverse=True)
        ]
        pattern = re.compile("|".join([*patterns, _NAME]))
        return _each_text(value, partial(pattern.sub, lambda found: self._names.get(found[0], found[0])), _OWN_KEYS)

    @contextmanager
    def in_force(self) -> Iterator[None]:
        before = _current.set(self)
        try:
            yield
        finally:
            _current.reset(before)


_current: ContextVar[Variables] = ContextVar("variables")


def current_variables() -> Variables:
    return _current.get(Variables())


def sealed(value: T) -> tuple[T, dict[str, str]]:
    """For storing: `value` concealed, and for each text that this changed, a digest by which `unsealed` knows it."""
    digests, variables = {}, current_variables()

    def seal(text: str) -> str:
        if (shown := variables.concealed(text)) != text:
            digests[shown] = digest(text)
        return shown

    return _each_text(value, seal), digests


def unsealed(value: T, digests: Mapping[str, str]) -> T:
    """A text gets its values back only if it is then just what was sealed: a stored text cannot ask for a secret."""

    def unseal(text: str) -> str:
        parts = re.split(_NAME, text) if text in digests else []
        options = [_forms(os.environ.get(part, "")) if turn % 2 else [part] for turn, part in enumerate(parts)]
        candidates = map("".join, itertools.islice(itertools.product(*options), 10_000))
        return next((each for each in candidates if digest(each) == digests.get(text)), text)

    return _each_text(value, unseal)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _forms(value: str) -> list[str]:
    """How a value may come back: as it is, as part of a tidied path or URL, or quoted."""
    path = re.sub(r"^(?:~|\.\.?)(?:/\.\.)*/", "", os.path.normpath(value))
    scheme, _, rest = value.partition("://")
    place = rest.partition("?")[0].rpartition("@")[2].rstrip("/")
    login = rest.rpartition("@")[0].split(":")
    plain = [value, value.strip(), *([f"{scheme}://{place}", place, *login] if rest else [path])]
    forms = list(plain)
    for text in plain:
        forms += [repr(text)[1:-1], json.dumps(text)[1:-1], quote(text, errors="ignore"), unquote(text)]
        forms.append(text.replace("'", "'\"'\"'"))  # in a shell command
    return [form for form in dict.fromkeys(forms) if form.strip("/.~ ") and form not in _OWN_WORDS]


def _each_text(value: T, change: Callable[[str], str], spared: tuple[str, ...] = ()) -> T:
    changed: Any = value
    if isinstance(value, str):
        changed = change(value)
    elif isinstance(value, dict):
        changed = {key: item if key in spared else _each_text(item, change, spared) for key, item in value.items()}
    elif isinstance(value, list | tuple):
        changed = getattr(value, "_make", type(value))(_each_text(item, change, spared) for item in value)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        shown = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.repr}
        changed = copy.copy(value)
        vars(changed).update(vars(value) | _each_text(shown, change, spared))
    return cast(T, changed)
