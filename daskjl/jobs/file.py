"""Reading and checking a job file."""

import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import time
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from daskjl.api.declarations import keywords_of
from daskjl.api.project import project
from daskjl.api.verify import verify
from daskjl.checks import duration, one_of, unmistakable
from daskjl.errors import InputError, warn
from daskjl.execution.settings import ClusterSettings
from daskjl.labels.text import decode
from daskjl.reports.output import HTML, JSON, check_output_path
from daskjl.spelling import option, speaking
from daskjl.storage.location import Location
from daskjl.variables import Variables

# What TOML may give for each name in a keyword's annotation. Any other name is text.
FORMS: dict[str, tuple[str, tuple[type, ...]]] = {
    "str": ("text in quotes", (str,)),
    "bool": ("true or false", (bool,)),
    "int": ("a whole number", (int,)),
    "float": ("a number", (int, float)),
    "Duration": ('a time, such as "90m"', (str, int, float, time)),
    "Size": ('a size, such as "4GB"', (str, int, float)),
    "PathLike": ("a path in quotes", (str,)),
    "SourceLike": ("a path in quotes, or a list of them", (str, list)),
    "WeightsLike": ("a name or a path in quotes, or a list of numbers", (str, list)),
    **dict.fromkeys(("list", "Sequence", "Iterable"), ("a list of texts", (list,))),
    **dict.fromkeys(("Mapping", "Projection"), ("a table", (dict,))),
}
_PATH_TYPES = {"PathLike", "SourceLike"}


def _keys_of(function: Callable[..., Any]) -> dict[str, list[str]]:
    return {name: keyword.types for name, keyword in keywords_of(function).items()}


PROJECT_KEYS = _keys_of(project)
OWN_KEYS = {
    **{name: ["PathLike"] for name in ("report", "html", "last_run")},
    "deadline": ["Duration"],
    "expand_variables": ["bool"],
    "append": ["bool"],
    "batch": ["str"],
}
JOB_KEYS = {**PROJECT_KEYS, **OWN_KEYS, "cluster": ["Mapping"]}
# What verify shares with project is said once, at the top; but it may have a promise and a seed of its own.
_ONLY_AT_THE_TOP = PROJECT_KEYS.keys() - {"eps", "min_distance", "seed", "html"}
VERIFY_KEYS = {name: types for name, types in _keys_of(verify).items() if name not in _ONLY_AT_THE_TOP}
CLUSTER_KEYS = _keys_of(ClusterSettings)
TABLES = {"at the top, before any table": JOB_KEYS, "under [verify]": VERIFY_KEYS, "under [cluster]": CLUSTER_KEYS}
PATH_KEYS = {name: types for keys in TABLES.values() for name, types in keys.items() if _PATH_TYPES & set(types)}

OUTPUTS = {"last_run": JSON, "html": HTML, "report": JSON}

LARGEST_JOB_FILE = 1_000_000

# The first whose pattern is found explains a file that is not TOML. The line itself is not shown: it may hold a secret.
_TOML_MISTAKES = {
    "[\u201c\u201d\u2018\u2019]": 'The file has curly quotes; TOML needs straight ones (")',
    "[\u00a0\u202f\u200b]": "The file has no-break or invisible spaces, as pasted from a web page; retype them",
    "^ *```": "Remove the lines with ```, which belong to the page that it was copied from",
    r"^[\w -]+= *(\.\d|\d+,\d)": "Write numbers as in 0.3 and 1_000_000",
    r"^[\w -]+= *(True|False)\b": "Write true and false in lower case",
    r"^[\w -]+= *(?!true\b|false\b)([A-Za-z/~$]|\d+ ?[hmsGM])": 'Put text in quotes, as in mode = "exact"',
    r"\\": "Write a path with backslashes in single quotes",
}


@dataclass(frozen=True)
class Job:
    keywords: dict[str, Any]
    """For `project`, or for `append`, which calls the source `rows`."""

    report: str | None
    html: str | None
    deadline: float | None
    last_run: str | None
    cluster: ClusterSettings
    append: bool


class JobFile:
    """Read once, since it may be a pipe, or be edited during the run."""

    def __init__(self, file: str | os.PathLike[str]) -> None:
        self.path = _with_home(os.fspath(file)).absolute()
        self.variables = Variables()
        try:
            with self.path.open("rb") as stream:
                content = stream.read(LARGEST_JOB_FILE + 1)
        except OSError as error:
            raise InputError(f"Cannot read the job file {self.path}: {error.strerror}.") from error
        if len(content) > LARGEST_JOB_FILE:
            raise InputError(f"{self.path} is over 1 MB, so it is hardly a job file.")
        self._text = decode(content, f"The job file {self.path}")[0].replace("\r\n", "\n").replace("\r", "\n")

    @speaking("job")
    def job(self) -> Job:
        try:
            document = _parse(self._text)
            job = _job(self.path.parent, self.variables.expanded(document) if _expands(document) else document)
        except InputError as error:
            raise InputError(f"In the job file {self.path}: {error}") from error
        self.variables.batch = job.keywords.get("batch")
        return job

    def _paths(self) -> dict[str, str | list[str]]:
        """The paths that it names, as far as they can be made out: line by line, if it is not valid TOML."""
        try:
            documents = [tomllib.loads(self._text)]
        except tomllib.TOMLDecodeError:
            documents = []
            for line in self._text.splitlines():
                with suppress(tomllib.TOMLDecodeError):
                    documents.append(tomllib.loads(line))
        tables = [each for document in documents for each in (document, *document.values()) if isinstance(each, dict)]
        given = {key.replace("-", "_"): value for table in reversed(tables) for key, value in table.items()}
        paths = {}
        for name in given.keys() & PATH_KEYS.keys():
            with suppress(InputError):
                value = self.variables.expanded(given[name]) if _expands(given) else given[name]
                paths[name] = _value(name, value, PATH_KEYS[name], self.path.parent)
        return paths

    def output(self, name: str) -> str | None:
        """The path of one of OUTPUTS, if the job has it."""
        paths = self._paths()
        if not isinstance(path := paths.pop(name, None), str):
            return None
        check_output(name, path, {"job file": str(self.path), **paths})
        return path


