"""The mode `sample`: random pairs, from bands of rows that pass a few anchors."""

import numpy as np

from daskjl.distortion.differences import distances
from daskjl.distortion.rows import Points
from daskjl.distortion.sampling import Sample
from daskjl.distortion.tally import Criteria, Measured, Tally
from daskjl.operations.verify.anchors import Anchors, usual_anchor_count
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.neighbours import NeighbourSearch
from daskjl.operations.verify.reading import Selection, opened
from daskjl.operations.verify.settings import VerifySettings
from daskjl.operations.verify.unmeasurable import check_target

_BYTES_PER_PAIR = 160


def sample_pairs(
    comparison: Comparison, budget: int, settings: VerifySettings, neighbours: NeighbourSearch | None
) -> Findings:
    """The rare pair that was drawn twice counts twice in the rate."""
    sample = Sample.draw(comparison.rows, comparison.skipped, budget, usual_anchor_count(comparison), settings.seed)
    streamed = None if sample.run_rows is None else np.unique(sample.run_rows)
    if streamed is not None:
        check_target(comparison)
    count = comparison.rows if streamed is None else len(streamed)
    anchors, shared = Anchors(comparison), comparison.runner.share(sample)
    tally, draws, violating = Tally(), 0, 0
    for first in anchors.turns(sample.anchors):
        run, work = comparison.map, sample.per_row * _BYTES_PER_PAIR
        if neighbours is not None and streamed is None and first == 0:
            run, work = neighbours.alongside, work + comparison.row_values
        height = comparison.streaming_height(work, anchors.least_band_rows)
        bands = comparison.bands(height) if streamed is None else comparison.bands_of(streamed, height)
        jobs = ((comparison.select(rows), anchors.handle, first, shared, comparison.criteria) for rows in bands)
        nbytes = comparison.nbytes * count // comparison.rows
        with comparison.runner.progress.stage("Sampling pairs", count, nbytes=nbytes) as advance:
            for _, (rows, part, part_draws, part_violating) in run(_sample_band, jobs):
                tally, draws, violating = tally + part, draws + part_draws, violating + part_violating
                advance(rows)
    return Findings(tally, tally, violating / draws, sample.rate_bound(violating, settings.confidence))


def _sample_band(
    selection: Points | Selection, held: Points | Selection, first: int, sample: Sample, criteria: Criteria
) -> tuple[int, Tally, int, int]:
    """The band's rows, its tally, and how many draws it has: in all, and of violating pairs."""
    band, anchors = opened(selection), opened(held)
    i, j, draws = sample.pairs(band.rows)
    in_turn = (j >= first) & (j < first + len(anchors))
    i, j, draws = i[in_turn], j[in_turn] - first, draws[in_turn]
    before, after = (distances(*both, i, j) for both in zip(band.spaces, anchors.spaces, strict=True))
    tally = Tally.of(Measured(before, after, band, anchors, lambda pairs: (i[pairs], j[pairs])), criteria)
    violating = 0 if criteria.eps is None else int(draws[criteria.distortions(before, after) > criteria.eps].sum())
    return len(band), tally, int(draws.sum()), violating
