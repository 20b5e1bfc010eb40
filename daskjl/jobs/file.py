"""Reading and checking a job file."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import time
from pathlib import Path
from typing import Any

from daskjl.checks import duration, one_of, unmistakable
from daskjl.errors import InputError
from daskjl.execution.settings import ClusterSettings

Kind = tuple[str, tuple[type, ...]]
TEXT: Kind = "text in quotes", (str,)
PATH: Kind = "a path in quotes", (str,)
WHOLE: Kind = "a whole number", (int,)
NUMBER: Kind = "a number", (int, float)
SWITCH: Kind = "true or false", (bool,)
TIME: Kind = 'a time, such as "90m"', (str, int, float, time)
SIZE: Kind = 'a size, such as "4GB"', (str, int, float)
LINES: Kind = "a list of texts", (list,)
TABLE: Kind = "a table", (dict,)

PROJECT_KEYS = {
    **dict.fromkeys(("source", "target", "like"), PATH),
    **dict.fromkeys(("k", "seed", "expected_rows", "attempts", "s"), WHOLE),
    **dict.fromkeys(("eps", "delta"), NUMBER),
    **dict.fromkeys(("method", "dtype", "bound", "non_finite"), TEXT),
    **dict.fromkeys(("strict", "checksum", "overwrite", "accept_vanished"), SWITCH),
    **dict.fromkeys(("projection", "storage_options"), TABLE),
    "verify": ("a table, or true or false", (dict, bool)),
}
JOB_KEYS = {**PROJECT_KEYS, "report": PATH, "html": PATH, "deadline": TIME, "cluster": TABLE}
VERIFY_KEYS = {"eps": NUMBER, "mode": TEXT, "pairs": WHOLE, "confidence": NUMBER, "seed": WHOLE, "html": PATH}
CLUSTER_KEYS = {
    **dict.fromkeys(("kind", "address", "queue", "account", "walltime", "interface", "host"), TEXT),
    **dict.fromkeys(("scheduler_file", "tls_ca_file", "tls_cert", "tls_key", "log_directory"), PATH),
    **dict.fromkeys(("workers", "threads"), WHOLE),
    **dict.fromkeys(("directives", "prologue"), LINES),
    "memory": SIZE,
    "worker_wait": TIME,
}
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
    text = _decode(content).replace("\r\n", "\n").replace("\r", "\n")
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


def _decode(content: bytes) -> str:
    """TOML asks for plain UTF-8, but editors also save with byte-order marks, as UTF-16, or in a Windows code page."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in content:
        encodings = ["utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            return content.decode(encoding).lstrip("\ufeff")
        except UnicodeDecodeError:
            continue
    raise InputError("It is not text in a known encoding. Save it as UTF-8.")


def _job(path: Path, document: dict[str, Any]) -> Job:
    keywords = _checked(document, JOB_KEYS, path.parent)
    for name in ("source", "target"):
        if name not in keywords:
            raise InputError(f'The key {name!r} is missing. Add {name} = "..." at the top, before any table.')
    cluster = _checked(keywords.pop("cluster", {}), CLUSTER_KEYS, path.parent)
    if "address" in cluster or "scheduler_file" in cluster:
        cluster.setdefault("kind", "scheduler")
    report, html, deadline = (keywords.pop(name, None) for name in ("report", "html", "deadline"))
    if isinstance(keywords.get("verify"), dict):
        keywords["verify"] = _checked(keywords["verify"], VERIFY_KEYS, path.parent)
        html = keywords["verify"].pop("html", html)
    if html is not None and keywords.setdefault("verify", True) is False:
        raise InputError("html shows a verification, but verify is false. Remove one of the two.")
    return Job(path, keywords, report, html, deadline, ClusterSettings(**cluster))


def _checked(table: Mapping[str, Any], known: Mapping[str, Kind], folder: Path) -> dict[str, Any]:
    values = {}
    for spelled, value in table.items():
        name = spelled.replace("-", "_")
        if name not in known and (homes := [where for where, keys in TABLES.items() if name in keys]):
            raise InputError(f"The key {spelled!r} is in the wrong place: it belongs {' or '.join(homes)}.")
        kind = known[one_of("key", name, known)]
        if name in values:
            raise InputError(f"The key {name!r} is given twice.")
        if kind is WHOLE and isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            value = int(value)
        if type(value) not in kind[1] or (kind is LINES and not all(isinstance(line, str) for line in value)):
            # The value of storage_options may be a secret.
            raise InputError(f"{spelled} must be {kind[0]}" + ("." if kind is TABLE else f", not {value!r}."))
        if kind is PATH:
            value = _anchored(spelled, value, folder)
        values[name] = duration(spelled, value) if kind is TIME else value
    return values


def _anchored(name: str, path: str, folder: Path) -> str:
    if not path:
        raise InputError(f"{name} is empty.")
    return path if "://" in path else str(folder / _with_home(path))


def _with_home(path: str) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path's raises on a name such as "~draft"
