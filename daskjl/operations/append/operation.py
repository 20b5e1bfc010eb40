"""A run of `append`: project the new batches, write their entries and names, and then grow the array."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from daskjl.errors import RunError
from daskjl.operations.absent_chunks import count_chunks
from daskjl.operations.append.batches import Intake, NewBatch, content_digests, take_in
from daskjl.operations.changes import compare, file_versions
from daskjl.operations.project.operation import outcome, result_of, warn_about_values
from daskjl.operations.project.preview import Preview
from daskjl.operations.project.report import Changes, Projected
from daskjl.operations.project.request import Existing, Keywords, Request
from daskjl.operations.project.row_ids import AppendedIds, append_ids
from daskjl.operations.project.run import Run, existing_target, refuse_other_parameters
from daskjl.operations.project.update import Updated, Updater
from daskjl.operations.verify.appended import verify_appended
from daskjl.operations.verify.recorded import stored_verification
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings
from daskjl.sources.ids import RowIds
from daskjl.sources.opening import open_source
from daskjl.sources.placeholder import placeholder_source
from daskjl.sources.source import Source
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import claimed
from daskjl.targets.groups import ParentGroups
from daskjl.targets.ledger import Batch, batch_with_row, key_of, write_batches
from daskjl.targets.record import Record
from daskjl.variables import sealed

STEP_BYTES = 2**34
"""Many files are added in steps of about this much source, so that a run that is stopped keeps most of its work."""

LOCK_WAIT_SECONDS = 30
"""Most appends are short, so one that meets another waits for its turn."""


def append_as_asked(asked: Keywords, batch: object, names: object) -> Projected:
    started, intake = time.perf_counter(), take_in(asked, batch, names)
    if intake.run is None and not intake.renewed:
        return _nothing_new(intake, asked, started)
    with claimed(intake.target, LOCK_WAIT_SECONDS) as claim:
        # If another run has added rows in the meantime, these may be among them.
        if existing_target(intake.target, asked) != intake.found or (intake.run and intake.run.found != intake.found):
            intake = take_in(asked, batch, names)
        if intake.found is not None:
            write_batches(claim, intake.found.record.batches or 0, intake.renewed)
        if (run := intake.run) is None:
            return _nothing_new(intake, asked, started)
        updater = Updater(run, claim)
        done = _append(updater, intake) if intake.repeated is None else _repeat(updater, intake.repeated)
    return outcome(run, done, _changes(intake, done.written), started)


def _repeat(updater: Updater, batch: Batch) -> Updated:
    """Does what a run that was killed after adding the batch has left undone."""
    run, settings = updater.run, updater.run.request.verify
    array, record = _start(run)
    if run.parents.groups:  # The group has a copy of the array's metadata.
        updater.writer.save(*(run.found or (array, record)))
    done = _as_it_is(array, record, settings)
    if settings is None or done.verification or batch.stop < array.rows:
        return done
    return _verified(updater, Updated(array, record, []), batch.start, settings)


def _as_it_is(array: TargetArray, record: Record, settings: VerifySettings | None) -> Updated:
    stored = stored_verification(record.verification, record.verified_with, settings) if settings else None
    note = "Nothing was verified: only new rows can be, or the last batch if it is given again."
    return Updated(array, record, [], stored, notes=(note,) if settings and not stored else ())


def _append(updater: Updater, intake: Intake) -> Updated:
    run = updater.run
    array, record = _start(run)
    first, settings = array.rows, run.request.verify
    grown = replace(array, rows=first + run.source.rows)
    if run.parents.in_anndata:
        ParentGroups.of(run.target, grown.rows)
    updater.require_room(
        replace(updater.work(grown, record), source_at=first, kept_rows=first), [range(first, grown.rows)]
    )
    record = replace(record, source=record.source | {"named": intake.names is not None})
    if intake.spool and intake.spool.folder:
        record = replace(record, source=record.source | {"folder": str(intake.spool.folder)})
    if run.found is None:
        updater.writer.start_afresh(array, record)
    before = record
    for step in _steps(intake.new, run.source):
        array, record = _add(updater, array, record, first, step, intake.names)
    met = {name: getattr(record, name) - getattr(before, name) for name in ("non_finite_values", "rows_skipped")}
    absent = count_chunks(run.source).absent if run.source.location else 0
    warn_about_values(replace(record, missing_chunks=absent, **met), run.source, array.rows)
    updated = Updated(array, record, [range(first, array.rows)])
    return updated if settings is None else _verified(updater, updated, first, settings)


def _start(run: Run) -> Existing:
    """The target before the new rows, with this run's settings. It may be yet to be made."""
    if run.found is None:
        record = replace(run.new_record(), complete=True, seed_settled=True, batches=0)
        array, row_shape = replace(run.new_array(record.projection["k"]), rows=0), run.source.description.row_shape
        source = run.described | {"shape": [0, run.source.columns]}
        return Existing(array, replace(record, source=source, row_shape=list(row_shape or [run.source.columns])))
    array, record = run.found
    return Existing(
        array, replace(run.request.with_eps(record), non_finite=run.request.non_finite, attached=run.attached)
    )


def _steps(batches: Sequence[NewBatch], source: Source) -> Iterator[Sequence[NewBatch]]:
    first = 0
    for last, batch in enumerate(batches, 1):
        if (
            last == len(batches)
            or (batch.rows.stop - batches[first].rows.start) * source.nbytes / source.rows >= STEP_BYTES
        ):
            yield batches[first:last]
            first = last


