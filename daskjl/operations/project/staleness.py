"""Which rows of a target still match its source: first by their receipts, and where that leaves doubt, by content.

`project`, its dry run and `status` all ask `assess`. Workers take ranges of bands and answer with runs of rows, so the
client holds nothing for each band.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from daskjl.distortion.rows import spans
from daskjl.errors import InputError
from daskjl.execution.runner import Runner, with_retries
from daskjl.operations.absent_chunks import count_chunks
from daskjl.operations.changes import (
    BANDS_PER_LOOK,
    Snapshot,
    UpdatePlan,
    Version,
    bands_per_reading_task,
    compare,
    file_versions,
    has_no_bytes,
    merged,
    overlaps,
    retried_if_written,
    with_files,
    without,
)
from daskjl.operations.project.tasks import Origins, Work, as_bands, as_stored, project_rows
from daskjl.operations.recorded import files_of, recorded_files
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.targets.claim import Claim
from daskjl.targets.receipts import Receipt, honoured_receipts, write_receipt
from daskjl.targets.record import Record

_DIFFERS: dict[str, Any] = {"source_files": "differs", "source_content": None}
"""For the receipt of a band that was found to differ. No source has this digest."""


@dataclass(frozen=True)
class Assessment:
    """The plan for a target, with the sums over its receipts. Assessments of different bands add up."""

    plan: UpdatePlan = field(default_factory=UpdatePlan)
    """Its `new` rows are those of bands that are absent, damaged, or made for other rows or with another matrix."""

    rows_reached: int = 0
    """Where the last band ends that has been written."""

    absent_in_changed: int = 0
    """Absent chunks under written bands whose files have changed: no more than these can have vanished."""

    missing_chunks: int = 0
    non_finite_values: int = 0
    rows_with_gaps: int = 0

    def __add__(self, other: "Assessment") -> "Assessment":
        runs = {name: merged(getattr(self.plan, name) + getattr(other.plan, name)) for name in ("changed", "new")}
        sums = ("absent_in_changed", "missing_chunks", "non_finite_values", "rows_with_gaps")
        return Assessment(
            UpdatePlan(changed=runs["changed"], new=runs["new"]),
            max(self.rows_reached, other.rows_reached),
            *(getattr(self, name) + getattr(other, name) for name in sums),
        )

    @property
    def touched(self) -> list[range]:
        """The rows of bands that are whole, but whose source may have changed."""
        return without(self.plan.changed, self.plan.new)


def assess(
    work: Work,
    record: Record,
    source: Source | None,
    runner: Runner,
    *,
    thorough: bool = False,
    doubt_all: bool = False,
) -> Assessment:
    """Compares the target with its source, without reading the source's values.

    `thorough` reads the target's own chunks. With `doubt_all`, the versions of the source's files prove nothing.
    Without a source, only the target is looked at.
    """
    if source is None:
        return check_bands(work, None, runner)
    stamp = record.source["stamp"]
    may_skip = stamp and record.complete and not doubt_all and record.source["shape"] == [source.rows, source.columns]
    found = check_bands(work, None if may_skip and stamp == source.stamp() else source, runner, thorough=thorough)
    plan = found.plan
    if doubt_all:
        plan = replace(plan, changed=merged(plan.changed + without([range(work.array.rows)], plan.new)))
    return replace(found, plan=with_recorded_files(plan, work, record, source))


def with_recorded_files(
    plan: UpdatePlan, work: Work, record: Record, source: Source, *, by_content: bool = False
) -> UpdatePlan:
    now, rows_before = files_of(source), (record.source["shape"] or [source.rows])[0]
    if not (source.description.file_count or "listing" in record.source):
        return with_files(plan, Snapshot(files=tuple(file._replace(rows=rows_before) for file in now.files)), now)
    if (before := recorded_files(record, work.array.location, source)) is not None:
        return with_files(plan, before, now, by_content=by_content)
    # Earlier releases kept no list. An empty file probably had rows if those that follow it have changed.
    lost = merged([*plan.changed, range(source.rows, rows_before)])
    starts = {name: range(rows.start, rows.start + 1) for name, rows in now.rows_by_file().items()}
    emptied = (file.name for file in now.files if has_no_bytes(file) and overlaps(lost, starts[file.name]))
    return replace(plan, emptied=tuple(emptied))


def check_bands(
    work: Work, source: Source | None, runner: Runner, *, thorough: bool = False, just_written: bool = False
) -> Assessment:
    """`thorough` reads the target's chunks. `just_written` trusts a band whose source cannot tell its version."""
    array, total = work.array, Assessment()
    size = bands_per_reading_task(array.bands, array.chunk_bytes, runner) if thorough else BANDS_PER_LOOK
    jobs = (
        (work, source and _part(work, source, bands), bands, thorough, just_written)
        for bands in spans(array.bands, size)
    )
    if not thorough and array.bands <= size:
        return with_retries(_check_bands, *next(jobs))
    with runner.progress.stage("Checking", array.bands, "bands") as advance:
        for position, found in runner.map(_check_bands, jobs):
            total += found
            advance(min(size, array.bands - position * size))
    return total


