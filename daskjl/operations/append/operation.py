"""A run of `append`: project the new batches, write their entries and names, and then grow the array."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError, RunError
from daskjl.operations.absent_chunks import count_chunks
from daskjl.operations.append.batches import Intake, NewBatch, content_digests, take_in
from daskjl.operations.changes import compare, file_versions
from daskjl.operations.project.attempts import Attempted
from daskjl.operations.project.operation import outcome, result_of, warn_about_values
from daskjl.operations.project.preview import Preview
from daskjl.operations.project.report import Changes, Projected
from daskjl.operations.project.request import Existing, Keywords, Request
from daskjl.operations.project.row_ids import first_repeated, name_keys, warn_of_repeated_names
from daskjl.operations.project.run import Run, existing_target
from daskjl.operations.project.update import Updated, Updater
from daskjl.operations.verify.appended import verify_appended
from daskjl.operations.verify.recorded import stored_verification
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings
from daskjl.sources.ids import RowIds, as_text
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import Claim, claimed
from daskjl.targets.groups import ParentGroups
from daskjl.targets.ids import APPENDED_ROWS_PER_FILE, ids_folder, stored_ids, write_ids
from daskjl.targets.ledger import Batch, key_of, write_batches
from daskjl.targets.record import Record
from daskjl.variables import sealed

STEP_BYTES = 2**34
"""Many files are added in steps of about this much source, so that a run that is stopped keeps most of its work."""


def append_as_asked(asked: Keywords, batch: object, names: object) -> Projected:
    started = time.perf_counter()
    while True:
        intake = take_in(asked, batch, names)
        if (run := intake.run) is None:
            return _nothing_new(intake, asked, started)
        with claimed(intake.target) as claim:
            # If another run has added rows in the meantime, these may be among them.
            if existing_target(intake.target, asked) == intake.found == run.found:
                done = _append(Updater(run, claim), intake)
                break
    return outcome(run, done, _changes(intake, done.updated.written), started)


def _append(updater: Updater, intake: Intake) -> Attempted:
    run = updater.run
    array, record = _start(run)
    first, settings = array.rows, run.request.verify
    if intake.repeated is not None:
        if run.parents.groups:  # A killed run may have left the group's copy of the metadata behind.
            updater.writer.save(*(run.found or (array, record)))
        stored = settings and stored_verification(record.verification, record.verified_with, settings)
        if stored or settings is None or intake.repeated.stop < array.rows:
            return Attempted(Updated(array, record, []), stored or None)
        return _verified(updater, Updated(array, record, []), intake.repeated.start, settings)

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
    return Attempted(updated) if settings is None else _verified(updater, updated, first, settings)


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
    run, rows = updater.run, range(step[0].rows.start, step[-1].rows.stop)
    grown, before = replace(array, rows=source_at + rows.stop), file_versions(run.source, [rows])
    if names is not None:
        _append_names(updater.claim, array.rows, names, rows)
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
            sealed(name)[0],
            key_of(name),
            source_at + own.start,
            source_at + own.stop,
            digest,
            file.version if file else None,
            key_of(file.path_in_folder) if file else None,
            *totals,
        )
        for (name, own, file), digest in zip(step, digests, strict=True)
    ]
    write_batches(updater.claim, record.batches or 0, entries)
    record = replace(
        record,
        source=record.source | {"shape": [grown.rows, run.source.columns]},
        batches=(record.batches or 0) + len(step),
        last_batch=step[-1].name,
        non_finite_values=totals[0],
        rows_skipped=totals[1],
        verification=record.verification if record.is_violated else None,
        verified_with=None,
    )
    updater.writer.save(grown, record)
    return Existing(grown, record)


def _append_names(claim: Claim, kept_rows: int, names: RowIds, rows: range) -> None:
    """Rewrites the last file of names, and adds more. The new names are compared with those in that file."""
    number, title = max(kept_rows - 1, 0) // APPENDED_ROWS_PER_FILE, names.name
    first, values = number * APPENDED_ROWS_PER_FILE, names.read(rows.start, rows.stop)
    if kept_rows:
        if (stored := stored_ids(claim.target, number)) is None:
            file = ids_folder(claim.target) / str(number)
            raise InputError(f"The names in {file} are missing or damaged. Restore that file from a good copy.")
        title, earlier = stored.parsed()
        values = np.concatenate([earlier[: kept_rows - first], _of_same_type(values, earlier, claim)])
    if (repeated := first_repeated(name_keys(values), kept_rows - first)) is not None:
        count, *places = repeated
        warn_of_repeated_names(count, as_text(values[places[:1]])[0], *(f"row {first + at:,}" for at in places))
    for at in range(0, len(values), APPENDED_ROWS_PER_FILE):
        piece = values[at : at + APPENDED_ROWS_PER_FILE]
        write_ids(claim, number + at // APPENDED_ROWS_PER_FILE, title, piece, None, durable=True)


def _of_same_type(new: Dense, earlier: Dense, claim: Claim) -> Dense:
    """Earlier names never change, so the new ones must fit their type."""
    if earlier.dtype.kind == "O":
        return new if new.dtype.kind == "O" else as_text(new)
    if {new.dtype.kind, earlier.dtype.kind} <= set("iuf") or new.dtype.kind == earlier.dtype.kind:
        with np.errstate(invalid="ignore"):
            converted = new.astype(earlier.dtype)
        if (
            np.array_equal(converted.astype(new.dtype), new, equal_nan=True)
            and not (converted != new)[new == new].any()
        ):
            return converted
    raise InputError(
        f"The rows of {claim.target} have names of the type {earlier.dtype}, which cannot hold such names as "
        f"{as_text(new[:1])[0]!r}. Give names of that type with {option('ids')}."
    )


def _verified(updater: Updater, updated: Updated, first_row: int, settings: VerifySettings) -> Attempted:
    run, (array, record) = updater.run, (updated.array, updated.record)
    arrays = run.source_anew(), first_row, open_source(array.location)
    report = verify_appended(*arrays, settings, run.runner, projection=record.projection, non_finite=record.non_finite)
    if report.verdict == "violated" or not record.is_violated or _clears(report, record):
        record = replace(record, verification=report.to_dict(), verified_with=settings.to_record())
        updater.writer.save(array, record)
    return Attempted(replace(updated, record=record), report)


def _clears(report: Verification, record: Record) -> bool:
    """Appended rows never change, so only another eps or min_distance can clear a violation among them."""
    stored = record.verification or {}
    is_looser = any((getattr(report, name) or 0) > (stored.get(name) or 0) for name in ("eps", "min_distance"))
    covers_all = vars(report).get("rows_covered") in (None, ((0, report.rows),))
    return (is_looser and covers_all) or (stored.get("worst") or {}).get("distortion", np.inf) <= (report.eps or 0)


def _changes(intake: Intake, rows: list[range]) -> Changes:
    added = tuple(batch.name for batch in intake.new if batch.file)
    return Changes(added, tuple(intake.changed), (), tuple((run.start, run.stop) for run in rows))


def _nothing_new(intake: Intake, asked: Keywords, started: float) -> Projected:
    assert intake.found is not None
    array, record = intake.found
    settings = Request.of(asked.completed_from(intake.found), record).verify
    stored = settings and stored_verification(record.verification, record.verified_with, settings)
    name = str(intake.spool.folder if intake.spool and intake.spool.folder else record.source["name"])
    done = Attempted(Updated(array, record, []), stored or None)
    return result_of(done, name, 0, _changes(intake, []), started)


def preview_append(asked: Keywords, batch: object, names: object) -> Preview:
    intake = take_in(asked, batch, names)
    start = _start(intake.run) if intake.run else intake.found
    assert start is not None
    (array, record), rows = start, sum(len(batch.rows) for batch in intake.new)
    settings = intake.run.request.verify if intake.run and rows else None
    return Preview(
        source=intake.run.source.name if intake.run else record.source["name"],
        target=str(intake.target),
        action="create" if intake.found is None else "update" if rows else "keep",
        rows=array.rows + rows,
        d=record.projection["d"],
        k=array.k,
        method=record.projection["method"],
        seed=record.projection["seed"],
        dtype=array.dtype.name,
        eps=settings.eps if settings else record.eps,
        rows_to_project=rows,
        target_bytes=(array.rows + rows) * array.row_bytes,
        verifies=settings is not None,
        notes=(),
        changes=_changes(intake, [range(array.rows, array.rows + rows)] * bool(rows)),
        bits=array.bits,
    )
