"""A verification in words, for the printed summary and the page."""

from typing import TYPE_CHECKING

from daskjl.spelling import option

if TYPE_CHECKING:
    from daskjl.operations.verify.report import Verification

_DIAGNOSES = {
    "narrow-source": "No k that shrinks the source's {d:,} columns is likely to keep eps {eps:g}. Allow a larger eps.",
    "mismatched": (
        "The rows look mismatched: the target's distances do not follow the source's, so more columns would not help. "
        "Check that both hold the same rows in the same order."
    ),
    "stale": "The worst pair's source rows may have changed since they were projected. Project again, then verify.",
    "not-random": (
        "That is more distortion than a random matrix of {k:,} columns makes, so more columns are not the cure. "
        "The target may be damaged, scaled or out of date, or its rows mismatched or in another order."
    ),
}


def headline(report: "Verification") -> str:
    left_out = f" {report.rows_skipped:,} of {report.rows:,} rows were skipped, and are left out."
    return _outcome(report) + (left_out if report.rows_skipped else "")


def _outcome(report: "Verification") -> str:
    worst, checked = report.worst, f"{report.pairs_checked:,} pairs"
    if report.split_zero_pairs and (report.violations == 0 or worst is None):
        start = "Violated" if report.verdict == "violated" else "Measured"
        return f"{start}: in {report.split_zero_pairs:,} of {checked} checked, equal source rows differ in the target."
    if worst is None:
        if report.pairs_total == 0:
            return "There is no pair of rows to compare."
        return f"No distance to distort: each of the {checked} checked joins equal rows."
    found = f"the worst, rows {_row(worst.i, worst.i_id)} and {_row(worst.j, worst.j_id)}, has distortion"
    found += f" {worst.distortion:.4g}"
    if report.verdict == "violated":
        return f"Violated: eps {report.eps:g} is exceeded by {report.violations:,} of {checked} checked; {found}."
    if report.verdict == "certified":
        return f"Certified: all {checked} are within eps {report.eps:g}; {found}."
    if report.verdict == "measured":
        return f"Measured {checked}; {found}."
    return f"No violation of eps {report.eps:g} found in {checked}; {found}."


def facts(report: "Verification") -> list[tuple[str, str]]:
    skipped = f", {report.rows_skipped:,} of them skipped" if report.non_finite == "skip" else ""
    share = _percent(report.pairs_checked / report.pairs_total if report.pairs_total else 1)
    steps = f", after {', '.join(report.preprocess)}" if report.preprocess else ""
    facts = [("data", f"{report.rows:,} rows{skipped}, {report.d:,} columns to {report.k:,}{steps}")]
    if report.method is not None:
        seed = "" if report.matrix_seed is None else f", seed {report.matrix_seed}"
        facts.append(("matrix", f"{report.method}{seed}" + (f", stored as {report.dtype}" if report.dtype else "")))
    facts.append(("pairs checked", f"{report.pairs_checked:,} of {report.pairs_total:,} ({share}), mode {report.mode}"))
    if report.zero_pairs:
        facts.append(("zero pairs", f"{report.zero_pairs:,} (equal source rows, which have no ratio)"))
    if report.ratio_mean is not None:
        low, high = report.ratio_quantiles["0.01"], report.ratio_quantiles["0.99"]
        facts.append(("ratio", f"mean {report.ratio_mean:.4g}; 98% lie between {low:.4g} and {high:.4g}"))
    facts += _rate_facts(report) + _worst_facts(report)
    if report.frequent_rows:
        rows = "; ".join(f"row {_row(entry.row, entry.id)} in {entry.pairs:,}" for entry in report.frequent_rows[:3])
        facts.append(("frequent rows", f"{rows} of the {report.frequent_rows_among:,} worst pairs"))
    return facts + _recall_facts(report) + _run_facts(report)


