"""Telling whether rows have changed: since the last verification, or during this one."""

from collections.abc import Sequence

from daskjl.distortion.rows import spans
from daskjl.errors import RunError
from daskjl.execution.runner import Runner, with_retries
from daskjl.operations.verify.cache import digest
from daskjl.operations.verify.report import Verification
from daskjl.sources.content import content_digest
from daskjl.sources.source import Source

# Looking at this many bands' files takes less time than handing them to a worker.
_BANDS_PER_LOOK = 2048
_BYTES_PER_READING = 2**29
_MOST_WATCHED = 256


def array_versions(array: Source, bands: Sequence[range], checksum: bool = False) -> list[str]:
    """A token for each band that changes whenever its values may have. Take it before reading them.

    It comes from the sizes and times of files, or else from the values.
    """
    if _is_told_by_content(array, checksum):
        return [content_digest(array, band) for band in bands]
    return [
        digest(array.identity(), band, found.digest) if found.digest else content_digest(array, band)
        for band, found in zip(bands, array.fingerprints(bands), strict=True)
    ]


def band_versions(array: Source, bands: Sequence[range], checksum: bool, runner: Runner) -> tuple[list[str], int]:
    """`array_versions`, on the workers if that is quicker; and how many rows were read for them."""
    reads, size = _is_told_by_content(array, checksum), _BANDS_PER_LOOK
    if reads and bands:
        size = max(min(_BYTES_PER_READING * len(bands) // array.nbytes, len(bands) // runner.slots), 1)
    batches = [bands[batch.start : batch.stop] for batch in spans(len(bands), size)]
    jobs = ((array.part(batch[0].start, batch[-1].stop), batch, checksum) for batch in batches)
    if reads or len(batches) > 1:
        found = runner.gather(array_versions, jobs)
    else:
        found = [with_retries(array_versions, *job) for job in jobs]
    return [version for batch in found for version in batch], sum(map(len, bands)) if reads else 0


def _is_told_by_content(array: Source, checksum: bool) -> bool:
    """The fingerprint of an array in memory says nothing: its identity does, which changes with any row."""
    return checksum or (array.location is None and not array.file_count)


class Watch:
    """The versions of an array's files as a verification begins. An append rewrites the last chunk, so it is apart."""

    def __init__(self, array: Source, runner: Runner) -> None:
        self._array, self._runner = array, runner
        self._last = range((array.rows - 1) // array.chunk_rows * array.chunk_rows, array.rows)
        chunks = max(_BANDS_PER_LOOK, array.rows // array.chunk_rows // _MOST_WATCHED)
        self._bands = [*spans(self._last.start, chunks * array.chunk_rows), self._last]
        self._before = self._look()

    def refuse_if_rewritten(self, report: Verification | None = None) -> None:
        """Raise RunError if the report, or without one an unreadable row, may be due to a writer."""
        changed = [band for band, old, new in zip(self._bands, self._before, self._look(), strict=True) if old != new]
        if changed and not (report is not None and self._array.has_grown() and self._stands(report, changed)):
            raise RunError(
                f"{self._array.name} changed during the verification, in rows {changed[0].start:,} to "
                f"{changed[-1].stop - 1:,}, so there is no verdict. Bring the target up to date, and verify again."
            )

    def _stands(self, report: Verification, changed: list[range]) -> bool:
        """Whether an append explains the change, and cannot have made the violation."""
        if report.verdict != "violated":
            return True
        worst = None if report.split_zero_pairs else report.worst
        return changed == [self._last] and worst is not None and worst.j not in self._last

    def _look(self) -> list[str | None]:
        if _is_told_by_content(self._array, checksum=False):
            return [None] * len(self._bands)
        jobs = [(self._array.part(band.start, band.stop), band) for band in self._bands]
        if len(jobs) > 2:
            return self._runner.gather(_files_version, jobs)
        return [with_retries(_files_version, *job) for job in jobs]


def _files_version(array: Source, band: range) -> str | None:
    return array.fingerprints([band])[0].digest
