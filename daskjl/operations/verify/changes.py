"""Telling whether rows have changed: since the last verification, or during this one."""

from collections.abc import Sequence

from daskjl.distortion.rows import spans
from daskjl.execution.runner import Runner, with_retries
from daskjl.operations.verify.cache import digest
from daskjl.sources.content import content_digest
from daskjl.sources.source import Source

# Looking at this many bands' files takes less time than handing them to a worker.
_BANDS_PER_LOOK = 2048
_BYTES_PER_READING = 2**29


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