def check_output(name: str, path: str, others: dict[str, str | list[str]]) -> None:
    """Writing one of OUTPUTS must harm none of the other paths, which are given by their keywords."""
    place = Location.parse(path)
    output = Path(place.path)
    for role, other in _local(others) if place.is_local else ():
        if other in output.parents and role != "the log_directory":
            raise InputError(f"{option(name, path)} lies inside {role}. Put it beside {role} instead.")
        matches = role == "the source" and not other.exists() and fnmatchcase(str(output), str(other))
        if matches or output in (other, *other.parents):
            raise InputError(f"{option(name, path)} would overwrite {role}. Choose another name.")
    check_output_path(path, OUTPUTS[name])


def _local(paths: dict[str, str | list[str]]) -> Iterator[tuple[str, Path]]:
    for name, given in paths.items():
        for path in [given] if isinstance(given, str) else given:
            with suppress(InputError):  # `project` will say what is wrong with it
                if (place := Location.parse(path)).is_local:
                    yield "the target given as like" if name == "like" else f"the {name}", Path(place.path)


def read_job(file: str | os.PathLike[str]) -> Job:
    return JobFile(file).job()


def _expands(document: Mapping[str, Any]) -> bool:
    return any(document.get(key) is True for key in ("expand_variables", "expand-variables"))


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text + "\n", parse_float=lambda number: float(unmistakable(number)))
    except tomllib.TOMLDecodeError as error:
        message = str(error).replace("end of document", f"line {len(text.splitlines())}, the end of the file")
        hint = next((f". {words}" for sign, words in _TOML_MISTAKES.items() if re.search(sign, text, re.MULTILINE)), "")
        raise InputError(f"Not valid TOML: {message}{hint}.") from error


def _job(folder: Path, document: dict[str, Any]) -> Job:
    keywords = _checked(document, JOB_KEYS, folder)
    for name in ("source", "target"):
        if name not in keywords:
            raise InputError(f'The key {name!r} is missing. Add {name} = "..." at the top, before any table.')
    cluster = _checked(keywords.pop("cluster", {}), CLUSTER_KEYS, folder)
    if "address" in cluster or "scheduler_file" in cluster:
        cluster.setdefault("kind", "scheduler")
    own = {name: keywords.pop(name, None) for name in OWN_KEYS}
    if isinstance(keywords.get("verify"), dict):
        keywords["verify"] = _checked(keywords["verify"], VERIFY_KEYS, folder)
        own["html"] = keywords["verify"].pop("html", own["html"])
    if own["html"] is not None and keywords.setdefault("verify", True) is False:
        raise InputError("html shows a verification, but verify is false. Remove one of the two.")
    if not own.pop("expand_variables") and (found := re.search(r"\$\{\w+\}", repr([keywords, own]))):
        warn(f"{found[0]} in the job file is taken as it stands. To fill it in, add expand_variables = true.")
    own["append"], batch = bool(own["append"]), own.pop("batch")
    if own["append"]:
        keywords |= {"rows": keywords.pop("source"), "batch": batch}
    elif batch is not None:
        raise InputError("batch names rows that are appended. Add append = true, or remove it.")
    return Job(keywords, **own, cluster=ClusterSettings(**cluster))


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
    items = (int, float) if "WeightsLike" in types else (str,)
    if not fits or (isinstance(value, list) and not all(isinstance(item, items) for item in value)):
        shown = "" if "Mapping" in types else f", not {value!r}"  # storage options may be secret
        raise InputError(f"{name} must be {' or '.join(forms)}{shown}.")
    if _PATH_TYPES & set(types) or ("WeightsLike" in types and str(value).lower().endswith(".npy")):
        return _anchored(name, value, folder)
    return duration(name, value) if "Duration" in types else value


def _anchored(name: str, path: str | list[str], folder: Path) -> Any:
    if not path:
        raise InputError(f"{name} is empty.")
    if isinstance(path, list):
        return [_anchored(name, each, folder) for each in path]
    if set(path) & set("\b\f\n\r\t"):
        warn(f"{name} = {path!r} holds a control character. If a backslash was meant, put the path in single quotes.")
    return path if "://" in path else str(folder / _with_home(path))


def _with_home(path: str) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path's raises on a name such as "~draft"
