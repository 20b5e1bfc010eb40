"""`${NAME}` in a job file: taking values from the environment, and keeping them out of all that is shown or stored."""

import copy
import dataclasses
import hashlib
import itertools
import json
import logging
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar, cast, get_args
from urllib.parse import quote, unquote

from daskjl import choices
from daskjl.errors import InputError

T = TypeVar("T")
Keys = tuple[str, ...]
"""The names of the tables or fields that lead to a text."""

_NAME = r"\$\{([A-Za-z_]\w*)\}"

# A shorter value counts only as a whole word, or "1" would be found in every number.
SHORTEST_FOUND_ANYWHERE = 6

# These are daskjl's own, whatever the environment holds, and programs read them.
_OWN_WORDS = {word for alias in vars(choices).values() for word in get_args(alias)} | {"float16", "float32", "float64"}

# Fields of a result that come from the data or from daskjl, and so hold no path and no option.
_DATA_FIELDS = re.compile(r"(.*_)?(id|date|at)|version|verdict|state")

# Both are matched against the text between two spaces. In the first, \0 stands for the value.
_LONGER_NAME = re.compile(r"\w[-.:]?\0|\0[-.:]?\w")
_PATH = re.compile(r"[/\\]|\.[A-Za-z]\w+\W*$")

# These log from threads of their own, which do not know what job they work for.
_CLUSTER_LOGGERS = ("distributed", "dask_jobqueue", "tornado", "asyncio")


class Variables:
    """The values that one job has taken."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        """For each form that a value may come back in, what the job file says in its place."""

        self._credentials: set[str] = set()

        self.batch: str | None = None
        """The name that the job gives its rows. Concealed, the names of all days would be the same."""

    def __bool__(self) -> bool:
        return bool(self._names)

    def expanded(self, value: T) -> T:
        """`$${` stands for a plain `${`."""
        words = re.compile(rf"\$\$\{{|(?:[-.\w]|{_NAME})+|\$\{{[^}}]*\}}?")
        return _each_text(value, lambda text, keys: words.sub(partial(self._word, keys), text))

    def _word(self, keys: Keys, match: re.Match[str]) -> str:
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
            self._names.update(dict.fromkeys(forms := _forms(os.environ[name]), f"${{{name}}}"))
            if _may_be_credential(keys, match) or "://" in os.environ[name]:
                self._credentials.update(forms)
        return expanded

    def concealed(self, value: T) -> T:
        """With `${NAME}` back in the paths and options that a text, or the fields of a result, may mention.

        A value that is only part of some other name stays, as a month does in a row's date. A credential never stays.
        """
        if not self._names:
            return value
        patterns = [
            re.escape(form)
            if len(form) >= SHORTEST_FOUND_ANYWHERE
            else rf"(?<![^\W_])(?<!\d[.,]){re.escape(form)}(?![^\W_]|[.,]\d)"
            for form in sorted(self._names, key=len, reverse=True)
        ]
        pattern = re.compile("|".join([*patterns, _NAME]))

        def conceal(text: str, keys: Keys) -> str:
            is_batch = text == self.batch and keys[-1:] in ((), ("last_batch",))
            is_data = is_batch or (keys and _DATA_FIELDS.fullmatch(keys[-1]))
            return text if is_data else pattern.sub(self._shown, text)

        return _each_text(value, conceal)

    def _shown(self, found: re.Match[str]) -> str:
        form, text = found[0], found.string
        before = re.split(r"\s", text[max(found.start() - 255, 0) : found.start()])[-1]
        after = re.split(r"\s", text[found.end() : found.end() + 255])[0]
        stays = _LONGER_NAME.search(f"{before}\0{after}") and not _PATH.search(before + form + after)
        return form if stays and form not in self._credentials else self._names.get(form, form)

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Conceals the values in the logs and warnings of this thread, and of those that share its context.

        Log handlers and the display of warnings belong to the whole process. So each job adds hooks of its own, which
        leave the messages of others alone, and jobs may begin and end in any order. A log handler that is added later
        is covered only by entering again.
        """
        loggers = [logging.root, *logging.root.manager.loggerDict.copy().values()]
        handlers = [handler for logger in loggers for handler in getattr(logger, "handlers", ())]
        filtered: set[logging.Filterer] = {logging.getLogger("daskjl"), *handlers, *filter(None, [logging.lastResort])}
        conceal, before = partial(self._conceal_record), _current.set(self)
        with _changing_hooks:
            hook = warnings.showwarning = _WarningHook(self)
            for each in filtered:
                each.addFilter(conceal)
        try:
            yield
        finally:
            _current.reset(before)
            with _changing_hooks:
                hook.has_ended = True
                while isinstance(newest := warnings.showwarning, _WarningHook) and newest.has_ended:
                    warnings.showwarning = newest.earlier
                for each in filtered:  # A new list, since another thread may be going through the old one.
                    each.filters = [other for other in each.filters if other is not conceal]

    def _conceal_record(self, record: logging.LogRecord) -> bool:
        is_background = record.name.startswith(_CLUSTER_LOGGERS) or str(record.threadName).startswith("daskjl-")
        if self and (current_variables() is self or (is_background and not current_variables())):
            record.msg, record.args = self.concealed(logging.Formatter().format(record)), None
            record.exc_info = record.exc_text = record.stack_info = None
        return True


