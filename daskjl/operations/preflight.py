"""Making sure, before any work, that the workers see the files that this process sees."""

from functools import partial

from daskjl.errors import RunError
from daskjl.execution.runner import Runner
from daskjl.sources.source import Source


def require_shared(runner: Runner, source: Source) -> None:
    """Without this, a worker that lacks the files would read every chunk as the fill value."""
    if source.location is None:
        return
    try:
        runner.require_visible(source.name, partial(_versions, source))
    except RunError:
        # Files that are being appended to differ from one look to the next.
        runner.require_visible(source.name, partial(_has_first_chunks, source))


def _versions(source: Source) -> object:
    source.check_unchanged()
    return source.stamp() or source.fingerprints([range(1), range(source.rows - 1, source.rows)])


def _has_first_chunks(source: Source) -> bool:
    source.check_unchanged()
    return not source.fingerprints([range(1)])[0].missing_chunks
