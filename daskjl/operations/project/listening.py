"""Letting the verifier's stream listen to the projection's pass."""

from typing import Any

from daskjl.errors import InputError
from daskjl.operations.partition import Partition
from daskjl.operations.project.run import Run
from daskjl.operations.project.tasks import Work, project_bands
from daskjl.operations.verify.operation import open_cache
from daskjl.operations.verify.stream import Briefing, Stream, StreamListener, stream_memory
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.targets.claim import Claim


def scouted_stream(run: Run, source: Source, work: Work, outdated: list[range]) -> tuple[Stream, Partition] | None:
    """A stream that is ready to listen, and tasks that leave it room. None if verifying is to make its own pass."""
    settings, array, runner = run.request.verify, work.array, run.runner
    if settings is None or (budget := settings.stream_budget(source, array.k)) is None:
        return None
    for_task, held = stream_memory(source, array.k, array.dtype, budget)
    cache = open_cache(settings, source, array.location, array.dtype, array.k, work.non_finite)
    shape: dict[str, Any] = {"k": array.k, "dtype": array.dtype, "band_rows": array.band_rows}
    stream = Stream(
        source, settings, budget, runner, non_finite=work.non_finite, cache=cache, checksum=work.checksum, **shape
    )
    try:
        # A stream that is short of memory holds less, and reads some rows again.
        partition = run.partition(work, outdated, min(for_task + held // runner.slots, runner.memory * 4 // 5))
        if len(partition.column_shares) > 1:
            return None
        rewriting = [array.rows_of(bands) for bands in outdated]
        stream.scout(open_source(array.location) if cache else None, work.spec, rewriting)
    except InputError:  # both do not fit at once; or a scouted row is bad, which the pass explains in its turn
        stream.discard()
        return None
    return stream, partition


def project_and_listen(work: Work, claim: Claim, source: Source, bands: range, briefing: Briefing) -> Any:
    listener = StreamListener(briefing, source, work.array.rows_of(bands))
    written: Any = project_bands(work, claim, source, bands, listener)
    return written._replace(heard=listener.finish()) if hasattr(written, "heard") else (written, listener.finish())


StreamCheck = Stream
