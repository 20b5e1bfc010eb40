"""Which bands of a target still match the source: first by their receipts, and where that leaves doubt, by content.

Workers take ranges of bands and answer with runs of bands, so the client holds nothing for each band.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from daskjl.execution.runner import Runner, with_retries
from daskjl.operations.project.live import retried_if_written
from daskjl.operations.project.tasks import Origin, Strip, Work, as_bands, as_stored, origins_of, project_rows
from daskjl.sources.source import Source
from daskjl.targets.claim import Claim
from daskjl.targets.receipts import Receipt, honoured_receipts, write_receipt

# Looking at this many bands' files takes less time than handing them to a worker, let alone starting one.
BANDS_PER_LOOK = 2048
BYTES_PER_READING_TASK = 2**29

_DIFFERS = "differs"
"""Stands for the digests on the receipt of a band that was found to differ. No source has it."""


@dataclass
class Survey:
    unwritten: list[range] = field(default_factory=list)
    """Runs of bands that are absent, damaged, or made for other rows or with another matrix."""

    touched: list[range] = field(default_factory=list)
    """Runs of bands that are whole, but whose source may have changed."""

    rewritten: list[range] = field(default_factory=list)
    """Runs of bands whose source files changed during the run, even if no row did."""

    rows_reached: int = 0
    """Where the last band ends that has been written."""

    absent_in_changed: int = 0
    """Absent chunks under written bands whose files have changed: no more than these can have vanished."""

    missing_chunks: int = 0
    non_finite_values: int = 0
    rows_with_gaps: int = 0

    @property
    def outdated(self) -> list[range]:
        return merged([*self.unwritten, *self.touched])

    def written(self, bands: int) -> list[range]:
        starts, stops = [0, *(run.stop for run in self.unwritten)], [*(run.start for run in self.unwritten), bands]
        return merged(map(range, starts, stops))

    def add(self, other: "Survey") -> None:
        self.unwritten, self.touched = merged(self.unwritten + other.unwritten), merged(self.touched + other.touched)
        self.rows_reached = max(self.rows_reached, other.rows_reached)
        for name in ("absent_in_changed", "missing_chunks", "non_finite_values", "rows_with_gaps"):
            setattr(self, name, getattr(self, name) + getattr(other, name))


def merged(runs: Iterable[range]) -> list[range]:
    """The same bands in as few runs as can be, in order."""
    joined: list[range] = []
    for run in sorted(runs, key=lambda run: run.start):
        if joined and run.start <= joined[-1].stop:
            joined[-1] = range(joined[-1].start, max(run.stop, joined[-1].stop))
        elif run:
            joined.append(run)
    return joined


def runs_of(bands: Iterable[int]) -> list[range]:
    return merged(range(band, band + 1) for band in bands)


def survey(
    work: Work, source: Source | None, runner: Runner, *, thorough: bool = False, just_written: bool = False
) -> Survey:
    """Reads no source values. Without a source, no band counts as touched. `thorough` reads the target's chunks."""
    array, total = work.array, Survey()
    size = _bands_per_task(array.bands, array.chunk_bytes, runner) if thorough else BANDS_PER_LOOK
    batches = range(0, array.bands, size)
    jobs = (
        (work, source and _part(work, source, bands), bands, thorough, just_written)
        for bands in (range(first, min(first + size, array.bands)) for first in batches)
    )
    if not thorough and len(batches) == 1:
        return with_retries(_survey_bands, *next(jobs))
    with runner.progress.stage("Checking", array.bands, "bands") as advance:
        for position, found in runner.map(_survey_bands, jobs):
            total.add(found)
            advance(min(size, array.bands - batches[position]))
    return total


