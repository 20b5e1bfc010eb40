"""Making sure, before any work, that the workers see the files that this process sees."""

from functools import partial

from daskjl.execution.runner import Runner
from daskjl.sources.source import Source


def require_shared(runner: Runner, source: Source) -> None:
    """Without this, a worker that lacks the files would read every chunk as the fill value."""
    if source.location is not None:
        runner.require_visible(source.name, partial(_sight, source))


def _sight(source: Source) -> object:
    source.check_unchanged()
    return source.stamp() or source.fingerprints([range(1), range(source.rows - 1, source.rows)])
