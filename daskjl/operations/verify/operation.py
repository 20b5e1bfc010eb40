"""The entry points."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from daskjl.checks import one_of
from daskjl.distortion.tally import Tally
from daskjl.errors import InputError, warn
from daskjl.execution.choose import ClientLike, runner_for
from daskjl.execution.runner import Runner
from daskjl.operations.absent_chunks import look_for_absent_chunks
from daskjl.operations.non_finite import POLICIES
from daskjl.operations.preflight import require_shared
from daskjl.operations.verify.comparison import Comparison, usable_memory
from daskjl.operations.verify.exact import check_all_pairs
from daskjl.operations.verify.reading import NonFiniteTargetError, Reader
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings, pair_count
from daskjl.operations.verify.staleness import warn_if_worst_rows_changed
from daskjl.operations.verify.streaming import Survey, sample_pairs, search_pairs
from daskjl.operations.verify.summary import summarise
from daskjl.operations.verify.unmeasurable import blame, check_not_vanishing, rows_to_skip
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.targets.array import read_record

log = logging.getLogger("daskjl")


def verify(
    source: Any,
    target: Any,
    eps: float | None = None,
    *,
    mode: str = "auto",
    pairs: int | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    html: str | os.PathLike[str] | None = None,
    non_finite: str | None = None,
    client: ClientLike = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Verification:
    """Measure how much `target` distorts the squared distances between the rows of `source`.

    They may be any two arrays with the same number of rows; neither is changed. `eps` and `non_finite` default to what
    the target records. `mode` is `exact` (every pair), `sample` (random pairs), `search` (random pairs, then guided
    ones) or `auto`. At most `pairs` pairs are checked; `seed` picks them. Bounds hold with probability
    `confidence`. `html` names a page to write.
    """
    settings = VerifySettings(eps, mode, pairs, confidence, seed)
    if non_finite is not None:
        one_of("non_finite", non_finite, POLICIES)
    if html is not None:
        from daskjl.reports.page import check_page_path

        check_page_path(html)
    original, record = open_source(source, storage_options), read_record(target, storage_options)
    projected = open_source(target, storage_options)
    if record is not None:
        if not record.complete:
            raise InputError(
                f"The target {projected.name} is incomplete: its run failed or is still going. "
                "To finish it, run the same `daskjl project` command again."
            )
        settings = replace(settings, eps=settings.eps or record.eps)
        non_finite = non_finite or record.non_finite
    for note in (*original.notes, *projected.notes):
        log.info("%s", note)
    projection = None if record is None else record.projection
    runner = runner_for(client)
    report = verify_sources(
        original, projected, settings, runner, projection=projection, non_finite=non_finite or "error"
    )
    for array in (original, projected):
        look_for_absent_chunks(array, runner)
    if record is not None:
        warn_if_worst_rows_changed(report, original, projected, record)
    if html is not None:
        from daskjl.reports.page import write_page

        write_page(report, html)
    return report


def verify_sources(
    source: Source,
    target: Source,
    settings: VerifySettings,
    runner: Runner,
    *,
    projection: Mapping[str, Any] | None = None,
    non_finite: str = "error",
) -> Verification:
    """`verify` on open sources. `projection` is the `to_dict()` of the matrix that made the target, if known."""
    if source.rows != target.rows:
        raise InputError(
            f"The source {source.name} has {source.rows} rows, but the target {target.name} has {target.rows}. "
            "Check both paths; if the source has changed, project it again."
        )
    if non_finite != "skip":
        settings.check_budget(source.rows)
    readers = Reader(source, "zero" if non_finite == "zero" else "source"), Reader(target, "target")
    comparison = Comparison(*readers, settings.eps, runner, usable_memory(runner, source, target))
    for array in comparison.arrays:
        require_shared(runner, array)
    if non_finite == "skip":
        comparison = replace(comparison, skipped=rows_to_skip(comparison))
        settings.check_budget(comparison.rows)

    mode, budget = settings.resolve(comparison.rows, comparison.row_values)
    try:
        checked, survey = _check(comparison, mode, budget, settings.seed)
    except NonFiniteTargetError as error:
        source.check_unchanged()
        target.check_unchanged()
        raise blame(comparison, error) from None
    if checked.zero_pairs == checked.pairs > 0:
        check_not_vanishing(comparison)
    # A store that has vanished reads as its fill value.
    source.check_unchanged()
    target.check_unchanged()

    fits = projection is not None and (projection.get("d"), projection["k"]) == (source.columns, target.columns)
    method = projection["method"] if projection is not None and fits else None
    report = summarise(comparison, settings, mode, checked, survey, method=method, non_finite=non_finite)
    if report.split_zero_pairs:
        warn(report.split_warning())
    return report


def _check(comparison: Comparison, mode: str, budget: int, seed: int) -> tuple[Tally, Survey | None]:
    if comparison.rows == 0:
        return Tally(), None
    if budget == pair_count(comparison.rows):
        return check_all_pairs(comparison), None
    if mode == "sample":
        survey = sample_pairs(comparison, budget, seed)
        return survey.tally, survey
    survey, guided = search_pairs(comparison, budget, seed)
    return survey.tally + guided, survey