def _add(
    updater: Updater, array: TargetArray, record: Record, source_at: int, step: Sequence[NewBatch], names: RowIds | None
) -> Existing:
    """Nothing of it counts until the last line. `source_at` is the target's row for the source's first."""
    run, count, rows = updater.run, record.batches or 0, range(step[0].rows.start, step[-1].rows.stop)
    grown, before = replace(array, rows=source_at + rows.stop), file_versions(run.source, [rows])
    new_names = None if names is None else names.read(rows.start, rows.stop)
    digests = content_digests(run, names, [batch.rows for batch in step])
    work = replace(updater.work(grown, record), checksum=False, source_at=source_at, kept_rows=array.rows)
    non_finite_values, rows_with_gaps = updater.write(work, [range(array.rows, grown.rows)])
    run.source.check_unchanged()
    if compare(before, file_versions(run.source, [rows]), trust_unknown=True).changed or any(
        batch.file.has_changed() for batch in step if batch.file and batch.file.place.is_local
    ):
        raise RunError(f"{run.source.name} changed while it was read, and was not appended. Run it again.")
    totals = (
        record.non_finite_values + non_finite_values,
        record.rows_skipped + rows_with_gaps * (work.non_finite == "skip"),
    )
    entries = [
        Batch(
            number,
            sealed(name)[0],
            key_of(name),
            source_at + own.start,
            source_at + own.stop,
            digest,
            file.version if file else None,
            key_of(file.path_in_folder) if file else None,
            None,
            *totals,
        )
        for number, ((name, own, file), digest) in enumerate(zip(step, digests, strict=True), count)
    ]
    write_batches(updater.claim, count, entries)
    if names is not None and new_names is not None:
        batch_of = partial(batch_with_row, run.target, count + len(step))
        append_ids(updater.claim, array.rows, names.name, new_names, lambda row: batch_of(row).name)
    record = replace(
        record,
        source=record.source | {"shape": [grown.rows, run.source.columns]},
        batches=count + len(step),
        last_batch=step[-1].name,
        non_finite_values=totals[0],
        rows_skipped=totals[1],
        verification=record.verification if record.is_violated else None,
        verified_with=None,
    )
    updater.writer.save(grown, record)
    return Existing(grown, record)


def _verified(updater: Updater, updated: Updated, first_row: int, settings: VerifySettings) -> Updated:
    run, array, record = updater.run, updated.array, updated.record
    updater.prepare()
    batch, target = run.source_anew(), open_source(array.location)
    if record.source.get("named"):
        target = target.described(ids=AppendedIds(array.location))
    report = verify_appended(
        batch, first_row, target, settings, run.runner, projection=record.projection, non_finite=record.non_finite
    )
    record = _with_verdict(record, report, settings)
    updater.writer.save(array, record)
    return replace(updated, record=record, verification=report)


def _with_verdict(record: Record, report: Verification, settings: VerifySettings) -> Record:
    """Appended rows never change, so the worst violation stands until a larger eps or min_distance allows it."""
    new, old = report.to_dict(), record.verification or {}
    with_new = replace(record, verification=new, verified_with=settings.to_record())
    if not record.is_violated or report.verdict == "certified" or _is_allowed(old, report):
        return with_new
    if report.verdict != "violated":
        return record
    kept, worse = (with_new, new) if _worst(new) >= _worst(old) else (record, old)
    # The suggested min_distance must be large enough for the old violation and for the new one.
    floors = [each.get("suggested_min_distance") or 0 for each in (new, old)]
    return replace(kept, verification=worse | {"suggested_min_distance": max(floors) if all(floors) else None})


def _is_allowed(violation: dict[str, Any], report: Verification) -> bool:
    """Whether the pairs behind an earlier violation are within this report's limits."""
    eps, floor = report.eps or 0, report.min_distance or 0
    by_eps = eps >= _worst(violation) and floor >= (violation.get("min_distance") or 0)
    return by_eps or (floor >= (violation.get("suggested_min_distance") or math.inf) and eps >= violation["eps"])


def _worst(report: dict[str, Any]) -> float:
    """JSON has null for the infinite distortion of two equal rows that came apart."""
    return float((report.get("worst") or {}).get("distortion") or math.inf)


def _changes(intake: Intake, rows: list[range]) -> Changes:
    added = tuple(batch.name for batch in intake.new if batch.file)
    return Changes(added, tuple(intake.changed), (), tuple((run.start, run.stop) for run in rows))


def _nothing_new(intake: Intake, asked: Keywords, started: float) -> Projected:
    assert intake.found is not None
    array, record = intake.found
    request = Request.of(asked.completed_from(intake.found), record)
    # A job with wrong settings should fail today, and not on the first night that brings a file.
    refuse_other_parameters(asked, request, placeholder_source(array.rows, record.projection["d"]), intake.found)
    done = _as_it_is(array, record, request.verify)
    name = str(intake.spool.folder if intake.spool and intake.spool.folder else record.source["name"])
    return result_of(done, name, 0, _changes(intake, []), started)


def preview_append(asked: Keywords, batch: object, names: object) -> Preview:
    intake = take_in(asked, batch, names)
    start = _start(intake.run) if intake.run else intake.found
    assert start is not None
    array, record = start
    rows = range(array.rows, array.rows + sum(len(batch.rows) for batch in intake.new))
    return Preview.of(
        intake.run.source.name if intake.run else record.source["name"],
        "create" if intake.found is None else "update" if rows else "keep",
        Existing(replace(array, rows=rows.stop), record),
        intake.run.request.verify if intake.run and rows else None,
        _changes(intake, [rows] if rows else []),
    )
