"""The state of a target, told without a cluster."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

from daskjl.errors import DaskJLError, InputError
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.project.existing import SOURCE_OPTIONS
from daskjl.operations.project.provenance import is_there, moved_paths, recorded_paths
from daskjl.operations.project.run import rows_in
from daskjl.operations.project.survey import survey
from daskjl.operations.project.tasks import Work
from daskjl.operations.result import Result
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.spelling import option, speaking
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.storage.nodes import node_at
from daskjl.targets.array import TargetArray, record_of
from daskjl.targets.guard import target_location
from daskjl.targets.record import Record
from daskjl.variables import digest

_NOT_KNOWN = "It is not known whether the source has changed"


@dataclass(frozen=True)
class Status(Result):
    """The state of a target, and of its source."""

    target: str
    source: str
    state: str
    rows: int

    rows_done: int
    """Rows that are written and, as far as can be told, match the source."""

    source_rows: int | None
    """None if the source could not be looked at."""

    projection: dict[str, Any]
    eps: float | None
    verification: dict[str, Any] | None
    notes: tuple[str, ...]

    verdict: str | None = None
    """That of the stored verification."""

    source_state: str = "unknown"
    """`unchanged`, `changed`, `gone` or `unknown`."""

    source_moved: bool = False
    """The source has been moved or copied together with the target, and was looked at in its new place."""

    exit_code: int = 0
    """Under `check`: 0 if complete, current and not violated; 1 if violated; else 3. Otherwise 0."""

    def headline(self) -> str:
        faults = ["its verification found a violation"] * (self.verdict == "violated")
        faults += ["its source is gone"] * (self.source_state == "gone")
        but = f", {'but' if self.state == 'complete' else 'and'} {' and '.join(faults)}" if faults else ""
        return {
            "complete": f"{self.target} is complete{but}.",
            "incomplete": f"{self.target} is incomplete{but}. Project it again to finish it, unless a run is going.",
            "stale": f"{self.target} is stale: its source has changed{but}. Project it again to bring it up to date.",
        }[self.state]

    def facts(self) -> list[tuple[str, str]]:
        stored, matrix = self.verification or {}, dict(self.projection)
        steps = matrix.pop("preprocess", None)
        details = [str(stored["mode"])] if stored.get("mode") else []
        details += [f"eps {stored['eps']}"] if stored.get("eps") else []
        return [
            ("source", self.source + (f" ({self.source_rows:,} rows)" if self.source_rows is not None else "")),
            ("rows done", f"{self.rows_done:,} of {self.rows:,}"),
            ("projection", ", ".join(f"{name} {value}" for name, value in matrix.items() if name != "format")),
            *([("preprocess", ", ".join(steps))] if steps else []),
            ("verification", f"{stored['verdict']} ({', '.join(details)})" if stored.get("verdict") else "none"),
        ]

    def remarks(self) -> list[str]:
        moved = f"The source has moved with the target: the next run needs {option('relocate', True)}."
        return [*self.notes, *[moved] * self.source_moved]


class _Sought(NamedTuple):
    name: str
    moved: bool = False
    source: Source | None = None
    gone: bool = False
    notes: tuple[str, ...] = ()


def status_as_asked(asked: SimpleNamespace) -> Status:
    """`asked` holds the keywords of `daskjl.status`."""
    options = asked.target_storage_options
    place = target_location(asked.target, asked.storage_options if options is None else options)
    node = node_at(place)
    record = record_of(node, str(place))
    array = TargetArray.from_node(place, node) if node else None
    if record is None or array is None:
        cause = "is not a target that daskjl wrote" if node or files.names(place, 1) else "does not exist or is empty"
        raise InputError(f"The target {place} {cause}. Name an array that project wrote.")

    selection = {name: value for name in SOURCE_OPTIONS if (value := getattr(asked, name)) is not None}
    with speaking("python"):  # a note is the same for every caller
        sought = _seek(record, place, asked.storage_options, record.source.get("options", {}) | selection)
    source, work = sought.source, Work(array, record.projection, record.non_finite)
    fits = source is None or source.columns == record.projection["d"]
    found = survey(work, source if source and fits and not _same_stamp(record, source) else None, ThreadRunner(0))
    changed = source is not None and bool(not fits or found.touched or source.rows != array.rows)
    state = "incomplete" if not record.complete or found.unwritten else "stale" if changed else "complete"
    verdict = (record.verification or {}).get("verdict")
    is_sound = state == "complete" and source is not None
    return Status(
        target=str(place),
        source=sought.name,
        state=state,
        rows=array.rows,
        rows_done=array.rows - rows_in(array, found.outdated) if fits else 0,
        source_rows=source.rows if source else None,
        projection=record.projection,
        eps=record.eps,
        verification=record.verification,
        notes=sought.notes + ("Its run has not ended, and may yet try another seed.",) * record.retrying,
        verdict=verdict,
        source_state="gone" if sought.gone else "unknown" if source is None else "changed" if changed else "unchanged",
        source_moved=sought.moved,
        exit_code=0 if not asked.check else 1 if verdict == "violated" else 0 if is_sound else 3,
    )


def _seek(record: Record, target: Location, options: Mapping[str, Any] | None, selection: dict[str, str]) -> _Sought:
    described, name = record.source, record.source["name"]
    if not described["stored"]:
        return _Sought(name, notes=(f"{_NOT_KNOWN}: it was an object in memory.",))
    paths, moved = recorded_paths(described), None
    if "sealed" in described:
        beside = next(iter(moved_paths(described, target) or ()), None)
        if beside is None or digest(beside) != described["sealed"][described["identity"]]:
            return _Sought(name, notes=(f"{_NOT_KNOWN}: set the variables in {name} as the job had them.",))
        described, paths = {**described, "seen_from": str(target)}, moved_paths(described, target) or paths
    try:
        if moved := moved_paths(described, target):
            paths, name = moved, moved[0]
            options = options if options is not None else target.options
        try:
            source = open_source(paths if described.get("files") else paths[0], options, **selection)
        except InputError as error:
            return _Sought(name, bool(moved), None, not is_there(paths[0], options), (f"{_NOT_KNOWN}: {error}",))
    except DaskJLError as error:
        return _Sought(name, bool(moved), notes=(f"{_NOT_KNOWN}: {error}",))
    return _Sought(source.name if moved else name, bool(moved), source)


def _same_stamp(record: Record, source: Source) -> bool:
    recorded = record.source["stamp"]
    return record.complete and recorded is not None and recorded == source.stamp()
