"""Reading and checking a job file."""

import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import time
from pathlib import Path
from typing import Any

from daskjl.api.declarations import keywords_of
from daskjl.api.project import project
from daskjl.api.verify import verify
from daskjl.checks import duration, one_of, unmistakable
from daskjl.errors import InputError
from daskjl.execution.settings import ClusterSettings
from daskjl.labels.text import decode
from daskjl.spelling import speaking

# What TOML may give for each name in a keyword's annotation. Any other name is text.
FORMS: dict[str, tuple[str, tuple[type, ...]]] = {
    "str": ("text in quotes", (str,)),
    "bool": ("true or false", (bool,)),
    "int": ("a whole number", (int,)),
    "float": ("a number", (int, float)),
    "Duration": ('a time, such as "90m"', (str, int, float, time)),
    "Size": ('a size, such as "4GB"', (str, int, float)),
    **dict.fromkeys(("PathLike", "SourceLike"), ("a path in quotes", (str,))),
    **dict.fromkeys(("list", "Sequence", "Iterable"), ("a list of texts", (list,))),
    **dict.fromkeys(("Mapping", "Projection"), ("a table", (dict,))),
}


def _keys_of(function: Callable[..., Any]) -> dict[str, list[str]]:
    return {name: keyword.types for name, keyword in keywords_of(function).items()}


PROJECT_KEYS = _keys_of(project)
OWN_KEYS = {"report": ["PathLike"], "html": ["PathLike"], "deadline": ["Duration"]}
JOB_KEYS = {**PROJECT_KEYS, **OWN_KEYS, "cluster": ["Mapping"]}
# What verify shares with project is said once, at the top; but it has an eps and a seed of its own.
VERIFY_KEYS = {
    name: types for name, types in _keys_of(verify).items() if name not in PROJECT_KEYS.keys() - {"eps", "seed", "html"}
}
CLUSTER_KEYS = _keys_of(ClusterSettings)
TABLES = {"at the top, before any table": JOB_KEYS, "under [verify]": VERIFY_KEYS, "under [cluster]": CLUSTER_KEYS}

LARGEST_JOB_FILE = 1_000_000


@dataclass(frozen=True)
class Job:
    path: Path
    keywords: dict[str, Any]
    """For `project`."""

    report: str | None
    html: str | None
    deadline: float | None
    cluster: ClusterSettings


@speaking("job")
def read_job(file: str | os.PathLike[str]) -> Job:
    path = _with_home(os.fspath(file)).absolute()
    try:
        with path.open("rb") as stream:
            content = stream.read(LARGEST_JOB_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from error
    try:
        return _job(path, _parse(content))
    except InputError as error:
        raise InputError(f"In the job file {path}: {error}") from error


def _parse(content: bytes) -> dict[str, Any]:
    if len(content) > LARGEST_JOB_FILE:
        raise InputError("It is over 1 MB, so it is hardly a job file.")
    text = decode(content, "It")[0].replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text + "\n", parse_float=lambda number: float(unmistakable(number)))
    except tomllib.TOMLDecodeError as error:
        message = str(error).replace("end of document", f"line {len(text.splitlines())}, the end of the file")
        if set(text) & set("\u201c\u201d\u2018\u2019"):
            message += '. The file has curly quotes; TOML needs straight ones (")'
        elif set(text) & set("\u00a0\u202f\u200b"):
            message += ". The file has no-break or invisible spaces, as pasted from a web page; retype them"
        elif "\\" in text:
            message += ". Write a path with backslashes in single quotes"
        raise InputError(f"Not valid TOML: {message}.") from error


def _job(path: Path, document: dict[str, Any]) -> Job:
    keywords = _checked(document, JOB_KEYS, path.parent)
    for name in ("source", "target"):
        if name not in keywords:
            raise InputError(f'The key {name!r} is missing. Add {name} = "..." at the top, before any table.')
    cluster = _checked(keywords.pop("cluster", {}), CLUSTER_KEYS, path.parent)
    if "address" in cluster or "scheduler_file" in cluster:
        cluster.setdefault("kind", "scheduler")
    report, html, deadline = (keywords.pop(name, None) for name in OWN_KEYS)
    if isinstance(keywords.get("verify"), dict):
        keywords["verify"] = _checked(keywords["verify"], VERIFY_KEYS, path.parent)
        html = keywords["verify"].pop("html", html)
    if html is not None and keywords.setdefault("verify", True) is False:
        raise InputError("html shows a verification, but verify is false. Remove one of the two.")
    return Job(path, keywords, report, html, deadline, ClusterSettings(**cluster))


def _checked(table: Mapping[str, Any], known: Mapping[str, list[str]], folder: Path) -> dict[str, Any]:
    values = {}
    for spelled, value in table.items():
        name = spelled.replace("-", "_")
        if name not in known and (homes := [where for where, keys in TABLES.items() if name in keys]):
            raise InputError(f"The key {spelled!r} is in the wrong place: it belongs {' or '.join(homes)}.")
        if one_of("key", name, known) in values:
            raise InputError(f"The key {name!r} is given twice.")
        values[name] = _value(spelled, value, known[name], folder)
    return values


def _value(name: str, value: Any, types: list[str], folder: Path) -> Any:
    forms = dict(FORMS.get(each, FORMS["str"]) for each in types)
    if types == ["int"] and isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    fits = any(type(value) in allowed for allowed in forms.values())
    if not fits or (isinstance(value, list) and not all(isinstance(line, str) for line in value)):
        shown = "" if "Mapping" in types else f", not {value!r}"  # storage options may be secret
        raise InputError(f"{name} must be {' or '.join(forms)}{shown}.")
    if "PathLike" in types or "SourceLike" in types:
        return _anchored(name, value, folder)
    return duration(name, value) if "Duration" in types else value


def _anchored(name: str, path: str, folder: Path) -> str:
    if not path:
        raise InputError(f"{name} is empty.")
    return path if "://" in path else str(folder / _with_home(path))


def _with_home(path: str) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path's raises on a name such as "~draft"
