"""What a verification found."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from daskjl.operations.result import Result
from daskjl.operations.verify import wording

T = TypeVar("T")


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
        return wording.headline(self)

    def facts(self) -> list[tuple[str, str]]:
        return wording.facts(self)

    def remarks(self) -> list[str]:
        return wording.remarks(self)


def _from_known_keys(kind: type[T], stored: Mapping[str, Any]) -> T:
    known = {each.name: stored[each.name] for each in fields(kind) if each.name in stored}  # type: ignore[arg-type]
    return kind(**{name: tuple(value) if isinstance(value, list) else value for name, value in known.items()})
