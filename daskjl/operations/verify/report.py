"""What a verification found."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from daskjl.operations.result import Result
from daskjl.spelling import option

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

    source_rows_read: int | None = field(default=None, compare=False)
    """Decoded for this verification alone, repeats included. It tells the cost, which may depend on the cluster."""

    rows_reused: int = field(default=0, compare=False)
    """Rows whose part of the verification came from the cache."""

    neighbours: int | None = None
    recall: float | None = None
    recall_interval: tuple[float, float] | None = None
    recall_queries: int | None = None
    """The share of a row's nearest `neighbours` that the target keeps, from that many rows as queries."""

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
            **histograms,  # type: ignore[arg-type]
        )

    def headline(self) -> str:
        left_out = f" {self.rows_skipped:,} of {self.rows:,} rows were skipped, and are left out."
        return self._outcome() + (left_out if self.rows_skipped else "")

    def _outcome(self) -> str:
        worst, checked = self.worst, f"{self.pairs_checked:,} pairs"
        if self.split_zero_pairs and (self.violations == 0 or worst is None):
            start = "Violated" if self.verdict == "violated" else "Measured"
            return (
                f"{start}: in {self.split_zero_pairs:,} of {checked} checked, equal source rows differ in the target."
            )
        if worst is None:
            if self.pairs_total == 0:
                return "There is no pair of rows to compare."
            return f"No distance to distort: each of the {checked} checked joins equal rows."
        found = f"the worst, rows {_row(worst.i, worst.i_id)} and {_row(worst.j, worst.j_id)}, has distortion"
        found += f" {worst.distortion:.4g}"
        if self.verdict == "violated":
            return f"Violated: eps {self.eps:g} is exceeded by {self.violations:,} of {checked} checked; {found}."
        if self.verdict == "certified":
            return f"Certified: all {checked} are within eps {self.eps:g}; {found}."
        if self.verdict == "measured":
            return f"Measured {checked}; {found}."
        return f"No violation of eps {self.eps:g} found in {checked}; {found}."

    def facts(self) -> list[tuple[str, str]]:
        skipped = f", {self.rows_skipped:,} of them skipped" if self.non_finite == "skip" else ""
        share = _percent(self.pairs_checked / self.pairs_total if self.pairs_total else 1)
        steps = f", after {', '.join(self.preprocess)}" if self.preprocess else ""
        facts = [("data", f"{self.rows:,} rows{skipped}, {self.d:,} columns to {self.k:,}{steps}")]
        if self.method is not None:
            seed = "" if self.matrix_seed is None else f", seed {self.matrix_seed}"
            facts.append(("matrix", f"{self.method}{seed}" + (f", stored as {self.dtype}" if self.dtype else "")))
        facts.append(("pairs checked", f"{self.pairs_checked:,} of {self.pairs_total:,} ({share}), mode {self.mode}"))
        if self.zero_pairs:
            facts.append(("zero pairs", f"{self.zero_pairs:,} (equal source rows, which have no ratio)"))
        if self.ratio_mean is not None:
            low, high = self.ratio_quantiles["0.01"], self.ratio_quantiles["0.99"]
            facts.append(("ratio", f"mean {self.ratio_mean:.4g}; 98% lie between {low:.4g} and {high:.4g}"))
        facts += self._rate_facts() + self._worst_facts()
        if self.frequent_rows:
            rows = "; ".join(f"row {_row(entry.row, entry.id)} in {entry.pairs:,}" for entry in self.frequent_rows[:3])
            facts.append(("frequent rows", f"{rows} of the {self.frequent_rows_among:,} worst pairs"))
        return facts + self._recall_facts() + self._run_facts()

    def remarks(self) -> list[str]:
        remarks = []
        if self.verdict == "no-violation-found" and self.pairs_checked < self.pairs_total:
            remarks.append(f"A sample cannot certify: only {option('mode', 'exact')} checks every pair.")
        if self.worst_upper_basis == "extrapolated":
            remarks.append(
                "The worst of all pairs is only extrapolated from those checked. That is a guess and no guarantee: "
                "a few odd pairs, such as near-duplicates, may be far worse."
            )
        if self.verdict == "measured" and self.worst is not None:
            remarks.append(f"No eps is known, so nothing can violate. Give {option('eps')} for a verdict.")
        if self.rounding_violations:
            wider = "float32" if self.dtype == "float16" else "float64"
            remarks.append(
                f"In {self.rounding_violations:,} of the violating pairs the rows are so close that rounding to "
                f"{self.dtype or 'the target'} can explain it. Project again with {option('dtype', wider)}."
            )
        if self.split_zero_pairs:
            remarks.append(self.split_warning())
        if self.suggested_k is not None:
            remarks.append(f"eps {self.eps:g} would probably hold at k {self.suggested_k:,}.")
        if self.diagnosis in _DIAGNOSES and not self.split_zero_pairs:
            remarks.append(_DIAGNOSES[self.diagnosis].format(eps=self.eps, d=self.d, k=self.k))
        return remarks

    def split_warning(self) -> str:
        return (
            f"Equal source rows have different projections in {self.split_zero_pairs:,} of the pairs checked, "
            "which no linear map can cause. The target may be damaged, out of date or in another row order."
        )

    def _rate_facts(self) -> list[tuple[str, str]]:
        if self.violation_rate is None or self.violation_rate_upper is None:
            return []
        text = _percent(self.violation_rate)
        if self.pairs_checked < self.pairs_total:
            text += f" estimated, at most {_percent(self.violation_rate_upper)} ({self._confidence_text()})"
        return [("violating pairs", text)]

    def _worst_facts(self) -> list[tuple[str, str]]:
        if self.worst is None:
            return []
        facts = [("worst found", f"{self.worst.distortion:.4g} (ratio {self.worst.ratio:.4g})")]
        if self.worst_upper_basis != "exact" and self.worst_estimate is not None:
            text = f"{self.worst_estimate:.4g} estimated"
            if self.worst_upper is not None and self.worst_upper_basis == "theory":
                text += f", at most {self.worst_upper:.4g} ({self._confidence_text()}, by theory, rounding aside)"
            elif self.worst_upper is not None:
                text += f", perhaps up to {self.worst_upper:.4g} (extrapolated, not proven)"
            facts.append(("worst of all", text))
        return facts

    def _recall_facts(self) -> list[tuple[str, str]]:
        if self.recall is None or self.recall_interval is None:
            return []
        low, high = self.recall_interval
        basis = f"{low:.3f} to {high:.3f} with {self._confidence_text()}, from {self.recall_queries:,} queries"
        kept = f"{self.recall:.3f} of a row's {self.neighbours} nearest neighbours are kept"
        return [("recall", f"{kept} ({'every row was a query' if low == high else basis})")]

    def _run_facts(self) -> list[tuple[str, str]]:
        made = ("verified", f"on {self.date} by daskjl {self.version}" if self.date else f"by daskjl {self.version}")
        if self.source_rows_read is None:
            return [made]
        read = f"{self.source_rows_read:,} ({self.source_rows_read / self.rows:.3g} times the source)"
        reused = f"; the cache stood in for {self.rows_reused:,}" if self.rows_reused else ""
        return [("source rows read", read + reused), made]

    def _confidence_text(self) -> str:
        return f"{100 * self.confidence:g}% confidence"


def _from_known_keys(kind: type[T], stored: Mapping[str, Any]) -> T:
    known = {each.name: stored[each.name] for each in fields(kind) if each.name in stored}  # type: ignore[arg-type]
    return kind(**{name: tuple(value) if isinstance(value, list) else value for name, value in known.items()})


def _row(number: int, name: str | None) -> str:
    """A name is quoted, so that no character in it can pass for ours or steer a terminal."""
    return f"{number:,}" if name is None else f"{number:,} ({name!r})"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
