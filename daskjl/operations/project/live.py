"""Telling bad data from a source that is being written just now."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from daskjl.errors import InputError, TransientError
from daskjl.operations.absent_chunks import APPEND_SECONDS, comes_true
from daskjl.operations.scan import NonFiniteError, RowReader, scan
from daskjl.sources.source import Source


@contextmanager
def retried_if_written(source: Source, files_changed: Callable[[], bool]) -> Iterator[None]:
    """A row that is yet to be written may read as NaN, and a chunk that is half written as damaged."""
    try:
        yield
    except InputError as error:
        source.check_unchanged()
        if _gets_written(source, error.row) if isinstance(error, NonFiniteError) else files_changed():
            raise TransientError(f"{source.name} is being written. Run it again. For now: {error}") from error
        raise


def _gets_written(source: Source, row: int) -> bool:
    rows = range(row, row + 1)

    def gaps() -> int:
        return sum(int(tile.non_finite[0]) for tile in scan(RowReader(source, "zero"), rows))

    if not source.non_finite_hint():  # then unwritten rows are not NaN
        return False
    files, count = source.fingerprints([rows]), gaps()
    # Of a row that is partly there, the other chunks follow at once.
    seconds = APPEND_SECONDS if count == source.columns else APPEND_SECONDS / 10
    return not count or comes_true(lambda: source.fingerprints([rows]) != files and gaps() < count, seconds)