class _WarningHook:
    def __init__(self, variables: Variables) -> None:
        self._variables, self.earlier, self.has_ended = variables, warnings.showwarning, False

    def __call__(self, message: Warning | str, category: type[Warning], *arguments: Any, **keywords: Any) -> None:
        if current_variables() is self._variables and (shown := self._variables.concealed(str(message))) != str(
            message
        ):
            message = category(shown)
        self.earlier(message, category, *arguments, **keywords)


_changing_hooks = threading.Lock()
_current: ContextVar[Variables] = ContextVar("variables")


def current_variables() -> Variables:
    return _current.get(Variables())


def sealed(value: T) -> tuple[T, dict[str, str]]:
    """For storing: `value` concealed, and for each text that this changed, a digest by which `unsealed` knows it."""
    digests, variables = {}, current_variables()

    def seal(text: str, _: Keys) -> str:
        if (shown := variables.concealed(text)) != text:
            digests[shown] = digest(text)
        return shown

    return _each_text(value, seal), digests


def unsealed(value: T, digests: Mapping[str, str]) -> T:
    """A text gets its values back only if it is then just what was sealed: a stored text cannot ask for a secret."""

    def unseal(text: str, _: Keys) -> str:
        parts = re.split(_NAME, text) if text in digests else []
        options = [_forms(os.environ.get(part, "")) if turn % 2 else [part] for turn, part in enumerate(parts)]
        candidates = map("".join, itertools.islice(itertools.product(*options), 10_000))
        return next((each for each in candidates if digest(each) == digests.get(text)), text)

    return _each_text(value, unseal)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _may_be_credential(keys: Keys, word: re.Match[str]) -> bool:
    """Whether it stands in storage options or a cluster's settings, or in a URL's login, host or query."""
    before, after = word.string[: word.start()], word.string[word.end() :]
    in_url = "://" in before and ("/" not in before.partition("://")[2] or "?" in before or "@" in after)
    return in_url or any(key == "cluster" or key.endswith("options") for key in keys)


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


def _each_text(value: T, change: Callable[[str, Keys], str], keys: Keys = ()) -> T:
    changed: Any = value
    if isinstance(value, str):
        changed = change(value, keys)
    elif isinstance(value, dict):
        changed = {key: _each_text(item, change, (*keys, str(key))) for key, item in value.items()}
    elif isinstance(value, list | tuple):
        changed = getattr(value, "_make", type(value))(_each_text(item, change, keys) for item in value)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        shown = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.repr}
        changed = copy.copy(value)
        vars(changed).update(vars(value) | _each_text(shown, change, keys))
    return cast(T, changed)
