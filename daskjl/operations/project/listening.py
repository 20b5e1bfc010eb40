"""Letting the verifier's stream listen to the projection's pass."""

from functools import partial
from typing import Any

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.errors import InputError
from daskjl.operations.partition import Partition
from daskjl.operations.project.run import Run
from daskjl.operations.project.tasks import Work, Written, project_bands
from daskjl.operations.verify.operation import open_cache
from daskjl.operations.verify.stream.design import Design, stream_memory
from daskjl.operations.verify.stream.one_pass import Hints, Kept, Rules, StreamListener, Summary
from daskjl.operations.verify.stream.run import StreamCheck as StreamCheck
from daskjl.operations.verify.stream.run import history_for
from daskjl.operations.verify.stream.scouting import Scouted
from daskjl.projection import Projection
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.targets.claim import Claim


def scouted_stream(run: Run, source: Source, work: Work, outdated: list[range]) -> tuple[StreamCheck, Partition] | None:
    """A stream that is ready to listen, and tasks that leave it room. None if verifying is to make its own pass."""
    settings, array, runner = run.request.verify, work.array, run.runner
    if settings is None or (budget := settings.stream_budget(source, array.k)) is None:
        return None
    for_task, kept = stream_memory(source, array.k, array.dtype, budget)
    criteria = settings.criteria(array.dtype, array.k, array.codes)
    cache = open_cache(settings, source, array.location, criteria, work.non_finite)
    design = Design.of(source, array.k, array.band_rows, budget, settings.seed)
    history = history_for(source, runner, settings, cache, work.checksum)
    stream = StreamCheck(source, design, settings, criteria, work.non_finite, runner, history)
    try:
        # A stream that is short of memory keeps less, and reads some rows again.
        partition = run.partition(work, outdated, min(for_task + kept // runner.slots, runner.memory * 3 // 5))
        if len(partition.column_shares) > 1:
            return None
        rewriting = [array.rows_of(bands) for bands in outdated]
        stream.scout(open_source(array.location) if cache else None, partial(_as_stored, work), rewriting)
    except InputError:  # Both do not fit at once; or a scouted row is bad, which the pass explains in its turn.
        return None
    return stream, partition


def project_and_listen(
    work: Work, claim: Claim, source: Source, bands: range, rules: Rules, scouted: Scouted, hints: Hints
) -> tuple[tuple[Written, Summary], Kept | None]:
    listener = StreamListener(rules, scouted, hints, source, work.array.rows_of(bands))
    written = project_bands(work, claim, source, bands, listener)
    summary, kept = listener.finish()
    return (written, summary), kept


def _as_stored(work: Work, rows: Block) -> Dense:
    transform = Projection.from_dict(work.spec).transform
    apply: Any = transform.apply_dense if isinstance(rows, np.ndarray) else transform.apply_sparse
    return work.array.decoded(work.array.as_stored(apply(rows, work.dtype)))