def _check_bands(work: Work, source: Source | None, bands: range, thorough: bool, just_written: bool) -> Assessment:
    array, matrix = work.array, work.matrix_digest
    receipts = zip(bands, honoured_receipts(array, bands, thorough=thorough), strict=True)
    written = {band: receipt for band, receipt in receipts if receipt and receipt.matrix == matrix}
    whole = {
        band: receipt
        for band, receipt in written.items()
        if receipt.rows == len(array.rows_of(band))
        and (receipt.non_finite == work.non_finite or not receipt.non_finite_values)
    }
    before = now = Snapshot()
    if source is not None:
        # The rows that each band was made from, as far as the source still has them.
        made = (Version(array.rows_of(band)[: each.rows], each.source_files) for band, each in written.items())
        before = Snapshot(tuple(version for version in made if version.rows.stop <= source.rows))
        now = file_versions(source, [version.rows for version in before.bands])
    changed = compare(before, now, trust_unknown=just_written).changed
    return Assessment(
        UpdatePlan(changed=changed, new=merged(array.rows_of(band) for band in bands if band not in whole)),
        rows_reached=now.bands[-1].rows.stop if now.bands else 0,
        absent_in_changed=sum(band.absent_chunks for band in now.bands if overlaps(changed, band.rows)),
        missing_chunks=sum(band.absent_chunks for band in now.bands),
        non_finite_values=sum(receipt.non_finite_values for receipt in whole.values()),
        rows_with_gaps=sum(receipt.rows_with_gaps for receipt in whole.values()),
    )


def _part(work: Work, source: Source, bands: range) -> Source:
    rows = work.array.rows_of(bands)
    return source.part(min(rows.start, source.rows - 1), min(rows.stop, source.rows))


