"""Checking some pairs by streaming bands past anchors: a random sample, then for `search` guided pairs."""

from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.centres import Profile
from daskjl.distortion.differences import Query, pair_distances
from daskjl.distortion.guided import GuidedPairs, choose_guided_pairs
from daskjl.distortion.rows import Points
from daskjl.distortion.sampling import Sample
from daskjl.distortion.tally import Criteria, Measured, Tally
from daskjl.operations.verify.anchors import Anchors, shared, usual_anchor_count
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.guide import Guide, build_guide
from daskjl.operations.verify.neighbours import NeighbourSearch
from daskjl.operations.verify.reading import Selection, opened
from daskjl.operations.verify.settings import VerifySettings
from daskjl.operations.verify.unmeasurable import check_target

_BYTES_PER_PAIR = 160
_BYTES_PER_PROFILE = 8000
_RANDOM_SHARE = 0.2
_LEAST_RANDOM_PER_ROW = 4


def sample_pairs(
    comparison: Comparison, budget: int, settings: VerifySettings, neighbours: NeighbourSearch | None
) -> Findings:
    sample = Sample.draw(comparison.rows, comparison.skipped, budget, usual_anchor_count(comparison), settings.seed)
    if sample.run_rows is not None:
        check_target(comparison)
    return _check_random(comparison, Anchors(comparison), sample, None, settings.confidence, neighbours)[0]


def search_pairs(
    comparison: Comparison, budget: int, settings: VerifySettings, neighbours: NeighbourSearch | None
) -> Findings:
    """Four passes: read anchors, stream past them, read the extreme rows, stream past those."""
    usual, anchors = usual_anchor_count(comparison), Anchors(comparison)
    random_pairs = max(int(_RANDOM_SHARE * budget), _LEAST_RANDOM_PER_ROW * comparison.rows)
    sample = Sample.draw(comparison.rows, comparison.skipped, random_pairs, usual, settings.seed)
    guide = build_guide(comparison, anchors, sample.anchors[sample.slots < usual], settings.seed)
    random, profiles = _check_random(comparison, anchors, sample, guide, settings.confidence, neighbours)
    del guide

    rows = comparison.rows_in(range(comparison.source.rows))
    profile = Profile(*map(np.concatenate, zip(*profiles, strict=True)))
    del profiles
    left = budget - random.checked.pairs
    guided, places = choose_guided_pairs(
        rows, profile, sample, random.checked.worst, left, max(usual, 2 * budget // comparison.rows)
    )
    return replace(random, checked=random.checked + _check_guided(comparison, anchors, guided, sample, rows, places))


def _check_random(
    comparison: Comparison,
    anchors: Anchors,
    sample: Sample,
    guide: Any,
    confidence: float,
    neighbours: NeighbourSearch | None,
) -> tuple[Findings, list[Profile]]:
    """The rare pair that was drawn twice counts twice in the rate."""
    work = sample.per_row * _BYTES_PER_PAIR + (0 if guide is None else _BYTES_PER_PROFILE)
    streamed = None if sample.run_rows is None else np.unique(sample.run_rows)
    count = comparison.rows if streamed is None else len(streamed)
    design = shared(comparison, sample)
    tally, draws, violating = Tally(), 0, 0
    profiles: dict[int, Profile] = {}
    for first in anchors.turns(sample.anchors):
        run, turn_work, turn_guide = comparison.map, work, guide if first == 0 else None
        if neighbours is not None and streamed is None and first == 0:
            run, turn_work = neighbours.alongside, work + comparison.row_values
        height = comparison.streaming_height(turn_work, anchors.least_band_rows)
        bands = comparison.bands(height) if streamed is None else comparison.bands_of(streamed, height)
        jobs = (
            (comparison.select(rows), anchors.handle, first, design, turn_guide, comparison.criteria) for rows in bands
        )
        nbytes = comparison.nbytes * count // comparison.rows
        with comparison.runner.progress.stage("Sampling pairs", count, nbytes=nbytes) as step:
            for position, (rows, part, part_draws, part_violating, profile) in run(_sample_band, jobs):
                tally, draws, violating = tally + part, draws + part_draws, violating + part_violating
                if profile is not None:
                    profiles[position] = profile
                step(rows)
    findings = Findings(tally, tally, violating / draws, sample.rate_bound(violating, confidence))
    return findings, [profiles[position] for position in sorted(profiles)]


def _sample_band(
    selection: Points | Selection,
    held: Points | Selection,
    first: int,
    sample: Sample,
    guide: Guide | None,
    criteria: Criteria,
) -> tuple[int, Tally, int, int, Profile | None]:
    band, anchors = opened(selection), opened(held)
    i, j, draws = sample.pairs(band.rows)
    in_turn = (j >= first) & (j < first + len(anchors.rows))
    i, j, draws = i[in_turn], j[in_turn] - first, draws[in_turn]
    queries = Query(anchors.source, i, j), Query(anchors.target, i, j)
    if guide is None:
        (before,), (after,) = pair_distances(band.source, queries[0]), pair_distances(band.target, queries[1])
        profile = None
    else:
        before, after, profile = guide.measure(band, *queries)
    tally = Tally.of(Measured(before, after, band, anchors, lambda pairs: (i[pairs], j[pairs])), criteria)
    violating = 0 if criteria.eps is None else int(draws[criteria.distortions(before, after) > criteria.eps].sum())
    return len(band.rows), tally, int(draws.sum()), violating, profile


def _check_guided(
    comparison: Comparison, anchors: Anchors, guided: GuidedPairs, sample: Sample, rows: Dense, places: Dense
) -> Tally:
    tally = Tally()
    if not len(guided.anchors):
        return tally
    load = guided.load(places)
    rows, places, load = rows[load > 0], places[load > 0], load[load > 0]
    # In sorted data the rows that many anchors claim lie together.
    busiest = np.add.reduceat(load, np.arange(0, len(load), 256)).max() / min(len(load), 256)
    height = comparison.streaming_height(busiest * _BYTES_PER_PAIR, anchors.least_band_rows)
    plans = shared(comparison, guided), shared(comparison, sample), comparison.criteria
    for first in anchors.turns(guided.anchors):
        jobs = (
            (comparison.select(band), places[np.searchsorted(rows, band)], anchors.handle, first, *plans)
            for band in comparison.bands_of(rows, height)
        )
        nbytes = comparison.nbytes * len(rows) // comparison.rows
        with comparison.runner.progress.stage("Searching for the worst pair", len(rows), nbytes=nbytes) as step:
            for _, (count, part) in comparison.map(_check_guided_band, jobs):
                tally += part
                step(count)
    return tally


def _check_guided_band(
    selection: Selection,
    places: Dense,
    held: Points | Selection,
    first: int,
    guided: GuidedPairs,
    sample: Sample,
    criteria: Criteria,
) -> tuple[int, Tally]:
    band, anchors = selection.open(), opened(held)
    i, j = guided.pairs(band.rows, places, sample)
    in_turn = (j >= first) & (j < first + len(anchors.rows))
    i, j = i[in_turn], j[in_turn] - first
    (before,) = pair_distances(band.source, Query(anchors.source, i, j))
    (after,) = pair_distances(band.target, Query(anchors.target, i, j))
    measured = Measured(before, after, band, anchors, lambda pairs: (i[pairs], j[pairs]))
    return len(band.rows), Tally.of(measured, criteria)
