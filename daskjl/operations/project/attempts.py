"""Verifying a finished target, and the Las Vegas loop that tries further seeds."""

import logging
from dataclasses import asdict, dataclass, replace

from daskjl.operations.project.update import Updated, Updater
from daskjl.operations.verify import Verification, VerifySettings, verify_sources
from daskjl.projection import Projection
from daskjl.sources.opening import open_source

log = logging.getLogger("daskjl")


@dataclass(frozen=True)
class Attempted:
    updated: Updated
    verification: Verification
    seeds_tried: int
    notes: tuple[str, ...]


def verify_and_retry(updater: Updater, updated: Updated, settings: VerifySettings) -> Attempted:
    last_seed = updated.record.requested_seed + updater.request.attempts - 1
    tried = 1
    while True:
        updated, verification = _verified(updater, updated, settings)
        record = updated.record
        seed = record.projection["seed"]
        if verification.verdict != "violated" or seed >= last_seed or record.seed_settled:
            return Attempted(updated, verification, tried, _notes(updater, updated, verification))
        log.info("Seed %d violates eps %g; trying seed %d.", seed, settings.eps, seed + 1)
        spec = Projection.from_dict(record.projection).with_seed(seed + 1).to_dict()
        updated = updater.create(
            replace(record, projection=spec, complete=False, verification=None, verified_with=None)
        )
        tried += 1


def _verified(updater: Updater, updated: Updated, settings: VerifySettings) -> tuple[Updated, Verification]:
    array, record = updated.array, updated.record
    if record.verification is not None and record.verified_with == asdict(settings):
        log.info("No row has changed, so the stored verification stands.")
        return updated, Verification.from_dict(record.verification)
    updater.check_workers()
    target = open_source(array.location)
    verification = verify_sources(
        updater.source, target, settings, updater.runner, projection=record.projection, non_finite=record.non_finite
    )
    updater.confirm_source(array, record)
    held = verification.verdict in ("certified", "no-violation-found")
    record = replace(
        record,
        verification=verification.to_dict(),
        verified_with=asdict(settings),
        seed_settled=record.seed_settled or held,
    )
    updater.writer.save(array, record)
    return replace(updated, record=record), verification


def _notes(updater: Updater, updated: Updated, verification: Verification) -> tuple[str, ...]:
    record = updated.record
    first, seed = record.requested_seed, record.projection["seed"]
    if verification.verdict != "violated":
        return (
            (f"Seed {first} violated eps; seed {seed} held, and is recorded in the target.",) if seed != first else ()
        )
    if updater.request.attempts == 1:
        return ()
    larger = f" k = {verification.suggested_k} probably would hold." if verification.suggested_k else ""
    if record.seed_settled:
        return (f"Seed {seed} is kept, since rows projected with it may be in use; overwrite starts anew.{larger}",)
    return (f"None of the seeds {first} to {seed} held; the target has the last one.{larger}",)
