"""From tallies to the report."""

import math
from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import starmap
from typing import Any

import numpy as np

from daskjl.distortion.bins import Spread
from daskjl.distortion.diagnosis import diagnose, wider_storage
from daskjl.distortion.extremes import Shape, worst_bound, worst_estimate
from daskjl.distortion.tally import Tally, ratios_of
from daskjl.errors import warn
from daskjl.execution.runner import with_retries
from daskjl.operations.preprocessed import preprocessing_of
from daskjl.operations.result import rounded
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.neighbours import Recall
from daskjl.operations.verify.report import FrequentRow, Histogram, Pair, Verification, split_warning
from daskjl.operations.verify.settings import Costs, VerifySettings
from daskjl.sources.ids import as_text
from daskjl.sources.source import Source
from daskjl.version import __version__

_QUANTILES = (0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999)
_BARS = 48
_LISTED = 10


def summarise(
    source: Source,
    target: Source,
    settings: VerifySettings,
    mode: str,
    findings: Findings,
    *,
    projection: Mapping[str, Any] | None,
    non_finite: str,
    recall: Recall | None = None,
) -> Verification:
    checked, unbiased = findings.checked, findings.unbiased
    fits = projection is not None and (projection.get("d"), projection["k"]) == (source.columns, target.columns)
    matrix = projection if projection is not None and fits else {}
    covered = source.rows if findings.covered is None else sum(map(len, findings.covered))
    shape = Shape(covered - findings.rows_skipped, source.columns, target.columns, matrix.get("method"))
    involved = Counter(np.sort(np.concatenate([checked.worst["i"], checked.worst["j"]])).tolist())
    frequent = [(row, pairs) for row, pairs in involved.most_common(_LISTED) if pairs > 1]
    top = checked.worst[:_LISTED]
    listed = list(
        zip(*(line.tolist() for line in (top["i"], top["j"], ratios_of(top), top["distortion"])), strict=True)
    )
    worst = tuple(starmap(Pair, listed))
    extremes = _extremes(findings, shape, mode, settings.confidence)
    criteria, bits = settings.criteria(target.dtype, shape.k, target.codes), target.codes.bits if target.codes else None
    suggested_bits, dtype = wider_storage(checked, criteria, bits) if checked.rounding_violations else (None, None)
    diagnosis = suggested_k = None
    if settings.eps is not None and (checked.violations or checked.split_zero_pairs):
        diagnosis, suggested_k = diagnose(checked, unbiased, extremes["worst_estimate"], criteria, shape)
    report = Verification(
        rows=source.rows,
        eps=settings.eps,
        mode=mode,
        confidence=settings.confidence,
        pairs_total=shape.pairs,
        pairs_checked=checked.pairs,
        zero_pairs=checked.zero_pairs,
        worst=worst[0] if worst else None,
        source=source.name,
        target=target.name,
        d=shape.d,
        k=shape.k,
        seed=settings.seed,
        pairs_budget=settings.pairs,
        rows_skipped=findings.rows_skipped,
        unbiased_pairs=unbiased.pairs,
        worst_pairs=worst,
        frequent_rows=tuple(starmap(FrequentRow, frequent)),
        frequent_rows_among=len(checked.worst),
        split_zero_pairs=checked.split_zero_pairs,
        rounding_violations=checked.rounding_violations,
        suggested_k=suggested_k,
        diagnosis=diagnosis,
        version=__version__,
        date=datetime.now(UTC).date().isoformat(),
        method=shape.method,
        matrix_seed=matrix.get("seed"),
        dtype=target.dtype.name,
        preprocess=preprocessing_of(source)[0],
        weighted=preprocessing_of(source)[1] is not None,
        non_finite=non_finite,
        source_rows_read=findings.source_rows_read,
        rows_reused=findings.rows_reused,
        neighbours=settings.neighbours,
        metric=settings.metric,
        min_distance=settings.min_distance,
        suggested_min_distance=_min_distance(checked, settings.eps, shape.pairs) if diagnosis == "rounding" else None,
        suggested_bits=suggested_bits,
        suggested_dtype=dtype,
        bits=bits,
        rows_covered=tuple((rows.start, rows.stop) for rows in findings.covered or ()) or None,
        exact_core_seconds=rounded(settings.exact_seconds(shape.rows, Costs.of(source, shape.k), 1)),
        **_recall(recall),
        **extremes,
        **_violations(findings, shape.pairs, settings.eps, covered == source.rows),
        **_distributions(unbiased),
    )
    if report.split_zero_pairs:
        warn(split_warning(report))
    return with_present_names(report, source)


