"""Verifying a finished target, and the Las Vegas loop that tries further seeds."""

import logging
from dataclasses import dataclass, replace

from daskjl.errors import InputError
from daskjl.operations.changes import Watch, merged
from daskjl.operations.project.run import Run
from daskjl.operations.project.update import ROUNDS, Updated, Updater
from daskjl.operations.verify.operation import verify_sources
from daskjl.operations.verify.recorded import measured_again, stored_verification, with_present_names
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.spelling import option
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
    notes = _notes(record, verification, may_move) if request.attempts > 1 else ()
    return Attempted(replace(updated, record=record), verification, tried, notes)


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


def _notes(record: Record, verification: Verification, could_move: bool) -> tuple[str, ...]:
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