def differing(work: Work, source: Source, runner: Runner, runs: list[range], claim: Claim | None) -> list[range]:
    """Those of these whole bands whose rows are now others. With the claim, receipts are made to say what was found."""
    count = sum(map(len, runs))
    found: list[range] = []
    step = -(-source.chunk_rows // work.array.band_rows)  # so that no chunk is decoded twice
    size = -(-_bands_per_task(count, source.nbytes / work.array.bands, runner) // step) * step
    batches = (range(first, min(first + size, run.stop)) for run in runs for first in run[::size])
    jobs = ((work, claim, _part(work, source, bands), bands) for bands in batches)
    with runner.progress.stage("Comparing", count, "bands") as advance:
        for _, (done, others) in runner.map(_compare_bands, jobs):
            found = merged(found + others)
            advance(done)
    return found


def holds(work: Work, band: int, strip: Strip, receipt: Receipt) -> bool:
    """Whether projecting the band again has given what is stored."""
    return strip.gaps.sum() == receipt.non_finite_values and work.array.holds(band, as_stored(work, strip))


def renew_receipt(claim: Claim, band: int, receipt: Receipt, origin: Origin) -> None:
    if (renewed := replace(receipt, source_files=origin.files, source_content=origin.content)) != receipt:
        write_receipt(claim, band, renewed)


def _bands_per_task(bands: int, band_bytes: float, runner: Runner) -> int:
    return max(min(int(BYTES_PER_READING_TASK / band_bytes), bands // runner.slots, BANDS_PER_LOOK), 1)


def _part(work: Work, source: Source, bands: range) -> Source:
    rows = work.array.rows_of(bands)
    return source.part(min(rows.start, source.rows - 1), min(rows.stop, source.rows))


def _survey_bands(work: Work, source: Source | None, bands: range, thorough: bool, just_written: bool) -> Survey:
    array, matrix, found = work.array, work.matrix_digest, Survey()
    receipts = zip(bands, honoured_receipts(array, bands, thorough=thorough), strict=True)
    written = {band: receipt for band, receipt in receipts if receipt and receipt.matrix == matrix}
    whole = {
        band
        for band, receipt in written.items()
        if receipt.rows == len(array.rows_of(band))
        and (receipt.non_finite == work.non_finite or not receipt.non_finite_values)
    }
    found.unwritten = runs_of(band for band in bands if band not in whole)
    found.non_finite_values = sum(written[band].non_finite_values for band in whole)
    found.rows_with_gaps = sum(written[band].rows_with_gaps for band in whole)
    if source is None:
        return found
    # The rows that each band was made from, as far as the source still has them.
    made_from = {band: array.rows_of(band)[: receipt.rows] for band, receipt in written.items()}
    made_from = {band: rows for band, rows in made_from.items() if rows.stop <= source.rows}
    current = set()
    for (band, rows), now in zip(made_from.items(), source.fingerprints(list(made_from.values())), strict=True):
        found.rows_reached, found.missing_chunks = rows.stop, found.missing_chunks + now.missing_chunks
        if now.digest == written[band].source_files and (just_written or now.digest is not None):
            current.add(band)
        else:
            found.absent_in_changed += now.missing_chunks
    found.touched = runs_of(whole - current)
    return found


def _compare_bands(work: Work, claim: Claim | None, source: Source, bands: range) -> tuple[int, list[range]]:
    receipts = dict(zip(bands, honoured_receipts(work.array, bands, thorough=False), strict=True))
    origins = dict(zip(bands, origins_of(work, source, bands), strict=True))
    whole = {band: receipt for band, receipt in receipts.items() if receipt}
    same = {band for band, receipt in whole.items() if (origins[band].content or "") == receipt.source_content}
    # A digest of content that differs proves nothing, since it depends on the source's chunks.
    with retried_if_written(source, lambda: work.files_changed(source, bands, list(origins.values()))):
        same.update(_projecting_the_same(work, source, runs_of(whole.keys() - same), whole))
    if claim is not None:
        for band, receipt in whole.items():
            renew_receipt(claim, band, receipt, origins[band] if band in same else Origin(_DIFFERS, None))
    return len(bands), runs_of(band for band in bands if band not in same)


def _projecting_the_same(
    work: Work, source: Source, runs: Sequence[range], receipts: dict[int, Receipt]
) -> Iterator[int]:
    for run in runs:
        strips = as_bands(work, run, project_rows(work, source, work.array.rows_of(run)))
        yield from (band for band, strip in zip(run, strips, strict=True) if holds(work, band, strip, receipts[band]))
