"""The state of a target, told without a cluster."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from daskjl.errors import DaskJLError, InputError
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.append.spool import Spool, SpoolFile
from daskjl.operations.changes import merged, without
from daskjl.operations.project.operation import cautions
from daskjl.operations.project.report import NO_CHANGES, Changes
from daskjl.operations.project.staleness import assess, emptied_files
from daskjl.operations.project.tasks import Work
from daskjl.operations.recorded import in_recorded_order, is_there, moved_paths, recorded_paths
from daskjl.operations.result import Result
from daskjl.sources.limits import NoRows
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option, speaking
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.storage.nodes import node_at
from daskjl.targets.array import TargetArray, record_of
from daskjl.targets.attached import attached_text
from daskjl.targets.ledger import as_committed
from daskjl.targets.receipts import lost_bands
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

    changes: Changes = NO_CHANGES
    """What the next run would find, and write."""

    bits: int | None = None

    obstacle: str | None = None
    """Why the next run would refuse the source as it is now, and what to do about that."""

    batches: int | None = None
    last_batch: str | None = None
    """Of a target that `append` made: how many batches it has, and the last one's name."""

    def headline(self) -> str:
        faults = ["its verification found a violation"] * (self.verdict == "violated")
        faults += ["its source is gone"] * (self.source_state == "gone")
        but = f", {'but' if self.state == 'complete' else 'and'} {' and '.join(faults)}" if faults else ""
        cure = self.obstacle or "Project it again to bring it up to date."
        if self.batches is not None and self.state != "complete":
            waits = f"is stale: files wait in its folder{but}. Append the folder again to take them."
            return f"{self.target} {waits if self.state == 'stale' else f'is damaged{but}. {self.obstacle}'}"
        return {
            "complete": f"{self.target} is complete{but}.",
            "incomplete": f"{self.target} is incomplete{but}. Project it again to finish it, unless a run is going.",
            "stale": f"{self.target} is stale: its source has changed{but}. {cure}",
        }[self.state]

    def facts(self) -> list[tuple[str, str]]:
        matrix = {**self.projection, **({"bits": self.bits} if self.bits else {})}
        steps = matrix.pop("preprocess", None)
        if self.rows_done == self.rows:
            is_matched = self.source_state == "unchanged" and self.batches is None
            rows = f"all {self.rows:,} are written" + " and match the source" * is_matched
        else:
            rows = f"{self.rows - self.rows_done:,} of the {self.rows:,} are missing or out of date"
        return [
            ("source", self.source + (f" ({self.source_rows:,} rows)" if self.source_rows is not None else "")),
            ("rows", rows),
            *([("batches", f"{self.batches:,}, the last being {self.last_batch}")] if self.batches else []),
            *self.changes.facts("rows to write"),
            ("projection", ", ".join(f"{name} {value}" for name, value in matrix.items() if name != "format")),
            *([("preprocess", ", ".join(steps))] if steps else []),
            ("verification", self._verification_text()),
        ]

    def _verification_text(self) -> str:
        stored = self.verification or {}
        if not stored.get("verdict"):
            return "none is stored"
        details = [f"{name} {stored[name]}" for name in ("mode", "eps", "min_distance") if stored.get(name)]
        if covered := stored.get("rows_covered"):
            details.append(f"covering {sum(stop - start for start, stop in covered):,} of the {self.rows:,} rows")
        is_outdated = self.state != "complete" and self.verdict != "violated" and self.batches is None
        return f"{self.verdict} ({', '.join(details)})" + ", but of the rows as they were before" * is_outdated

    def remarks(self) -> list[str]:
        remarks, worst = list(self.notes), (self.verification or {}).get("worst")
        if self.verdict == "violated" and isinstance(worst, Mapping) and {"i", "j"} <= worst.keys():
            until = f"its rows change, or until a run with {option('verify', True)} no longer finds one"
            if self.batches is not None:
                until = f"an append is verified with an {option('eps')} or {option('min_distance')} that allows it"
            pair = f"rows {worst['i']} and {worst['j']}"
            remarks.append(f"The worst pair found is {pair}. A violation stands until {until}.")
        if self.obstacle and self.state == "incomplete" and self.batches is None:
            remarks.append(self.obstacle)
        if self.source_moved:
            remarks.append(f"The source has moved with the target: the next run needs {option('relocate', True)}.")
        return remarks


class _Sought(NamedTuple):
    name: str
    moved: bool = False
    source: Source | None = None
    gone: bool = False
    notes: tuple[str, ...] = ()


def status_of(
    place: Location, storage_options: Mapping[str, Any] | None, selection: SourceOptions, *, check: bool
) -> Status:
    """`storage_options` and `selection` are for the source."""
    node = node_at(place)
    record = record_of(node, str(place))
    array = TargetArray.from_node(place, node) if node else None
    if record is None or array is None:
        cause = (
            "is not a target that daskjl wrote"
            if node or files.is_file(place) or files.names(place, 1)
            else "does not exist or is empty"
        )
        raise InputError(f"The target {place} {cause}. Name an array that project or append wrote.")

    if record.batches is None:
        status = _mirror_status(array, record, storage_options, selection)
    else:
        status = _appended_status(array, as_committed(record, place, array.rows), storage_options)
    # An appended target does not depend on its source, which may be gone.
    is_sound = status.state == "complete" and (status.source_state == "unchanged" or record.batches is not None)
    return replace(status, exit_code=0 if not check else 1 if record.is_violated else 0 if is_sound else 3)


