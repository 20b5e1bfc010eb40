"""The state of a target, told without a cluster."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from daskjl.errors import DaskJLError, InputError
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.project.survey import survey
from daskjl.operations.project.tasks import Work
from daskjl.operations.result import Result
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.storage.nodes import node_at
from daskjl.targets import files
from daskjl.targets.array import TargetArray, record_of
from daskjl.targets.guard import target_location
from daskjl.targets.record import Record


@dataclass(frozen=True)
class Status(Result):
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

    def headline(self) -> str:
        again = "Project it again"
        return {
            "complete": f"{self.target} is complete.",
            "incomplete": f"{self.target} is incomplete. {again} to finish it, unless a run is still going.",
            "stale": f"{self.target} is stale: its source has changed. {again} to bring it up to date.",
        }[self.state]

    def facts(self) -> list[tuple[str, str]]:
        verdict = f"{self.verification['verdict']} ({self.verification['mode']})" if self.verification else "none"
        return [
            ("source", self.source + (f" ({self.source_rows:,} rows)" if self.source_rows is not None else "")),
            ("rows done", f"{self.rows_done:,} of {self.rows:,}"),
            ("projection", ", ".join(f"{name} {value}" for name, value in self.projection.items() if name != "format")),
            ("verification", verdict),
        ]

    def remarks(self) -> list[str]:
        return list(self.notes)


def status_of(target: object, storage_options: Mapping[str, Any] | None) -> Status:
    place = target_location(target, storage_options)
    node = node_at(place)
    record = record_of(node, str(place))
    array = TargetArray.from_node(place, node) if node else None
    if record is None or array is None:
        cause = "is not a target that daskjl wrote" if node or files.names(place) else "does not exist or is empty"
        raise InputError(f"{place} {cause}. Name an array that project wrote.")

    runner = ThreadRunner(0)
    work = Work(array, record.projection, record.non_finite)
    found = survey(work, None, runner)
    state = "complete" if record.complete and found.rows_current == array.rows else "incomplete"
    source, notes = _recorded_source(record, storage_options)
    rows_done = found.rows_current
    if source is not None and not _same_stamp(record, source):
        rows_done = 0
        if source.columns == record.projection["d"]:
            shared_rows = replace(array, rows=min(array.rows, source.rows))
            rows_done = survey(replace(work, array=shared_rows), source, runner).rows_current
        if state == "complete" and not rows_done == array.rows == source.rows:
            state = "stale"
    return Status(
        target=str(place),
        source=record.source["name"],
        state=state,
        rows=array.rows,
        rows_done=rows_done,
        source_rows=source.rows if source else None,
        projection=record.projection,
        eps=record.eps,
        verification=record.verification,
        notes=notes,
    )


def _recorded_source(record: Record, options: Mapping[str, Any] | None) -> tuple[Source | None, tuple[str, ...]]:
    unknown = "It is not known whether the source has changed"
    if not record.source["stored"]:
        return None, (f"{unknown}: it was an object in memory.",)
    try:
        return open_source(record.source["identity"], options), ()
    except DaskJLError as error:
        return None, (f"{unknown}: {error}",)


def _same_stamp(record: Record, source: Source) -> bool:
    recorded = record.source["stamp"]
    return record.complete and recorded is not None and recorded == source.stamp()


status = __import__("daskjl.api.status", fromlist=["status"]).status  # until its importers have moved
