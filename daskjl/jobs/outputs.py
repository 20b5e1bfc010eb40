"""The files that a job writes beside its target, none of which may harm what it reads."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any

from daskjl.errors import DaskJLError, InputError
from daskjl.jobs.ending import exit_code, explanation
from daskjl.jobs.file import JobFile
from daskjl.reports.output import HTML, JSON, check_output_path, write_output
from daskjl.storage.location import Location
from daskjl.version import __version__

if TYPE_CHECKING:
    from daskjl.operations.result import Result

log = logging.getLogger("daskjl")

OUTPUTS = {"last_run": JSON, "html": HTML, "report": JSON}
ROLES = {"like": "the target given as like"}


def check_output(file: JobFile, name: str) -> str | None:
    """The path of one of OUTPUTS, if the job has it."""
    paths = file.paths()
    if not isinstance(path := paths.pop(name, None), str):
        return None
    place = Location.parse(path)
    output = Path(place.path)
    for role, other in _local({"job file": str(file.path), **paths}) if place.is_local else ():
        if other in output.parents and role != "the log_directory":
            raise InputError(f"{name} = {path!r} lies inside {role}. Put it beside {role} instead.")
        if output in (other, *other.parents) or (role == "the source" and _would_match(output, other)):
            raise InputError(f"{name} = {path!r} would overwrite {role}. Choose another name.")
    check_output_path(path, OUTPUTS[name])
    return path


def _local(paths: dict[str, str | list[str]]) -> Iterator[tuple[str, Path]]:
    for name, given in paths.items():
        for path in [given] if isinstance(given, str) else given:
            with suppress(InputError):  # `project` will say what is wrong with it
                if (place := Location.parse(path)).is_local:
                    yield ROLES.get(name, f"the {name}"), Path(place.path)


def _would_match(file: Path, pattern: Path) -> bool:
    return not pattern.exists() and fnmatchcase(str(file), str(pattern))


def write_json(path: str, document: dict[str, Any]) -> None:
    write_output(path, JSON, json.dumps(document, indent=2, allow_nan=False) + "\n")


class LastRun:
    """The file that says how the last run ended."""

    def __init__(self, file: JobFile, *, wanted: bool) -> None:
        self._file, self._wanted, self._started_at = file, wanted, _now()

    def record(self, end: "Result | BaseException") -> None:
        if self._wanted and (path := check_output(self._file, "last_run")) is not None:
            document = {
                "exit_code": exit_code(end),
                "error": explanation(end) if isinstance(end, BaseException) else None,
                "started_at": self._started_at,
                "finished_at": _now(),
                "version": __version__,
                "result": None if isinstance(end, BaseException) else end.to_dict(),
            }
            write_json(path, document)

    @contextmanager
    def recording_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            try:
                self.record(error)
            except DaskJLError as fault:
                if (reason := self._file.variables.concealed(str(fault))) != str(error):
                    log.warning("warning: last_run was not written: %s", reason)
            raise


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