def _as_recorded(array: TargetArray, record: Record) -> Status:
    """That of a sound target whose source has not been looked at."""
    return Status(
        target=str(array.location),
        source=record.source["name"],
        state="complete",
        rows=array.rows,
        rows_done=array.rows,
        source_rows=None,
        projection=record.projection,
        eps=record.eps,
        verification=record.verification,
        notes=(),
        verdict=(record.verification or {}).get("verdict"),
        bits=record.bits,
        batches=record.batches,
        last_batch=record.last_batch,
    )


def _mirror_status(
    array: TargetArray, record: Record, options: Mapping[str, Any] | None, selection: SourceOptions
) -> Status:
    with speaking("python"):  # A note is the same for every caller.
        sought = _seek(record, array.location, options, record.source.get("options", {}) | selection.given())
    source, misfit = _fitted(sought.source, record, array.location)
    work, runner = Work(array, record.projection, record.non_finite), ThreadRunner(0)
    own = plan = assess(work, record, None if misfit else source, runner).plan
    is_resized = source is not None and source.rows != array.rows
    if misfit:
        own = plan = replace(own, changed=[range(array.rows)])
    elif source is not None and is_resized:
        # The band at the old or the new end is written too, and rows beyond the new end match nothing.
        end, lost = min(array.rows, source.rows) // array.band_rows * array.band_rows, [range(source.rows, array.rows)]
        plan = replace(own, new=merged([*without(own.new, lost), range(end, source.rows)]))
        own = replace(own, changed=merged(own.changed + lost))
    changed = source is not None and bool(without(own.changed, own.new) or is_resized or misfit)
    obstacle = misfit or (str(refusal) if (refusal := emptied_files(plan)) else None)
    notes = [*sought.notes, *([] if obstacle else cautions(plan))]
    notes += ["Its run has not ended, and may yet try another seed."] * record.retrying
    return replace(
        _as_recorded(array, record),
        source=sought.name,
        state="incomplete" if not record.complete or own.new else "stale" if changed else "complete",
        rows_done=array.rows - sum(map(len, own.outdated)),
        source_rows=source.rows if source else None,
        notes=tuple(notes),
        source_state="gone" if sought.gone else "unknown" if source is None else "changed" if changed else "unchanged",
        source_moved=sought.moved,
        changes=Changes.of(plan, plan.outdated),
        obstacle=obstacle,
    )


def _appended_status(array: TargetArray, record: Record, options: Mapping[str, Any] | None) -> Status:
    """Only the folder that it was last fed from is looked at, if there is one."""
    status, folder = _as_recorded(array, record), record.source.get("folder")
    with suppress(DaskJLError):
        if (spool := Spool.of(folder, options)) is not None:
            new, _, touched = spool.against(array.location, record)
            added = _with_rows(list(new), record, options)
            status = replace(
                status,
                state="stale" if added else "complete",
                source_state="changed" if added or touched else "unchanged",
                changes=Changes(added, touched),
                notes=("The target keeps the rows that a replaced file had when it was appended.",) * bool(touched),
            )
    if lost := lost_bands(array):
        status = replace(
            status,
            state="incomplete",
            rows_done=array.rows - sum(len(array.rows_of(band)) for band in lost),
            obstacle=f"{len(lost):,} of its chunks are lost or cut short. Restore them from a good copy.",
        )
    return replace(status, source=folder or status.source)


def _with_rows(new: list[SpoolFile], record: Record, options: Mapping[str, Any] | None) -> tuple[str, ...]:
    """A file without rows never becomes a batch, so it does not wait. One that cannot be opened does."""
    try:
        places = [file.place for file in new]
        listed = open_source(places, options, **record.source.get("options", {})).listed_files() if new else ()
    except DaskJLError as error:
        return () if isinstance(error, NoRows) else tuple(file.name for file in new)
    empty = {file.name for file in listed if not file.rows}
    return tuple(file.name for file in new if file.name not in empty)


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
            source = open_source(
                paths if described.get("files") else paths[0],
                options,
                **selection,
                recorded_rows=described.get("row_dimension") or "",
            )
        except InputError as error:
            return _Sought(name, bool(moved), None, not is_there(paths[0], options), (f"{_NOT_KNOWN}: {error}",))
    except DaskJLError as error:
        return _Sought(name, bool(moved), notes=(f"{_NOT_KNOWN}: {error}",))
    return _Sought(source.name if moved else name, bool(moved), source)


def _fitted(source: Source | None, record: Record, target: Location) -> tuple[Source | None, str | None]:
    """The source in the target's order of columns, and any reason why it no longer fits."""
    if source is None:
        return None, None
    cure = f"Restore them, or project all rows again with {option('overwrite', True)}."
    try:
        columns = attached_text(target, record.attached["columns"]) if "columns" in record.attached else None
        source = in_recorded_order(source, columns, target, cure)
    except InputError as error:
        return source, str(error)
    misfit = f"The source has {source.columns:,} columns now, and had {record.projection['d']:,}. {cure}"
    return source, misfit if source.columns != record.projection["d"] else None