def _min_distance(checked: Tally, eps: float | None, total: int) -> float:
    """One at which no checked pair violates, rounded up to two digits. It leaves room for the unchecked pairs."""
    least = math.sqrt(checked.largest_change / (eps or 1)) * (1.01 if checked.pairs == total else 2)
    step = 10.0 ** (math.floor(math.log10(least)) - 1)
    return float(f"{math.ceil(least / step) * step:.2g}")


def with_present_names(report: Verification, source: Source) -> Verification:
    rows = np.array(report.listed_rows, np.int64)
    return report.with_names(as_text(with_retries(source.ids.take, rows)) if source.ids and len(rows) else [])


def _recall(recall: Recall | None) -> dict[str, Any]:
    if recall is None:
        return {}
    interval = tuple(map(rounded, recall.interval))
    return {"recall": rounded(recall.mean), "recall_interval": interval, "recall_queries": recall.queries}


def _violations(findings: Findings, total: int, eps: float | None, covers_all: bool) -> dict[str, Any]:
    checked = findings.checked
    if eps is None:
        return {"violations": None, "violation_rate": None, "violation_rate_upper": None, "verdict": "measured"}
    rate = upper = checked.violations / max(total, 1)
    if checked.pairs < total:
        assert findings.rate is not None and findings.rate_upper is not None
        rate, upper = findings.rate, max(rounded(findings.rate_upper), findings.rate, upper)
    verdict = "certified" if covers_all and checked.zero_pairs < checked.pairs == total else "no-violation-found"
    # No eps lets a distance of 0 grow.
    if checked.violations or checked.split_zero_pairs:
        verdict = "violated"
    return {"violations": checked.violations, "violation_rate": rate, "violation_rate_upper": upper, "verdict": verdict}


def _extremes(findings: Findings, shape: Shape, mode: str, confidence: float) -> dict[str, Any]:
    checked, unbiased = findings.checked, findings.unbiased
    estimate = upper = found = float(checked.worst["distortion"][0]) if len(checked.worst) else None
    basis = "exact" if checked.pairs == shape.pairs else None
    if basis is None and found is not None:
        upper, basis = worst_bound(unbiased, found, shape, confidence)
        upper = max(rounded(upper), found)
        # A search ends so near the worst pair that extrapolating would only add noise.
        if mode == "sample":
            estimate = min(max(rounded(worst_estimate(unbiased, found, shape.pairs)), found), upper)
    return {"worst_estimate": estimate, "worst_upper": upper, "worst_upper_basis": basis}


def _distributions(tally: Tally) -> dict[str, Any]:
    count = tally.pairs - tally.zero_pairs
    if not count:
        nothing = dict.fromkeys(("ratio_mean", "ratio_histogram", "distances_before", "distances_after"))
        return {**nothing, "ratio_quantiles": {}}
    ratios = tally.ratios()
    squares = tally.before.spread(), tally.after.spread()
    distances = [Spread(np.sqrt(spread.low), np.sqrt(spread.high), spread.counts) for spread in squares]
    before, after = _histograms(distances)
    return {
        "ratio_mean": rounded(tally.ratio_sum / count),
        "ratio_quantiles": {f"{share:g}": rounded(ratios.quantile(share)) for share in _QUANTILES},
        "ratio_histogram": _histograms([ratios])[0],
        "distances_before": before,
        "distances_after": after,
    }


def _histograms(spreads: list[Spread]) -> list[Histogram]:
    """On shared edges, which leave out the most extreme values so that a few strays cannot squeeze the rest."""
    lows, highs = zip(*map(_bulk, spreads), strict=True)
    low, high = min(lows), max(highs)
    margin = max(0.1 * (high - low), 1e-5 * high, 1e-300)
    edges = np.array([rounded(edge) for edge in np.linspace(max(low - margin, 0), high + margin, _BARS + 1)])
    histograms = []
    for spread in spreads:
        below = spread.below(edges)
        counts = tuple(np.diff(below).tolist())
        histograms.append(Histogram(tuple(edges.tolist()), counts, int(below[0]), spread.total - int(below[-1])))
    return histograms


def _bulk(spread: Spread) -> tuple[float, float]:
    """One damaged row holds more pairs than the far quantiles leave out, so they are fenced in."""
    low, high = spread.quantile(0.01), spread.quantile(0.99)
    fence = 2 * (high - low)
    return max(spread.quantile(0.0002), low - fence), min(spread.quantile(0.9998), high + fence)
