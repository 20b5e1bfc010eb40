"""Chunks that a store lacks. Zarr reads them as the fill value, but they may be what a copy has not reached."""

from daskjl.errors import InputError, warn
from daskjl.sources.content import comes_true
from daskjl.sources.source import ChunkCount, Source
from daskjl.spelling import option

APPEND_SECONDS = 2.0
"""Zarr resizes an array before it writes the new rows. Rows that are refused as unwritten get this long to arrive."""

_MOST_CHUNKS_APPENDED = 10_000


def count_chunks(source: Source, stop: int | None = None) -> ChunkCount:
    """Counts the chunks that hold rows 0:stop. It lists files, and reads no values."""
    present = absent = 0
    for count in source.chunk_counts(stop):
        present, absent = present + count.present, absent + count.absent
    return ChunkCount(present, absent)


def refuse_absent_chunks(source: Source) -> None:
    if not (absent := count_chunks(source).absent):
        return
    last = range((source.rows - 1) // source.chunk_rows * source.chunk_rows, source.rows)
    if absent <= _MOST_CHUNKS_APPENDED:
        comes_true(lambda: not source.fingerprints([last])[0].missing_chunks, APPEND_SECONDS)
        absent = count_chunks(source).absent
    if absent:
        raise InputError(
            f"{source.name} has {absent} absent (missing) chunk{'s' * (absent > 1)}, and {option('strict')} is set. "
            "Finish copying the store; if they stand for the fill value, leave it out."
        )


def warn_of_absent_chunks(source: Source, count: int, advice: str = "") -> None:
    if count:
        subject = f"1 chunk of {source.name} is" if count == 1 else f"{count} chunks of {source.name} are"
        warn(
            f"{subject} absent (missing), and read as the fill value. "
            f"That is legal, but may mean a half-copied store.{advice}"
        )
