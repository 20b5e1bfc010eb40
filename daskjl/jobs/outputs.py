"""The files that a job writes beside its target, none of which may harm what it reads."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from daskjl.errors import InputError
from daskjl.execution.settings import TLS_KEYS
from daskjl.jobs.file import Job
from daskjl.reports.output import HTML, JSON, check_output_path
from daskjl.storage.location import Location


def check_outputs(job: Job) -> None:
    taken = list(_inputs(job))
    for name, path, form in (("report", job.report, JSON), ("html", job.html, HTML)):
        if path is None:
            continue
        place = Location.parse(path)
        file = Path(place.path)
        for role, other in taken if place.is_local else ():
            if other in file.parents:
                raise InputError(f"{name} = {path!r} lies inside {role}. Put it beside {role} instead.")
            if file in (other, *other.parents) or (role == "the source" and _would_match(file, other)):
                raise InputError(f"{name} = {path!r} would overwrite {role}. Choose another name.")
        check_output_path(path, form)
        taken.append((f"the {name}", file))


def _inputs(job: Job) -> Iterator[tuple[str, Path]]:
    named = {
        "the job file": job.path,
        "the source": job.keywords["source"],
        "the target": job.keywords["target"],
        "the target given as like": job.keywords.get("like"),
        **{f"the {key}": getattr(job.cluster, key) for key in ("scheduler_file", *TLS_KEYS)},
    }
    for role, path in named.items():
        if path is not None and (place := Location.parse(path)).is_local:
            yield role, Path(place.path)


def _would_match(file: Path, pattern: Path) -> bool:
    return not pattern.exists() and fnmatchcase(str(file), str(pattern))
