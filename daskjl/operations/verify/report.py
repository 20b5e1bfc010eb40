"""What a verification found, as figures and in words."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import accumulate
from typing import Any, TypeVar

from daskjl.operations.result import Result
from daskjl.spelling import option
from daskjl.units import duration_text

T = TypeVar("T")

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


@dataclass(frozen=True)
class Pair:
    """Two rows, i < j. `ratio` is their squared distance in the target over that in the source."""

    i: int
    j: int
    ratio: float
    distortion: float

    i_id: str | None = None
    j_id: str | None = None
    """The rows' names, where the source has any."""


@dataclass(frozen=True)
class FrequentRow:
    """A row, and how many of the most distorted pairs found it belongs to."""

    row: int
    pairs: int
    id: str | None = None


@dataclass(frozen=True)
class Histogram:
    """`counts[i]` values lie between `edges[i]` and `edges[i + 1]`; `below` and `above` count those outside."""

    edges: tuple[float, ...]
    counts: tuple[int, ...]
    below: int = 0
    above: int = 0

    @property
    def median(self) -> float:
        """The first edge that has half of the values below it."""
        below = list(accumulate(self.counts, initial=self.below))
        return self.edges[min(bisect_left(below, (below[-1] + self.above) / 2), len(self.counts))]


@dataclass(frozen=True)
class Verification(Result):
    """How much the distances between rows differ between a source and a target."""

    rows: int
    eps: float | None
    mode: str
    """The mode that ran: never `auto`."""

    confidence: float
    pairs_total: int
    pairs_checked: int
    zero_pairs: int
    violations: int | None
    violation_rate: float | None
    violation_rate_upper: float | None
    worst: Pair | None
    worst_estimate: float | None
    worst_upper: float | None
    worst_upper_basis: str | None
    verdict: str

    source: str
    target: str
    d: int
    k: int
    method: str | None
    """None for a target that daskjl did not make."""

    seed: int
    """Of the sample, not of the matrix."""

    pairs_budget: int | None
    non_finite: str
    rows_skipped: int
    unbiased_pairs: int
    """The checked pairs that were not picked for looking bad. Rates and the next five fields come from these alone."""

    ratio_mean: float | None
    ratio_quantiles: Mapping[str, float]
    """Keyed by the share below, from "0.001" to "0.999"; empty if no pair has a ratio."""

    ratio_histogram: Histogram | None
    distances_before: Histogram | None
    distances_after: Histogram | None
    """Of Euclidean distances, not squared, without zero pairs. Both have the same edges."""

    worst_pairs: tuple[Pair, ...]
    """Up to ten, the worst first."""

    frequent_rows: tuple[FrequentRow, ...]
    """Up to ten rows that recur among the `frequent_rows_among` most distorted pairs found."""

    frequent_rows_among: int
    split_zero_pairs: int
    """Zero pairs whose rows differ in the target by more than rounding, which no linear map can cause."""

    rounding_violations: int
    """Violating pairs so close that the precision of the target's type can explain it."""

    suggested_k: int | None
    """When violated, a k below d at which eps would probably hold; None if more columns are not the cure."""

    diagnosis: str | None = None
    """A violation's likely cause: `small-k`, `narrow-source`, `rounding`, `mismatched`, `stale` or `not-random`."""

    version: str = "0.1.0"
    """Of the daskjl that made it. Release 1 recorded none."""

    date: str | None = None
    """The day on which it was made, in UTC."""

    matrix_seed: int | None = None
    dtype: str | None = None
    """Of the target."""

    preprocess: tuple[str, ...] = ()
    """The steps that the source's rows went through before they were compared."""

    weighted: bool = False
    """Whether their columns were then multiplied by weights."""

    source_rows_read: int | None = field(default=None, compare=False)
    """Decoded for this verification alone, repeats included. It tells the cost, which may depend on the cluster."""

    rows_reused: int = field(default=0, compare=False)
    """Rows whose part of the verification came from the cache."""

    neighbours: int | None = None
    recall: float | None = None
    recall_interval: tuple[float, float] | None = None
    recall_queries: int | None = None
    """The share of a row's nearest `neighbours` that the target keeps, from that many rows as queries."""

    metric: str = "euclidean"
    """By which the neighbours are the nearest."""

    min_distance: float | None = None
    """A pair that is closer than this has its change measured against this distance, and not against its own."""

    suggested_min_distance: float | None = None
    """If all violations are due to rounding, one at which they would not be violations."""

    suggested_bits: int | None = None
    suggested_dtype: str | None = None
    """At most one is set: the smallest way to store the target in which rounding would spare the worst pairs."""

    bits: int | None = None
    """Of a target of codes."""

    rows_covered: tuple[tuple[int, int], ...] | None = None
    """Each run's start and stop, for an appended target: the rows that the report is about."""

    exact_core_seconds: float | None = field(default=None, compare=False)
    """An estimate of how long `mode="exact"` takes on one core."""

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Verification":
        """The inverse of `to_dict`, of any version. Only a missing key that has no default is an error."""
        report = _from_known_keys(cls, stored)
        histograms = {
            name: _from_known_keys(Histogram, stored[name])
            for name in ("ratio_histogram", "distances_before", "distances_after")
            if stored[name] is not None
        }
        return replace(
            report,
            worst=None if stored["worst"] is None else _from_known_keys(Pair, stored["worst"]),
            worst_pairs=tuple(_from_known_keys(Pair, pair) for pair in stored["worst_pairs"]),
            frequent_rows=tuple(_from_known_keys(FrequentRow, row) for row in stored["frequent_rows"]),
            rows_covered=None if report.rows_covered is None else tuple((a, b) for a, b in report.rows_covered),
            **histograms,  # type: ignore[arg-type]
        )

    @property
    def violating_pairs(self) -> tuple[Pair, ...]:
        """Those of `worst_pairs` that violate eps."""
        return tuple(pair for pair in self.worst_pairs if self.eps is not None and pair.distortion > self.eps)

    @property
    def has_few_violations(self) -> bool:
        """Whether some pairs violate, but so few that most of the worst pairs are harmless."""
        return 0 < (self.violations or 0) < self.frequent_rows_among // 2

    @property
    def listed_rows(self) -> list[int]:
        """Those that `worst_pairs` and `frequent_rows` mention."""
        in_pairs = {row for pair in self.worst_pairs for row in (pair.i, pair.j)}
        return sorted(in_pairs | {each.row for each in self.frequent_rows})

    def with_names(self, names: Iterable[str]) -> "Verification":
        """`names` are those of the `listed_rows`. None at all takes the names away."""
        name = dict(zip(self.listed_rows, names, strict=False)).get
        pairs = tuple(replace(pair, i_id=name(pair.i), j_id=name(pair.j)) for pair in self.worst_pairs)
        frequent = tuple(replace(each, id=name(each.row)) for each in self.frequent_rows)
        return replace(self, worst=pairs[0] if pairs else self.worst, worst_pairs=pairs, frequent_rows=frequent)

    @property
    def limit_text(self) -> str:
        """What a pair is held to: eps, and beside it `min_distance`."""
        return f"eps {self.eps:g}" + (f" with min_distance {self.min_distance:g}" if self.min_distance else "")

    def headline(self) -> str:
        return _outcome(self) + _left_out(self)

    def facts(self) -> list[tuple[str, str]]:
        return _facts(self)

    def remarks(self) -> list[str]:
        return _remarks(self)


