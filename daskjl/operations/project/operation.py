"""A run of `project`, from its keywords to its result."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime

from daskjl.errors import warn
from daskjl.operations.absent_chunks import count_chunks, warn_of_absent_chunks
from daskjl.operations.changes import UpdatePlan
from daskjl.operations.preprocessed import unprocessed
from daskjl.operations.project.attempts import Attempted, verify_and_retry
from daskjl.operations.project.isometry import IsometryUpdater
from daskjl.operations.project.report import Changes, Projected
from daskjl.operations.project.request import IsometryRequest, Keywords
from daskjl.operations.project.run import Run
from daskjl.operations.project.update import Updater
from daskjl.operations.sizing import Sizing, eps_text
from daskjl.operations.verify.recorded import recorded_settings
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.targets.claim import claimed
from daskjl.targets.record import Record
from daskjl.transforms.registry import rotation_advice

log = logging.getLogger("daskjl")


def project_as_asked(asked: Keywords) -> Projected:
    started, run = time.perf_counter(), Run.of(asked)
    request = run.request
    with claimed(run.target) as claim, ExitStack() as ending:
        updater = (IsometryUpdater if isinstance(request, IsometryRequest) else Updater)(run, claim)
        ending.callback(updater.drop_stream)
        found = run.found_now()
        updated = updater.resume(*found) if found else updater.create(run.new_record())
        for caution in cautions(updater.plan):
            warn(caution)
        warn_about_values(updated.record, run.source, run.source.rows)
        if request.verify:
            done = verify_and_retry(updater, updated, request.verify)
        elif settings := updater.withdrawn and recorded_settings(updater.withdrawn):
            log.info("No vector has changed, but that does not prove the source's rows the same. Verifying again.")
            done = Attempted(verify_and_retry(updater, updated, settings).updated)
        else:
            done = Attempted(updated)
    return outcome(run, done, Changes.of(updater.plan, done.updated.written), started)


def cautions(plan: UpdatePlan) -> list[str]:
    """What an operator must hear about an update, beyond its list of changes."""
    texts = []
    if plan.outdated and plan.added and len(plan.removed) > len(plan.kept):
        texts.append(
            f"Most of the source's earlier files are gone ({len(plan.removed):,} of them), and {len(plan.added):,} "
            "others have come. The target mirrors its source, so it loses the rows of those that are gone."
        )
    if (row := plan.first_renumbered) is not None:
        texts.append(
            f"Rows are renumbered, from the earlier row {row:,} on, because files before them have come, gone or "
            "changed in length. Refresh whatever refers to rows by their number. To keep each row's number for ever, "
            "make a target with append instead."
        )
    return texts


def outcome(run: Run, done: Attempted, changes: Changes, started: float) -> Projected:
    request, source, notes = run.request, run.source, [*done.notes, *run.request.notes]
    if not (run.found or request.given or request.notes):
        notes += filter(None, [rotation_advice(request.method, source.columns, done.updated.array.k, source.sparse)])
    return result_of(replace(done, notes=tuple(notes)), source.name, unprocessed(source).nbytes, changes, started)


def result_of(done: Attempted, source: str, source_bytes: int, changes: Changes, started: float) -> Projected:
    array, record, notes = done.updated.array, done.updated.record, list(done.notes)
    rows_projected = sum(map(len, done.updated.written))
    if record.is_violated and not (done.verification and done.verification.verdict == "violated"):
        notes.append("The target has a violation of eps on record. daskjl status names the pair.")
    return Projected(
        source=source,
        target=str(array.location),
        rows=array.rows,
        d=record.projection["d"],
        k=array.k,
        method=record.projection["method"],
        seed=record.projection["seed"],
        dtype=array.dtype.name,
        eps=record.eps if record.eps_fixed else None,
        rows_projected=rows_projected,
        rows_reused=array.rows - rows_projected,
        rows_skipped=record.rows_skipped,
        non_finite_values=record.non_finite_values,
        missing_chunks=record.missing_chunks,
        source_bytes=source_bytes,
        target_bytes=array.rows * array.row_bytes,
        attempts=done.seeds_tried,
        seconds=time.perf_counter() - started,
        finished_at=datetime.now(UTC).isoformat(timespec="seconds"),
        verification=done.verification,
        notes=tuple(notes),
        non_finite=record.non_finite,
        preprocess=tuple(record.projection.get("preprocess", ())),
        changes=changes,
        batches=record.batches,
        last_batch=record.last_batch,
        bits=array.bits,
        bytes_per_row=array.row_bytes,
        min_distance=record.min_distance,
        weighted="weights" in record.attached,
    ).stored_at(array.location)


def warn_about_values(record: Record, source: Source, rows: int) -> None:
    absent = record.missing_chunks if source.location else count_chunks(source).absent
    warn_of_absent_chunks(source, absent, f" {option('strict', True)} refuses it.")
    if record.non_finite_values:
        fate = f"their {record.rows_skipped} rows are NaN in the target" if record.rows_skipped else "they count as 0"
        warn(f"{source.name} holds {record.non_finite_values} NaN or infinite values; {fate}.")
    if record.bound is None or record.eps is None:
        return
    k, sizing, shape = (
        record.projection["k"],
        Sizing(None, record.eps, record.bound, record.delta, 0),
        (rows, source.columns),
    )
    if (needed := sizing.needed_k(*shape, record.eps)) > k:
        anew = "begin a new target with" if record.batches else f"project anew with {option('overwrite', True)} and"
        instead = f"; it supports eps {eps_text(least)}" if (least := sizing.least_eps(*shape, k)) else ""
        warn(
            f"The {rows} rows have outgrown k = {k}: eps {record.eps:g} now needs k = {needed}{instead}. "
            f"To make room, {anew} {option('expected_rows')}."
        )
