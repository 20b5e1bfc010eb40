"""From two open arrays to the report."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from daskjl.errors import InputError, warn
from daskjl.execution.runner import Runner
from daskjl.operations.preflight import require_shared
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.exact import check_all_pairs
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.reading import NonFiniteTargetError
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.sampled import sample_pairs, search_pairs
from daskjl.operations.verify.settings import VerifySettings, pair_count
from daskjl.operations.verify.summary import summarise
from daskjl.operations.verify.unmeasurable import all_rows_skipped, blame, rows_to_skip
from daskjl.sources.source import Source


def verify_sources(
    source: Source,
    target: Source,
    settings: VerifySettings,
    runner: Runner,
    *,
    projection: Mapping[str, Any] | None = None,
    non_finite: str = "error",
) -> Verification:
    """`projection` is the `to_dict()` of the matrix that made the target, if known."""
    if source.rows != target.rows:
        raise InputError(
            f"The source {source.name} has {source.rows} rows, but the target {target.name} has {target.rows}. "
            "Check both paths; if the source has changed, project it again."
        )
    if non_finite != "skip":
        settings.check_budget(source.rows)
    comparison = Comparison.of(source, target, non_finite, settings.eps, runner)
    for array in comparison.arrays:
        require_shared(runner, array)
    if non_finite == "skip":
        comparison = replace(comparison, skipped=rows_to_skip(comparison))
        if not comparison.rows:
            raise all_rows_skipped(source)
        settings.check_budget(comparison.rows)

    mode, budget = settings.resolve(comparison.rows, comparison.row_values)
    try:
        findings = replace(_check(comparison, mode, budget, settings), rows_skipped=len(comparison.skipped))
    except NonFiniteTargetError as error:
        raise blame(comparison, error) from None
    # A store that has vanished reads as its fill value.
    for array in comparison.arrays:
        array.check_unchanged()

    fits = projection is not None and (projection.get("d"), projection["k"]) == (source.columns, target.columns)
    method = projection["method"] if projection is not None and fits else None
    report = summarise(source, target, settings, mode, findings, method=method, non_finite=non_finite)
    if report.split_zero_pairs:
        warn(report.split_warning())
    return report


def _check(comparison: Comparison, mode: str, budget: int, settings: VerifySettings) -> Findings:
    if budget == pair_count(comparison.rows):
        tally = check_all_pairs(comparison)
        return Findings(tally, tally)
    return (sample_pairs if mode == "sample" else search_pairs)(comparison, budget, settings)
