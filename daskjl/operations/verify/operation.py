"""The entry points."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from daskjl.checks import one_of
from daskjl.errors import InputError, warn
from daskjl.execution.choose import ClientLike, runner_for
from daskjl.execution.runner import Runner
from daskjl.operations.absent_chunks import look_for_absent_chunks
from daskjl.operations.preflight import require_shared
from daskjl.operations.scan import POLICIES
from daskjl.operations.verify.comparison import Comparison, usable_memory
from daskjl.operations.verify.exact import check_all_pairs
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.reading import NonFiniteTargetError, Reader
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings, pair_count
from daskjl.operations.verify.staleness import changed_worst_row
from daskjl.operations.verify.streaming import sample_pairs, search_pairs
from daskjl.operations.verify.summary import summarise
from daskjl.operations.verify.unmeasurable import all_rows_skipped, blame, rows_to_skip
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.targets.array import read_record
from daskjl.targets.record import Record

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
    original, projected = open_source(source, storage_options), open_source(target, storage_options, role="target")
    record = _record_of(projected, target)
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
    if record is not None and (row := changed_worst_row(report, original, projected, record)) is not None:
        warn(
            f"The target is stale: the files of {original.name} that hold row {row}, of the worst pair, have "
            "changed since they were projected. Project it again, then verify."
        )
        report = replace(report, diagnosis="stale", suggested_k=None)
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
        if not comparison.rows:
            raise all_rows_skipped(source)
        settings.check_budget(comparison.rows)

    mode, budget = settings.resolve(comparison.rows, comparison.row_values)
    try:
        findings = replace(_check(comparison, mode, budget, settings), rows_skipped=len(comparison.skipped))
    except NonFiniteTargetError as error:
        source.check_unchanged()
        target.check_unchanged()
        raise blame(comparison, error) from None
    # A store that has vanished reads as its fill value.
    source.check_unchanged()
    target.check_unchanged()

    fits = projection is not None and (projection.get("d"), projection["k"]) == (source.columns, target.columns)
    method = projection["method"] if projection is not None and fits else None
    report = summarise(source, target, settings, mode, findings, method=method, non_finite=non_finite)
    if report.split_zero_pairs:
        warn(report.split_warning())
    return report


def _record_of(opened: Source, target: object) -> Record | None:
    """That of the array which was opened, where `target` may name the group or the zip file around it."""
    if opened.location is None:
        return None if isinstance(target, str | os.PathLike) else read_record(target)
    inside = opened.name.partition(f"{opened.location}/")[2]
    return read_record(opened.location / inside if inside else opened.location)


def _check(comparison: Comparison, mode: str, budget: int, settings: VerifySettings) -> Findings:
    if budget == pair_count(comparison.rows):
        tally = check_all_pairs(comparison)
        return Findings(tally, tally)
    return (sample_pairs if mode == "sample" else search_pairs)(comparison, budget, settings)
