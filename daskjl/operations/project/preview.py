"""What a run of `project` or `append` would do, told without writing anything or reading a value."""

from dataclasses import dataclass, replace
from typing import Self

from daskjl.operations.changes import UpdatePlan, merged
from daskjl.operations.project.operation import cautions
from daskjl.operations.project.report import NO_CHANGES, Changes, target_text
from daskjl.operations.project.request import Existing, IsometryRequest, Keywords
from daskjl.operations.project.run import Run
from daskjl.operations.project.staleness import assess, emptied_files, vanished
from daskjl.operations.project.tasks import Work
from daskjl.operations.recorded import files_of, is_described
from daskjl.operations.result import Result
from daskjl.operations.verify.recorded import stored_verification
from daskjl.operations.verify.settings import VerifySettings
from daskjl.storage.nodes import node_at


@dataclass(frozen=True)
class Preview(Result):
    source: str
    target: str

    action: str
    """`create`, `replace`, `finish`, `update` or `keep`."""

    rows: int
    d: int

    k: int
    """For a new isometry, the most that it may be."""

    method: str
    seed: int
    dtype: str
    eps: float | None

    rows_to_project: int
    """At most, where rows are first compared by content."""

    target_bytes: int
    verifies: bool
    notes: tuple[str, ...]
    changes: Changes = NO_CHANGES
    bits: int | None = None

    @classmethod
    def of(cls, source: str, action: str, after: Existing, verify: VerifySettings | None, changes: Changes) -> Self:
        """`after` is the target as the run would leave it."""
        array, record = after
        return cls(
            source=source,
            target=str(array.location),
            action=action,
            rows=array.rows,
            d=record.projection["d"],
            k=array.k,
            method=record.projection["method"],
            seed=record.projection["seed"],
            dtype=array.dtype.name,
            eps=verify.eps if verify else record.eps,
            rows_to_project=sum(stop - start for start, stop in changes.rows),
            target_bytes=array.rows * array.row_bytes,
            verifies=verify is not None,
            notes=(),
            changes=changes,
            bits=array.bits,
        )

    def headline(self) -> str:
        if self.action == "keep":
            return f"Dry run: {self.target} is up to date, and no row would be projected."
        return f"Dry run: would {self.action} {self.target}, projecting {self.rows_to_project:,} of {self.rows:,} rows."

    def facts(self) -> list[tuple[str, str]]:
        return [
            ("source", f"{self.source} ({self.d:,} columns)"),
            ("target", target_text(self.target, self.rows, self.k, self.dtype, self.bits, self.target_bytes)),
            ("matrix", f"{self.method}, seed {self.seed}"),
            ("would verify", ("yes" + (f", against eps {self.eps:g}" if self.eps else "")) if self.verifies else "no"),
            *(self.changes.facts("rows to write") if self.action in ("update", "finish") else []),
        ]

    def remarks(self) -> list[str]:
        return list(self.notes)


def preview_as_asked(asked: Keywords) -> Preview:
    run = Run.of(asked)
    request, source, notes = run.request, run.source, list(run.request.notes)
    if run.found is None:
        record = run.new_record()
        array = run.new_array(record.projection["k"] or min(source.rows, source.columns))
        plan = UpdatePlan(new=[range(array.rows)], added=tuple(file.name for file in files_of(source).files))
        action = "replace" if asked.overwrite and node_at(run.target) else "create"
    else:
        record, array = request.with_eps(run.found.record), replace(run.found.array, rows=source.rows)
        is_other = not is_described(source, record.source)
        found = assess(
            Work(array, record.projection, request.non_finite), record, source, run.runner, doubt_all=is_other
        )
        plan = found.plan
        if not asked.accept_vanished and (
            refusal := emptied_files(plan) or vanished(source, run.described, record, found)
        ):
            raise refusal
        action = "finish" if not record.complete else "update" if plan.outdated or array != run.found.array else "keep"
        if asked.checksum or (asked.relocate and plan.outdated):
            notes.append("The run would first compare rows by content, and write only those that differ.")
    outdated = plan.outdated
    bands = merged(array.bands_with(outdated))
    if outdated and not isinstance(request, IsometryRequest):
        run.partition(Work(array, record.projection, request.non_finite), bands)
    elif action == "update" and not (asked.checksum or asked.relocate) and isinstance(request, IsometryRequest):
        raise request.cannot_update(run.target)
    run.require_space(array, bands)
    settings = request.verify
    stands = settings and action == "keep" and stored_verification(record.verification, record.verified_with, settings)
    if stands:
        notes.append(f"The stored verification stands: {stands.verdict}.")
    preview = Preview.of(source.name, action, Existing(array, record), settings, Changes.of(plan, outdated))
    return replace(preview, verifies=preview.verifies and not stands, notes=(*notes, *cautions(plan)))
