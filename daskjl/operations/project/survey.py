"""Which bands of a target still match the source."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

from daskjl.execution.runner import Runner, with_retries
from daskjl.operations.project.tasks import Work, as_bands, encode_band, project_rows
from daskjl.sources.source import Source
from daskjl.targets import files
from daskjl.targets.claim import Claim
from daskjl.targets.receipts import Receipt, bands_with_receipts, honoured_receipts, write_receipt

# Looking at this many bands' files takes less time than handing them to a worker, let alone starting one.
BANDS_PER_LOOK = 2048
BYTES_PER_READING_TASK = 2**29


@dataclass
class Survey:
    current: list[int] = field(default_factory=list)
    """Bands that need no work, in order."""

    rows_current: int = 0

    rows_written: int = 0
    """Rows in bands that are whole, whether or not the source has changed since."""

    missing_chunks: int = 0
    non_finite_values: int = 0
    rows_with_gaps: int = 0

    def add(self, other: "Survey") -> None:
        for name, value in vars(other).items():
            total = getattr(self, name)
            total += value
            setattr(self, name, total)

    def outdated(self, bands: int) -> Iterator[range]:
        """The runs of bands that need work."""
        first = 0
        for band in [*self.current, bands]:
            if band > first:
                yield range(first, band)
            first = band + 1


def survey(
    work: Work,
    source: Source | None,
    runner: Runner,
    *,
    claim: Claim | None = None,
    thorough: bool = False,
    just_written: bool = False,
) -> Survey:
    """Without a source, every whole band counts as current. Comparing content (`work.checksum`) needs the claim."""
    array = work.array
    bands = [band for band in bands_with_receipts(array.location) if band < array.bands]
    reads = thorough or work.checksum
    size = BANDS_PER_LOOK
    if reads and bands:
        band_bytes = source.nbytes / array.bands if source and work.checksum else array.chunk_bytes
        size = max(min(int(BYTES_PER_READING_TASK / band_bytes), len(bands) // runner.slots, size), 1)

    def part(batch: list[int]) -> Source | None:
        return source and source.part(array.rows_of(batch[0]).start, array.rows_of(batch[-1]).stop)

    batches = (bands[first : first + size] for first in range(0, len(bands), size))
    jobs = ((work, claim, part(batch), batch, thorough, just_written) for batch in batches)
    total = Survey()
    if not reads and len(bands) <= size:
        for job in jobs:
            total.add(with_retries(survey_bands, *job))
        return total
    with runner.progress.stage("Checking", len(bands), "bands") as advance:
        for position, found in runner.map(survey_bands, jobs):
            total.add(found)
            advance(min(size, len(bands) - position * size))
    total.current.sort()
    return total


def survey_bands(
    work: Work, claim: Claim | None, source: Source | None, bands: Sequence[int], thorough: bool, just_written: bool
) -> Survey:
    array, matrix = work.array, work.matrix_digest
    found = Survey()
    whole: dict[int, Receipt] = {}
    for band, receipt in zip(bands, honoured_receipts(array, bands, thorough=thorough), strict=True):
        if receipt and receipt.matrix == matrix and receipt.rows == len(array.rows_of(band)):
            found.rows_written += receipt.rows
            if receipt.non_finite == work.non_finite or not receipt.non_finite_values:
                whole[band] = receipt
    found.current = list(whole)
    if source is not None:
        prints = dict(zip(whole, source.fingerprints([array.rows_of(band) for band in whole]), strict=True))
        found.missing_chunks = sum(fingerprint.missing_chunks for fingerprint in prints.values())
        digests = {band: fingerprint.digest for band, fingerprint in prints.items()}
        if work.checksum and claim is not None:
            found.current = list(_same_content(work, claim, source, whole, digests))
        else:
            same = (band for band, receipt in whole.items() if receipt.source_files == digests[band])
            found.current = [band for band in same if just_written or digests[band] is not None]
    for band in found.current:
        found.rows_current += whole[band].rows
        found.non_finite_values += whole[band].non_finite_values
        found.rows_with_gaps += whole[band].rows_with_gaps
    return found


def _same_content(
    work: Work, claim: Claim, source: Source, receipts: dict[int, Receipt], digests: dict[int, str | None]
) -> Iterator[int]:
    """Also renews the receipts of bands whose files were merely touched, so that they do not look stale."""
    contents = source.fingerprints([work.array.rows_of(band) for band in receipts], checksum=True)
    unchanged = set(_projects_the_same(work, source, {b: r for b, r in receipts.items() if r.source_content is None}))
    for (band, receipt), content in zip(receipts.items(), contents, strict=True):
        if band in unchanged or (content.digest is not None and content.digest == receipt.source_content):
            renewed = replace(receipt, source_files=digests[band], source_content=content.digest)
            if renewed != receipt:
                write_receipt(claim, band, renewed)
            yield band


def _projects_the_same(work: Work, source: Source, receipts: dict[int, Receipt]) -> Iterator[int]:
    """A band made without `checksum` has no digest of its content, so it is compared by its projection."""
    if work.spec["method"] == "isometry":
        return
    array = work.array
    for run in _runs(receipts):
        for band, strip in zip(run, as_bands(array, run, project_rows(work, source, array.rows_of(run))), strict=True):
            same_gaps = strip.gaps.sum() == receipts[band].non_finite_values
            if same_gaps and b"".join(encode_band(work, strip)) == files.read(array.chunk(band)):
                yield band


def _runs(bands: Iterable[int]) -> Iterator[range]:
    for _, group in groupby(enumerate(bands), key=lambda item: item[1] - item[0]):
        members = [band for _, band in group]
        yield range(members[0], members[-1] + 1)
