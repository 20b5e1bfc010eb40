"""Verifying a finished target, and the Las Vegas loop that tries further seeds."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from daskjl.errors import InputError
from daskjl.operations.project.run import Run
from daskjl.operations.project.survey import merged
from daskjl.operations.project.update import ROUNDS, Updated, Updater
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.operation import verify_sources
from daskjl.operations.verify.recorded import stored_verification
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings
from daskjl.operations.verify.stream.duplicates import read_pairs
from daskjl.sources.ids import as_text
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.targets.record import Record

log = logging.getLogger("daskjl")


@dataclass(frozen=True)
class Attempted:
    updated: Updated
    verification: Verification | None = None
    seeds_tried: int = 1
    notes: tuple[str, ...] = ()


def verify_and_retry(updater: Updater, updated: Updated, settings: VerifySettings) -> Attempted:
    request, may_move = updater.run.request, updated.record.retrying
    last_seed, tried = updated.record.requested_seed + request.attempts - 1, 1
    while True:
        stored = updated.record
        if verification := stored_verification(stored.verification, stored.verified_with, settings):
            log.info("No row has changed, so the stored verification stands.")
            record, verification = stored, _with_present_names(verification, updater.run.source)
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
    notes = _notes(record, verification, may_move) if request.attempts > 1 else ()
    return Attempted(replace(updated, record=record), verification, tried, notes)


def _verified(updater: Updater, updated: Updated, settings: VerifySettings) -> tuple[Updated, Verification]:
    """A report on rows that stayed as they were projected. Those that did not are projected again first."""
    updater.prepare()
    run, array = updater.run, updated.array
    for _ in range(ROUNDS):
        source, target, record = run.source_anew(), open_source(array.location), updated.record
        stream, report, failure = updater.stream, None, None
        try:
            report = verify_sources(
                source,
                target,
                settings,
                run.runner,
                projection=record.projection,
                non_finite=record.non_finite,
                checksum=run.request.checksum,
                finish_stream=stream.finish if stream else None,
            )
        except InputError as error:  # such as NaN in a target's row that the source has filled in since
            failure = error
        updater.drop_stream()
        found = updater.recheck(array, record)
        if found.outdated:
            again = updater.catch_up(array, record, found.outdated)
            updated = replace(again, written=merged(updated.written + again.written))
        elif report is None:
            raise failure or updater.keeps_changing()
        # A row may have been another only while it was verified, or while it was scouted before the pass.
        elif not (found.rewritten or (stream and source.location)) or _violation_stands(report, run, target):
            return updated, report
    raise updater.keeps_changing()


def _violation_stands(report: Verification, run: Run, target: Source) -> bool:
    """Reads the worst pair once more."""
    if report.verdict != "violated" or report.worst is None:
        return True
    comparison = Comparison.of(run.source_anew(), target, report.non_finite, report.eps, run.runner)
    (pair,) = read_pairs(comparison, np.array([report.worst.i]), np.array([report.worst.j]))
    return math.isclose(pair["after"], report.worst.ratio * pair["before"], rel_tol=1e-4)


def _with_present_names(report: Verification, source: Source) -> Verification:
    """Rows may be renamed while their values stay."""
    rows = [row for pair in report.worst_pairs for row in (pair.i, pair.j)] + [
        each.row for each in report.frequent_rows
    ]
    names = dict(zip(rows, as_text(source.ids.take(np.array(rows))), strict=True)) if source.ids and rows else {}
    pairs = tuple(replace(pair, i_id=names.get(pair.i), j_id=names.get(pair.j)) for pair in report.worst_pairs)
    frequent = tuple(replace(each, id=names.get(each.row)) for each in report.frequent_rows)
    return replace(report, worst=pairs[0] if pairs else report.worst, worst_pairs=pairs, frequent_rows=frequent)


def _notes(record: Record, verification: Verification, could_move: bool) -> tuple[str, ...]:
    first, seed = record.requested_seed, record.projection["seed"]
    if verification.verdict != "violated":
        return () if seed == first else (f"Seed {first} violated eps; the target has seed {seed}, which held.",)
    larger = f" k = {verification.suggested_k} probably would hold." if verification.suggested_k else ""
    if could_move:
        return (f"None of the seeds {first} to {seed} held; the target has the last one.{larger}",)
    return (f"Seed {seed} is kept, since it was given or its vectors may be in use; overwrite starts anew.{larger}",)
