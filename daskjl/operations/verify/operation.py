"""From two open arrays to the report."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from daskjl.distortion.tally import Criteria
from daskjl.errors import InputError, warn
from daskjl.execution.runner import Runner
from daskjl.operations.preflight import require_shared
from daskjl.operations.preprocessed import preprocessing_of
from daskjl.operations.verify.cache import Cache
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.exact import check_all_pairs
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.neighbours import NeighbourSearch, Recall
from daskjl.operations.verify.reading import NonFiniteTargetError
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.sampled import sample_pairs
from daskjl.operations.verify.settings import Costs, VerifySettings, pair_count
from daskjl.operations.verify.stream.run import check_by_stream
from daskjl.operations.verify.summary import summarise
from daskjl.operations.verify.unmeasurable import all_rows_skipped, blame, rows_to_skip
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.storage.location import Location


def verify_sources(
    source: Source,
    target: Source,
    settings: VerifySettings,
    runner: Runner,
    *,
    projection: Mapping[str, Any] | None = None,
    non_finite: str = "error",
    checksum: bool = False,
    finish_stream: Callable[[Source], Findings] | None = None,
) -> Verification:
    """`projection` is the `to_dict()` of the matrix that made the target, if known.

    `finish_stream` is the `finish` of a StreamCheck that has listened to the projection, with `settings.stream_budget`.
    """
    check_same_rows(source, target)
    if non_finite != "skip":
        settings.check_budget(source.rows)
    criteria = settings.criteria(target.dtype, target.columns, target.codes)
    comparison = Comparison.of(source, target, non_finite, criteria, runner)
    cache = open_cache(settings, source, target.location, criteria, non_finite)
    comparison = replace(comparison, cache=cache, checksum=checksum)
    for array in comparison.arrays:
        require_shared(runner, array)
        array.compute_shared(runner.compute, runner.memory)
    try:
        mode, findings, recall = _measure(comparison, settings, projection, finish_stream)
    except NonFiniteTargetError as error:
        raise blame(comparison, error) from None
    # A store that has vanished reads as its fill value.
    for array in comparison.arrays:
        array.check_unchanged()

    findings = replace(findings, source_rows_read=findings.source_rows_read + round(comparison.source_rows.total))
    return summarise(
        source, target, settings, mode, findings, projection=projection, non_finite=non_finite, recall=recall
    )


def check_same_rows(source: Source, target: Source) -> None:
    if source.rows != target.rows:
        raise InputError(
            f"The source {source.name} has {source.rows} rows, but the target {target.name} has {target.rows}. "
            "Check both paths; if the source has changed, project it again."
        )


def open_cache(
    settings: VerifySettings,
    source: Source,
    target: Location | None,
    criteria: Criteria,
    non_finite: str,
) -> Cache | None:
    if not isinstance(root := settings.located(source, [target] if target else [], None).cache, Location):
        return None
    steps, weights = preprocessing_of(source)
    values = source.columns, source.dtype, source.sparse, steps, weights and weights.digest
    return Cache.for_target(root, target, criteria, non_finite, dict(source.description.options), *values)


def _measure(
    comparison: Comparison,
    settings: VerifySettings,
    projection: Mapping[str, Any] | None,
    finish_stream: Callable[[Source], Findings] | None,
) -> tuple[str, Findings, Recall | None]:
    """A stream finds the rows to skip on its way. All else must know them beforehand."""
    source, findings, costs = comparison.source, None, Costs.of(comparison.source, comparison.target.columns)
    mode, budget = settings.resolve(source.rows, costs)
    if comparison.cache is not None and mode in ("search", "sample") and budget < pair_count(source.rows):
        warn(f"The mode {mode} has no use for {option('cache')}: only stream and exact keep anything.")
    if mode == "stream" and budget < pair_count(source.rows):
        settings.check_budget(source.rows)
        findings = finish_stream(comparison.target) if finish_stream else check_by_stream(comparison, settings, budget)
        # So few rows may be left that all their pairs are due.
        left = source.rows - findings.rows_skipped
        if settings.resolve(left, costs)[1] == pair_count(left):
            comparison.source_rows.add(findings.source_rows_read)
            findings = None
    if comparison.non_finite == "skip" and (findings is None or (findings.rows_skipped and settings.neighbours)):
        comparison = replace(comparison, skipped=rows_to_skip(comparison))
        if not comparison.rows:
            raise all_rows_skipped(source)
        settings.check_budget(comparison.rows)

    neighbours = None
    if settings.neighbours is not None and comparison.rows > 1:
        neighbours = NeighbourSearch(comparison, settings.neighbours, settings.seed, settings.metric, projection)
    if findings is None:
        mode, budget = settings.resolve(comparison.rows, costs)
        if budget == pair_count(comparison.rows):
            findings = check_all_pairs(comparison, settings)
        elif mode == "sample":
            findings = sample_pairs(comparison, budget, settings, neighbours)
        else:
            findings = check_by_stream(comparison, settings, budget, is_search=True)
        findings = replace(findings, rows_skipped=len(comparison.skipped))
    return mode, findings, neighbours.recall(settings.confidence) if neighbours else None