def _from_known_keys(kind: type[T], stored: Mapping[str, Any]) -> T:
    known = {each.name: stored[each.name] for each in fields(kind) if each.name in stored}  # type: ignore[arg-type]
    return kind(**{name: tuple(value) if isinstance(value, list) else value for name, value in known.items()})


def _outcome(report: Verification) -> str:
    worst, checked = report.worst, f"{report.pairs_checked:,} pairs"
    if report.split_zero_pairs and (report.violations == 0 or worst is None):
        start = "Violated" if report.verdict == "violated" else "Measured"
        return f"{start}: in {report.split_zero_pairs:,} of {checked} checked, equal source rows differ in the target."
    if worst is None:
        if report.pairs_total == 0:
            return "There is no pair of rows to compare."
        return f"No distance to distort: each of the {checked} checked joins equal rows."
    found = f"the worst, {_rows_of(worst)}, has distortion {worst.distortion:.4g}"
    if report.verdict == "violated":
        return f"Violated: {report.limit_text} is exceeded by {report.violations:,} of {checked} checked; {found}."
    if report.verdict == "certified":
        return f"Certified: all {checked} are within {report.limit_text}; {found}."
    if report.verdict == "measured":
        floor = f" with min_distance {report.min_distance:g}" if report.min_distance else ""
        return f"Measured {checked}{floor}; {found}."
    return f"No violation of {report.limit_text} found in {checked}; {found}."