def remarks(report: "Verification") -> list[str]:
    remarks = []
    if report.verdict == "no-violation-found" and report.pairs_checked < report.pairs_total:
        remarks.append(f"A sample cannot certify: only {option('mode', 'exact')} checks every pair.")
    if report.worst_upper_basis == "extrapolated":
        remarks.append(
            "The worst of all pairs is only extrapolated from those checked. That is a guess and no guarantee: "
            "a few odd pairs, such as near-duplicates, may be far worse."
        )
    if report.verdict == "measured" and report.worst is not None:
        remarks.append(f"No eps is known, so nothing can violate. Give {option('eps')} for a verdict.")
    if report.rounding_violations:
        wider = "float32" if report.dtype == "float16" else "float64"
        remarks.append(
            f"In {report.rounding_violations:,} of the violating pairs the rows are so close that rounding to "
            f"{report.dtype or 'the target'} can explain it. Project again with {option('dtype', wider)}."
        )
    if report.split_zero_pairs:
        remarks.append(split_warning(report))
    if report.suggested_k is not None:
        remarks.append(f"eps {report.eps:g} would probably hold at k {report.suggested_k:,}.")
    if report.diagnosis in _DIAGNOSES and not report.split_zero_pairs:
        remarks.append(_DIAGNOSES[report.diagnosis].format(eps=report.eps, d=report.d, k=report.k))
    return remarks


def split_warning(report: "Verification") -> str:
    return (
        f"Equal source rows have different projections in {report.split_zero_pairs:,} of the pairs checked, "
        "which no linear map can cause. The target may be damaged, out of date or in another row order."
    )


def _rate_facts(report: "Verification") -> list[tuple[str, str]]:
    if report.violation_rate is None or report.violation_rate_upper is None:
        return []
    text = _percent(report.violation_rate)
    if report.pairs_checked < report.pairs_total:
        text += f" estimated, at most {_percent(report.violation_rate_upper)} ({_confidence_text(report)})"
    return [("violating pairs", text)]


def _worst_facts(report: "Verification") -> list[tuple[str, str]]:
    if report.worst is None:
        return []
    facts = [("worst found", f"{report.worst.distortion:.4g} (ratio {report.worst.ratio:.4g})")]
    if report.worst_upper_basis != "exact" and report.worst_estimate is not None:
        text = f"{report.worst_estimate:.4g} estimated"
        if report.worst_upper is not None and report.worst_upper_basis == "theory":
            text += f", at most {report.worst_upper:.4g} ({_confidence_text(report)}, by theory, rounding aside)"
        elif report.worst_upper is not None:
            text += f", perhaps up to {report.worst_upper:.4g} (extrapolated, not proven)"
        facts.append(("worst of all", text))
    return facts


def _recall_facts(report: "Verification") -> list[tuple[str, str]]:
    if report.recall is None or report.recall_interval is None:
        return []
    low, high = report.recall_interval
    basis = f"{low:.3f} to {high:.3f} with {_confidence_text(report)}, from {report.recall_queries:,} queries"
    kept = f"{report.recall:.3f} of a row's {report.neighbours} nearest neighbours are kept"
    return [("recall", f"{kept} ({'every row was a query' if low == high else basis})")]


def _run_facts(report: "Verification") -> list[tuple[str, str]]:
    made = (
        "verified",
        f"on {report.date} by daskjl {report.version}" if report.date else f"by daskjl {report.version}",
    )
    if report.source_rows_read is None:
        return [made]
    read = f"{report.source_rows_read:,} ({report.source_rows_read / report.rows:.3g} times the source)"
    reused = f"; the cache stood in for {report.rows_reused:,}" if report.rows_reused else ""
    return [("source rows read", read + reused), made]


def _confidence_text(report: "Verification") -> str:
    return f"{100 * report.confidence:g}% confidence"


def _row(number: int, name: str | None) -> str:
    """A name is quoted, so that no character in it can pass for ours or steer a terminal."""
    return f"{number:,}" if name is None else f"{number:,} ({name!r})"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
