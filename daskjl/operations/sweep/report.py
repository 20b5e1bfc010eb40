"""What a sweep found."""

from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

from daskjl.operations.result import Result

BASELINES = ("pca", "truncate")
"""For comparison only: `project` has neither."""


class Measure(NamedTuple):
    """Something measured in every trial. A Setting has its `{key}_mean` and `{key}_std`."""

    key: str
    title: str
    is_share: bool

    def text(self, value: float | None, spread: float | None = None) -> str:
        if value is None:
            return "-"
        scale, unit = (100, "%") if self.is_share else (1, "")
        value *= scale
        if self.is_share and 0 < value < 1:
            return f"{value:.2g}{f' ± {spread * scale:.2g}' if spread else ''}%"
        digits = 1 if self.is_share else 3
        return f"{value:.{digits}f}{f' ± {spread * scale:.{digits}f}' if spread else ''}{unit}" if value else f"0{unit}"


VIOLATION_RATE = Measure("violation_rate", "violating pairs", True)
WORST = Measure("worst", "worst distortion", False)
DOWNSTREAM = (
    Measure("recall", "neighbour recall", True),
    Measure("kmeans_cost", "k-means cost", False),
    Measure("accuracy", "accuracy", True),
    Measure("false_positive_rate", "false positives", True),
    Measure("false_negative_rate", "false negatives", True),
)
MEASURES = (VIOLATION_RATE, WORST, *DOWNSTREAM)


@dataclass(frozen=True)
class Setting:
    """One method and k: means and standard deviations over the trials, None for what was not measured."""

    method: str
    k: int
    trials: int
    trials_clean: int
    """Trials in which no sampled pair violates."""

    violation_rate_mean: float
    violation_rate_std: float
    violation_rate_theory: float
    """The rate expected of a Gaussian matrix."""

    worst_mean: float | None
    worst_std: float | None
    worst_theory: float | None
    """The distortion that a Gaussian matrix keeps all sampled pairs within at least half of the time."""

    recall_mean: float | None
    recall_std: float | None
    kmeans_cost_mean: float | None
    """The source's cost of the clustering found in the projection, over that of the one found in the source."""

    kmeans_cost_std: float | None
    accuracy_mean: float | None
    accuracy_std: float | None
    false_positive_rate_mean: float | None
    false_positive_rate_std: float | None
    false_negative_rate_mean: float | None
    false_negative_rate_std: float | None

    def statistic(self, measure: Measure, name: str) -> float | None:
        """Its `mean`, `std` or `theory`."""
        return getattr(self, f"{measure.key}_{name}", None)


@dataclass(frozen=True)
class Baseline:
    """The ten-neighbour classifier on the unprojected sample."""

    accuracy: float
    false_positive_rate: float | None
    false_negative_rate: float | None
    rule: str
    classes: int
    labelled_rows: int
    positive: str | None
    positive_rows: int | None