def _left_out(report: Verification) -> str:
    text = f" {report.rows_skipped:,} of {report.rows:,} rows were skipped, and are left out." * bool(
        report.rows_skipped
    )
    if (runs := report.rows_covered or ((0, report.rows),)) == ((0, report.rows),):
        return text
    named = [f"{start:,} to {stop - 1:,}" for start, stop in runs[:3]] + ["others"] * (len(runs) > 3)
    return f"{text} This covers only rows {' and '.join(named)}, of the target's {report.rows:,}."


def _facts(report: Verification) -> list[tuple[str, str]]:
    skipped = f", {report.rows_skipped:,} of them skipped" if report.non_finite == "skip" else ""
    share = _percent(report.pairs_checked / report.pairs_total if report.pairs_total else 1)
    applied = [*report.preprocess, *["weights"] * report.weighted]
    steps = f", after {', '.join(applied)}" if applied else ""
    facts = [("data", f"{report.rows:,} rows{skipped}, {report.d:,} columns to {report.k:,}{steps}")]
    if report.method is not None:
        seed = "" if report.matrix_seed is None else f", seed {report.matrix_seed}"
        facts.append(
            ("matrix", f"{report.method}{seed}" + (f", stored as {_stored_as(report)}" if report.dtype else ""))
        )
    facts.append(("pairs checked", f"{report.pairs_checked:,} of {report.pairs_total:,} ({share}), mode {report.mode}"))
    if report.zero_pairs:
        facts.append(("zero pairs", f"{report.zero_pairs:,} (equal source rows, which have no ratio)"))
    if report.ratio_mean is not None:
        low, high = report.ratio_quantiles["0.01"], report.ratio_quantiles["0.99"]
        facts.append(("ratio", f"mean {report.ratio_mean:.4g}; 98% lie between {low:.4g} and {high:.4g}"))
    return (
        facts
        + _rate_facts(report)
        + _worst_facts(report)
        + _row_facts(report)
        + _recall_facts(report)
        + _run_facts(report)
    )


def _remarks(report: Verification) -> list[str]:
    remarks = []
    is_sample = report.verdict in ("no-violation-found", "measured") and report.pairs_checked < report.pairs_total
    if report.rows_covered not in (None, ((0, report.rows),)):
        remarks.append(
            "The source of the other rows is gone, so their pairs were not checked. "
            f"With a {option('cache')}, each appended batch is also checked against what is kept of the earlier ones."
        )
    elif is_sample and report.rows_covered:
        remarks.append(
            "A sample cannot certify, and the cache holds only some of the earlier rows. To certify an appended "
            f"target, give {option('mode', 'exact')} and a {option('cache')} from its first batch on."
        )
    elif is_sample:
        text = f"A sample cannot certify: only {option('mode', 'exact')} checks every pair."
        if report.exact_core_seconds is not None:
            duration = duration_text(max(report.exact_core_seconds, 0.1))
            text += f" That would take about {duration} on one core, and each further core shares the work."
        remarks.append(text)
    if report.worst_upper_basis == "extrapolated":
        remarks.append(
            "The worst of all pairs is only extrapolated from those checked. That is a guess and no guarantee: "
            "a few odd pairs, such as near-duplicates, may be far worse."
        )
    if report.verdict == "measured" and report.worst is not None:
        remarks.append(f"No eps is known, so nothing can violate. Give {option('eps')} for a verdict.")
    if report.rounding_violations:
        remarks.append(_rounding_advice(report))
    if report.split_zero_pairs:
        remarks.append(split_warning(report))
    if report.suggested_k is not None:
        remarks.append(
            f"eps {report.eps:g} would probably hold at k {report.suggested_k:,}. "
            "That is another matrix, so it needs a new target."
        )
    if cure := _cure(report):
        remarks.append(cure)
    if report.recall is not None and report.metric == "euclidean":
        remarks.append(
            f"If you will search by inner product, measure that recall with {option('metric', 'inner')}. "
            "It can be much lower."
        )
    return remarks


def split_warning(report: Verification) -> str:
    return (
        f"Equal source rows have different projections in {report.split_zero_pairs:,} of the pairs checked, "
        "which no linear map can cause. The target may be damaged, out of date or in another row order."
    )