def differing_rows(
    work: Work, source: Source, runner: Runner, runs: list[range], claim: Claim | None, *, projects: bool = True
) -> list[range]:
    """Which of the rows of these whole bands are others now. With the claim, receipts are made to say what was found.

    A band is the same if its content has the digest on its receipt, or else if it `projects` to the stored bits.
    """
    runs, found = work.array.bands_with(runs), list[range]()
    count = sum(map(len, runs))
    step = -(-source.chunk_rows // work.array.band_rows)  # Whole chunks, so that none is decoded twice.
    size = -(-bands_per_reading_task(count, source.nbytes / work.array.bands, runner) // step) * step
    batches = (range(first, min(first + size, run.stop)) for run in runs for first in run[::size])
    jobs = ((work, claim, _part(work, source, bands), bands, projects) for bands in batches)
    with runner.progress.stage("Comparing", count, "bands") as advance:
        for _, (done, others) in runner.map(_compare_bands, jobs):
            found = merged(found + others)
            advance(done)
    return found


def _compare_bands(
    work: Work, claim: Claim | None, source: Source, bands: range, projects: bool
) -> tuple[int, list[range]]:
    receipts = dict(zip(bands, honoured_receipts(work.array, bands, thorough=False), strict=True))
    whole = {band: receipt for band, receipt in receipts.items() if receipt}
    if not projects and not any(receipt.source_content for receipt in whole.values()):
        return len(bands), [work.array.rows_of(bands)]
    origins = Origins.of(work, source, bands)
    digests = {band: origins.digests(band - bands.start) for band in whole}
    proven = {band for band, now in digests.items() if (now["source_content"] or "") == whole[band].source_content}
    differing = {band: work.array.rows_of(band) for band in bands if band not in proven}
    if projects:  # A digest of content that differs proves nothing, since it depends on the source's chunks.
        with retried_if_written(source, origins.files):
            differing.update(_projected_again(work, source, {band: whole[band] for band in whole.keys() - proven}))
    if claim is not None:
        for band in whole if projects else proven:
            renew_receipt(claim, band, whole[band], _DIFFERS if differing.get(band) else digests[band])
    return len(bands), merged(differing.values())


def _projected_again(work: Work, source: Source, receipts: dict[int, Receipt]) -> Iterator[tuple[int, range]]:
    for run in merged(range(band, band + 1) for band in receipts):
        strips = as_bands(work, run, project_rows(work, source, work.array.rows_of(run)))
        for band, strip in zip(run, strips, strict=True):
            if strip.gaps.sum() == receipts[band].non_finite_values:
                yield band, work.array.differing_rows(band, as_stored(work, strip))


def renew_receipt(claim: Claim, band: int, receipt: Receipt, digests: dict[str, Any]) -> None:
    if (renewed := replace(receipt, **digests)) != receipt:
        write_receipt(claim, band, renewed)


def emptied_files(plan: UpdatePlan) -> InputError | None:
    """The refusal, if files have lost all their bytes."""
    if not plan.emptied:
        return None
    more = f", like {len(plan.emptied) - 1:,} more files" * (len(plan.emptied) > 1)
    return InputError(
        f"{plan.emptied[0]} is damaged: it had rows and now has 0 bytes{more}, as after a failed copy or on a full "
        f"disk. The target's vectors are kept. Restore the file. To drop its rows instead, project with "
        f"{option('accept_vanished', True)}."
    )


def vanished(source: Source, now: dict[str, Any], record: Record, found: Assessment) -> InputError | None:
    """The refusal, if most of what the target was made from is gone. `now` describes the source as a record does."""
    if (what := _what_vanished(source, now, record, found)) is None:
        return None
    return InputError(
        f"{what} that {source.name} had have vanished, as in a half-restored copy or on a purged disk. The target's "
        f"vectors are kept. Restore the source or, if that is intended, give {option('accept_vanished', True)}."
    )


def _what_vanished(source: Source, now: dict[str, Any], record: Record, found: Assessment) -> str | None:
    was, rows = record.source, (record.source["shape"] or [source.rows])[0]
    had, has = was.get("file_count", 0), now.get("file_count", 0)
    if 0 < 2 * has < had and source.rows < rows:
        return f"{had - has:,} of the {had:,} files"
    had, has = was.get("chunks_present", 0), now.get("chunks_present")
    if has is not None and 2 * has < had and count_chunks(source).absent > has:
        return f"{had - has:,} of the {had:,} chunks"
    # A complete target without receipts does not tell which rows have changed.
    untold = record.complete and not found.rows_reached and found.plan.new
    if not (found.absent_in_changed or untold):
        return None
    present, absent = count_chunks(source, rows if untold else found.rows_reached)
    gone = min(absent - record.missing_chunks, absent if untold else found.absent_in_changed)
    # An entry of a sparse matrix lies in two chunks, and is lost with either.
    return f"{gone:,} of the {gone + present:,} chunks" if gone * (1 + source.sparse) > present else None