@dataclass(frozen=True)
class Sweep(Result):
    """How distortion, and the work downstream, change with k."""

    source: str
    rows: int
    d: int
    eps: float
    seed: int
    sample_rows: int
    rows_skipped: int
    """Drawn, but left out of the sample for NaN or infinity."""

    pairs: int
    zero_pairs: int
    bound_k: int
    """What the default bound asks for, for all rows."""

    clusters: int | None
    kmeans_k: int | None
    """About what k-means needs, whatever the number of rows."""

    baseline: Baseline | None
    results: tuple[Setting, ...]
    notes: tuple[str, ...]
    command: str

    def measures(self) -> list[Measure]:
        return [m for m in MEASURES if any(setting.statistic(m, "mean") is not None for setting in self.results)]

    def unprojected(self, measure: Measure) -> float | None:
        return getattr(self.baseline, measure.key, None)

    def smallest_clean(self) -> Setting | None:
        return min((s for s in self._contenders() if s.trials_clean == s.trials), key=lambda s: s.k, default=None)

    def most_trials(self) -> int:
        return max(setting.trials for setting in self.results)

    def _contenders(self) -> list[Setting]:
        return [setting for setting in self.results if setting.method not in BASELINES] or list(self.results)

    def headline(self) -> str:
        if self.pairs == self.zero_pairs:
            return "No distance to distort: all sampled rows are equal."
        pairs = "pairs" if self.sample_rows + self.rows_skipped == self.rows else "sampled pairs"
        if best := self.smallest_clean():
            return (
                f"k {best.k:,} ({best.method}) is the smallest tried that kept all {pairs} within eps {self.eps:g} "
                "in every trial."
            )
        best = min(self._contenders(), key=lambda setting: setting.violation_rate_mean)
        return (
            f"No k tried kept all {pairs} within eps {self.eps:g} in every trial; at best, with k {best.k:,} "
            f"({best.method}), {VIOLATION_RATE.text(best.violation_rate_mean)} of them violate."
        )

    def facts(self) -> list[tuple[str, str]]:
        size = f"all {self.rows:,}" if self.sample_rows == self.rows else f"{self.sample_rows:,} of {self.rows:,}"
        skipped = f" ({self.rows_skipped:,} skipped)" if self.rows_skipped else ""
        zero = f", {self.zero_pairs:,} of them zero pairs" if self.zero_pairs else ""
        facts = [
            ("sample", f"{size} rows{skipped}, {self.d:,} columns; {self.pairs:,} pairs{zero}"),
            ("trials", f"{self.most_trials():,} for each method and k, from seed {self.seed}"),
            ("bound", f"k {self.bound_k:,} for any {self.rows:,} rows at eps {self.eps:g}"),
        ]
        if self.kmeans_k is not None:
            facts.append(("k-means", f"{self.clusters} clusters need only about {self.kmeans_k:,} columns"))
        if baseline := self.baseline:
            vote = "positive if any is" if baseline.rule == "any" else "majority vote"
            text = f"ten neighbours, {vote}; {baseline.classes:,} classes in {baseline.labelled_rows:,} rows"
            if baseline.positive is not None:
                text += f"; {baseline.positive_rows:,} are positive ({baseline.positive!r})"
            facts.append(("classifier", text))
        return facts

    def remarks(self) -> list[str]:
        remarks = list(self.notes)
        if self.sample_rows + self.rows_skipped < self.rows:
            remarks.append(
                "The sample estimates the rates, but the whole source has more pairs and so a larger worst "
                "distortion. tune checks all rows."
            )
        return remarks

    def tables(self) -> list[list[list[str]]]:
        """Distortion, then the work downstream if it was measured. The first row of each is its header."""
        distortion = [["method", "k", "violating pairs", "theory", "worst distortion", "theory", "clean trials"]]
        measures = [measure for measure in self.measures() if measure in DOWNSTREAM]
        downstream = [["method", "k", *(measure.title for measure in measures)]]
        for setting in self.results:
            start = [setting.method, f"{setting.k:,}"]
            figures = [
                text
                for measure in (VIOLATION_RATE, WORST)
                for text in (_cell(setting, measure), measure.text(setting.statistic(measure, "theory")))
            ]
            distortion.append([*start, *figures, f"{setting.trials_clean} of {setting.trials}"])
            downstream.append([*start, *(_cell(setting, measure) for measure in measures)])
        if self.baseline:
            downstream.append(["unprojected", f"{self.d:,}", *(m.text(self.unprojected(m)) for m in measures)])
        return [distortion, downstream] if measures else [distortion]

    def to_dict(self) -> dict[str, Any]:
        """A measure of the work downstream that was not taken has no keys."""
        values = super().to_dict()
        for measure in set(DOWNSTREAM) - set(self.measures()):
            for setting in values["results"]:
                del setting[f"{measure.key}_mean"], setting[f"{measure.key}_std"]
        return values

    def __str__(self) -> str:
        return "\n\n".join([super().__str__(), *map(_aligned, self.tables())])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + "".join(map(_html_table, self.tables()))


def _cell(setting: Setting, measure: Measure) -> str:
    return measure.text(setting.statistic(measure, "mean"), setting.statistic(measure, "std"))


def _aligned(table: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return "\n".join("  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in table)


def _html_table(table: list[list[str]]) -> str:
    tags = ["th"] + ["td"] * (len(table) - 1)
    rows = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, table, strict=True))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