def _rounding_advice(report: Verification) -> str:
    """A target's type cannot change, so a wider one needs a new target."""
    text = (
        f"Rounding to {_stored_as(report) or 'the target'} can explain {report.rounding_violations:,} of the violating "
        "pairs, and more columns would not help those. It matters most for rows that are close together."
    )
    if (bits := report.suggested_bits) or report.suggested_dtype:
        wider = option("bits", bits) if bits else option("dtype", report.suggested_dtype)
        same_matrix = f"{option('like')} set to this one and " if report.method else ""
        if_kept = ", if you still have the source" if report.rows_covered else ""
        text += f" To keep their ratios, project into a new target with {same_matrix}{wider}{if_kept}."
    if report.bits and (report.violation_rate or 0) > 0.5:
        text += " Rounding grows with a row's length, so if all rows share a large offset, subtract it first."
    if (distance := report.suggested_min_distance) is None:
        return text
    holds = f"eps {report.eps:g} {'holds' if report.pairs_checked == report.pairs_total else 'should hold'}"
    if report.distances_before and distance > report.distances_before.median:
        return f"{text} For this target {holds} only with a min_distance of {distance:g}, which most pairs are within."
    return (
        f"{text} If it is enough that close rows stay close, {holds} for this target with "
        f"{option('min_distance', distance)}."
    )


def _cure(report: Verification) -> str | None:
    """What the diagnosis means, and what to do. Only a target that daskjl made can be mended by `project`."""
    if report.diagnosis not in _DIAGNOSES or report.split_zero_pairs:
        return None
    text = _DIAGNOSES[report.diagnosis].format(eps=report.eps, d=report.d, k=report.k)
    if report.diagnosis in ("mismatched", "not-random") and report.method and report.rows_covered is None:
        text += f" To find and rewrite the rows that are wrong, project again with {option('checksum', True)}."
    return text


def _stored_as(report: Verification) -> str | None:
    return f"{report.bits}-bit codes" if report.bits else report.dtype


def _rate_facts(report: Verification) -> list[tuple[str, str]]:
    if report.violation_rate is None or report.violation_rate_upper is None:
        return []
    text = _percent(report.violation_rate)
    if report.pairs_checked < report.pairs_total:
        text += f" estimated, at most {_percent(report.violation_rate_upper)} ({_confidence_text(report)})"
    return [("violating pairs", text)]


def _worst_facts(report: Verification) -> list[tuple[str, str]]:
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


def _row_facts(report: Verification) -> list[tuple[str, str]]:
    """Where only a few pairs violate, their rows matter more than those that recur among harmless pairs."""
    if report.violations and report.has_few_violations:
        more = f", and {report.violations - 3:,} more pairs" if report.violations > 3 else ""
        return [("violating rows", "; ".join(map(_rows_of, report.violating_pairs[:3])) + more)]
    if not report.frequent_rows:
        return []
    first, *others = report.frequent_rows[:3]
    text = f"Row {_row(first.row, first.id)} is in {first.pairs:,} of the {report.frequent_rows_among:,} worst pairs."
    text += "".join(f" Row {_row(each.row, each.id)} is in {each.pairs:,} of them." for each in others)
    return [("frequent rows", text)]


def _recall_facts(report: Verification) -> list[tuple[str, str]]:
    if report.recall is None or report.recall_interval is None:
        return []
    low, high = report.recall_interval
    basis = f"{low:.3f} to {high:.3f} with {_confidence_text(report)}, from {report.recall_queries:,} queries"
    kept = f"{report.recall:.3f} of a row's {report.neighbours} nearest neighbours are kept"
    label = "recall by inner product" if report.metric == "inner" else "recall by distance"
    return [(label, f"{kept} ({'every row was a query' if low == high else basis})")]


def _run_facts(report: Verification) -> list[tuple[str, str]]:
    facts = []
    if report.source_rows_read is not None:
        times = report.source_rows_read / report.rows
        facts.append(("source rows read", f"{report.source_rows_read:,} ({times:.3g} times the source)"))
    if report.rows_reused:
        facts.append(("cache", f"{report.rows_reused:,} rows were unchanged, so earlier results for them were used"))
    return [*facts, ("verified", f"{f'on {report.date} ' if report.date else ''}by daskjl {report.version}")]


def _confidence_text(report: Verification) -> str:
    return f"{100 * report.confidence:g}% confidence"


def _rows_of(pair: Pair) -> str:
    return f"rows {_row(pair.i, pair.i_id)} and {_row(pair.j, pair.j_id)}"


def _row(number: int, name: str | None) -> str:
    """A name is quoted, so that no character in it can pass for ours or steer a terminal."""
    return f"{number:,}" if name is None else f"{number:,} ({name!r})"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
