"""Chunks that a store lacks. Zarr reads them as the fill value, but they may be what a copy has not reached."""

from daskjl.distortion.rows import spans
from daskjl.errors import InputError, warn
from daskjl.execution.runner import Runner, with_retries
from daskjl.sources.source import Source
from daskjl.spelling import option

CHUNK_ROWS_PER_LOOK = 4096
# A sparse source has no chunks of rows, and would be looked at in very many pieces.
SPARSE_ROWS_PER_LOOK = 2**20


def refuse_absent_chunks(source: Source) -> None:
    for rows in _looks(source):
        if count := with_retries(_count, source, rows):
            raise InputError(
                f"{source.name} has {count} absent (missing) chunks in rows {rows.start} to {rows.stop - 1}, and "
                f"{option('strict')} is set. Finish copying the store; if they stand for the fill value, leave it out."
            )


def look_for_absent_chunks(source: Source, runner: Runner) -> None:
    """Warn if there are any. Lists files, and reads no values."""
    if source.location is None:
        return
    jobs = [(source, rows) for rows in _looks(source)]
    counts = runner.gather(_count, jobs) if len(jobs) > 1 else [with_retries(_count, *jobs[0])]
    warn_of_absent_chunks(source, sum(counts))


def warn_of_absent_chunks(source: Source, count: int, advice: str = "") -> None:
    if count:
        warn(
            f"{count} chunks of {source.name} are absent (missing), and are read as the fill value. "
            f"That is legal, but may mean a half-copied store.{advice}"
        )


def _looks(source: Source) -> list[range]:
    return list(spans(source.rows, SPARSE_ROWS_PER_LOOK if source.sparse else source.chunk_rows * CHUNK_ROWS_PER_LOOK))


def _count(source: Source, rows: range) -> int:
    return source.fingerprints([rows])[0].missing_chunks
