"""A run of `project`: bring the target up to date, verify it, try further seeds, and tell the result."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime

from daskjl.errors import InputError, warn
from daskjl.operations.absent_chunks import count_chunks, warn_of_absent_chunks
from daskjl.operations.changes import UpdatePlan, Watch, merged
from daskjl.operations.preprocessed import unprocessed
from daskjl.operations.project.isometry import IsometryUpdater
from daskjl.operations.project.report import Changes, Projected
from daskjl.operations.project.request import IsometryRequest, Keywords
from daskjl.operations.project.run import Run
from daskjl.operations.project.update import ROUNDS, Updated, Updater
from daskjl.operations.sizing import Sizing, eps_text
from daskjl.operations.verify.operation import verify_sources
from daskjl.operations.verify.recorded import measured_again, recorded_settings, stored_verification
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings
from daskjl.operations.verify.summary import with_present_names
from daskjl.sources.opening import open_source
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
            updated = _verify_and_retry(updater, updated, request.verify)
        elif settings := updater.withdrawn and recorded_settings(updater.withdrawn):
            log.info("No vector has changed, but that does not prove the source's rows the same. Verifying again.")
            updated = replace(_verify_and_retry(updater, updated, settings), verification=None)
    return outcome(run, updated, Changes.of(updater.plan, updated.written), started)


def _verify_and_retry(updater: Updater, updated: Updated, settings: VerifySettings) -> Updated:
    """Under `attempts`, a violation is followed by the next seed."""
    request, may_move = updater.run.request, updated.record.retrying
    last_seed, tried = updated.record.requested_seed + request.attempts - 1, 1
    while True:
        stored = updated.record
        if verification := stored_verification(stored.verification, stored.verified_with, settings):
            log.info("No row has changed, so the stored verification stands.")
            record, verification = stored, with_present_names(verification, updater.run.source)
        else:
            updated, verification = _verified(updater, updated, settings)
            stored = updated.record
            record = replace(stored, verification=verification.to_dict(), verified_with=settings.to_record())
        seed = record.projection["seed"]
        if verification.verdict != "violated" or seed >= last_seed or not may_move:
            break
        log.info("Seed %d violates eps %g; trying seed %d.", seed, settings.eps, seed + 1)
        spec = {**record.projection, "seed": seed + 1}
        updated = updater.create(
            replace(record, projection=spec, complete=False, verification=None, verified_with=None)
        )
        tried += 1
    if record != stored or record.retrying:
        record = replace(record, retrying=False, seed_settled=True)
        updater.writer.save(updated.array, record)
    notes = _notes_on_seeds(record, verification, may_move) if request.attempts > 1 else ()
    return replace(updated, record=record, verification=verification, seeds_tried=tried, notes=notes)


def _verified(updater: Updater, updated: Updated, settings: VerifySettings) -> tuple[Updated, Verification]:
    """A report on rows that stayed as they were projected. Those that did not are projected again first."""
    updater.prepare()
    run, array, doubted = updater.run, updated.array, list[range]()
    for _ in range(ROUNDS):
        source, target, record = run.source_anew(), open_source(array.location), updated.record
        stream, report, failure = updater.stream, None, None
        # A certificate needs rows that kept their values, and not just their vectors. A stream gives none.
        watch = None if stream else Watch(source, run.runner, doubted)
        try:
            report = verify_sources(
                source,
                target,
                settings,
                run.runner,
                projection=record.projection,
                non_finite=record.non_finite,
                checksum=run.asked.checksum,
                finish_stream=stream.finish if stream else None,
            )
        except InputError as error:  # such as NaN in a target's row that the source has filled in since
            failure = error
        updater.drop_stream()
        if outdated := updater.recheck(array, record).plan.changed:
            again = updater.catch_up(array, record, outdated)
            updated = replace(again, written=merged(updated.written + again.written))
        elif report is None:
            raise failure or updater.keeps_changing()
        elif (look := watch and watch.look()) and report.verdict == "certified" and (look.changed or look.doubted):
            doubted = merged(doubted + look.doubted)
        # A row may have been another only while it was verified, or while it was sampled before the pass.
        elif not (look.touched if look else source.location) or _stands(report, run, target):
            return updated, report
    raise updater.keeps_changing()


def _stands(report: Verification, run: Run, target: Source) -> bool:
    """After a violation, this reads the worst pair once more."""
    if report.verdict != "violated" or report.worst is None or report.split_zero_pairs:
        return True
    return measured_again(report, report.worst.i, report.worst.j, run.source_anew(), target, run.runner) is not None


def _notes_on_seeds(record: Record, verification: Verification, could_move: bool) -> tuple[str, ...]:
    first, seed = record.requested_seed, record.projection["seed"]
    if verification.verdict != "violated":
        return () if seed == first else (f"Seed {first} violated eps; the target has seed {seed}, which held.",)
    larger = f" k = {verification.suggested_k} probably would hold." if verification.suggested_k else ""
    if could_move:
        return (f"None of the seeds {first} to {seed} held; the target has the last one.{larger}",)
    return (
        f"Seed {seed} is kept, since it was given or its vectors may be in use; "
        f"{option('overwrite', True)} starts anew.{larger}",
    )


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


def outcome(run: Run, done: Updated, changes: Changes, started: float) -> Projected:
    request, source, notes = run.request, run.source, [*done.notes, *run.request.notes]
    if not (run.found or request.given or request.notes):
        notes += filter(None, [rotation_advice(request.method, source.columns, done.array.k, source.sparse)])
    return result_of(replace(done, notes=tuple(notes)), source.name, unprocessed(source).nbytes, changes, started)


def result_of(done: Updated, source: str, source_bytes: int, changes: Changes, started: float) -> Projected:
    array, record, notes = done.array, done.record, list(done.notes)
    rows_projected = sum(map(len, done.written))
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
    if count := record.non_finite_values:
        skipped = "1 row is" if record.rows_skipped == 1 else f"{record.rows_skipped} rows are"
        fate = f"{skipped} NaN in the target" if record.rows_skipped else "such values count as 0"
        warn(f"{source.name} holds {count} NaN or infinite value{'s' * (count > 1)}; {fate}.")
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
