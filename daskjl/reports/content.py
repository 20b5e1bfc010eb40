"""What a page says about each kind of result."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from matplotlib.figure import Figure

from daskjl.operations.shell import verify_command
from daskjl.operations.sweep.report import VIOLATION_RATE, Sweep
from daskjl.operations.verify.report import Verification
from daskjl.reports.charts import distance_chart, measure_chart, ratio_chart


class Chart(NamedTuple):
    title: str
    caption: str
    figure: Figure


class Table(NamedTuple):
    title: str
    caption: str
    rows: Sequence[Sequence[str]]
    """The first is the header."""

    style: str = ""
    """Classes of the style sheet: `wide`, and `named` for cells with the names of rows."""


@dataclass(frozen=True)
class Content:
    operation: str
    tone: str
    """The colour of the verdict, from the palette."""

    paths: list[tuple[str, str]]
    key_figures: list[tuple[str, str]]
    charts: list[Chart]
    tables: list[Table]
    command: str


_TONES = {"violated": "bad", "certified": "good"}

_MEASURE_TEXTS = {
    "violation_rate": (
        "Pairs that violate eps",
        "The share of all sampled pairs whose distortion is above eps. Theory is the χ² law of a Gaussian matrix.",
    ),
    "worst": (
        "Worst distortion",
        "Of any sampled pair. A Gaussian matrix stays below the theory line at least half of the time, on any data.",
    ),
    "recall": ("Nearest neighbours", "The share of a row's ten nearest neighbours that the projection still finds."),
    "kmeans_cost": (
        "k-means cost",
        "Clusters are found in the projection and costed in the source. At 1 they are as good as those found there.",
    ),
    "accuracy": ("Accuracy", "Each labelled row is classified by its ten nearest neighbours, leaving itself out."),
    "false_positive_rate": ("False positives", "The share of negative rows that are called positive."),
    "false_negative_rate": ("False negatives", "The share of positive rows that are missed."),
}


def verification_content(report: Verification) -> Content:
    key_figures = [("columns", f"{report.d:,} → {report.k:,}"), ("pairs checked", f"{report.pairs_checked:,}")]
    if report.violations is not None:
        key_figures.append((f"found beyond {report.limit_text}", f"{report.violations:,}"))
    if report.worst is not None:
        key_figures.append(("worst distortion found", f"{report.worst.distortion:.4g}"))
    if report.recall is not None:
        key_figures.append((f"of the {report.neighbours} nearest neighbours kept", f"{report.recall:.0%}"))
    return Content(
        operation="verify",
        tone=_TONES.get(report.verdict, "blue"),
        paths=[("source", report.source), ("target", report.target)],
        key_figures=key_figures,
        charts=_verification_charts(report),
        tables=_verification_tables(report),
        command=verify_command(report),
    )


def sweep_content(sweep: Sweep) -> Content:
    clean = sweep.smallest_clean()
    least = min(setting.violation_rate_mean for setting in sweep.results)
    spread = f"Means of {sweep.most_trials():,} trials, ± one standard deviation, as in the charts' bars."
    return Content(
        operation="sweep",
        tone="good" if clean else "blue",
        paths=[("source", sweep.source)],
        key_figures=[
            ("rows sampled", f"{sweep.sample_rows:,}"),
            ("columns in the source", f"{sweep.d:,}"),
            ("smallest clean k", f"{clean.k:,}") if clean else ("violate at best", VIOLATION_RATE.text(least)),
            ("k that the bound asks for", f"{sweep.bound_k:,}"),
        ],
        charts=[Chart(*_MEASURE_TEXTS[measure.key], measure_chart(sweep, measure)) for measure in sweep.measures()],
        tables=[
            Table(title, spread, rows, "wide")
            for title, rows in zip(("Distortion", "The work downstream"), sweep.tables(), strict=False)
        ],
        command=sweep.command,
    )


def _verification_charts(report: Verification) -> list[Chart]:
    charts = []
    if (ratios := report.ratio_histogram) and report.worst:
        caption = (
            f"A ratio of 1 is a distance kept exactly; the worst pair found has {report.worst.ratio:.4g}. "
            "The χ² law is what a Gaussian matrix gives on average."
        )
        if outside := ratios.below + ratios.above:
            caption += f" Beyond the histogram's range: {outside:,} of the pairs."
        charts.append(Chart("Ratios", caption, ratio_chart(report, ratios)))
    if report.distances_before and report.distances_after:
        caption = "Euclidean distances in the source and in the target, without pairs of equal rows."
        figure = distance_chart(report.distances_before, report.distances_after)
        charts.append(Chart("Distances before and after", caption, figure))
    return charts


def _verification_tables(report: Verification) -> list[Table]:
    tables, style = [], "wide named" if any(pair.i_id or pair.j_id for pair in report.worst_pairs) else ""
    if report.worst_pairs:
        rows = [
            [_row(pair.i, pair.i_id), _row(pair.j, pair.j_id), f"{pair.ratio:#.4g}", f"{pair.distortion:#.4g}"]
            for pair in report.worst_pairs
        ]
        header = ["row", "and row", "ratio", "distortion"]
        caption = "The most distorted pairs found. Rows count from 0."
        tables.append(Table("Worst pairs", caption, [header, *rows], style))
    if report.has_few_violations:
        # The rows that recur among the worst pairs would mostly be those of harmless ones.
        pairs = report.violating_pairs
        counts = Counter(_row(*end) for pair in pairs for end in ((pair.i, pair.i_id), (pair.j, pair.j_id)))
        which = "violating pairs" if len(pairs) == report.violations else f"{len(pairs)} worst violating pairs"
        rows = [[row, f"{count:,}"] for row, count in counts.most_common()]
        caption = f"The rows of the {which}, and how many of those pairs each is in."
        tables.append(Table("Worst rows", caption, [["row", "pairs"], *rows], style))
    elif report.frequent_rows:
        among = report.frequent_rows_among
        rows = [
            [_row(entry.row, entry.id), f"{entry.pairs:,}", f"{entry.pairs / among:.1%}"]
            for entry in report.frequent_rows
        ]
        caption = f"How many of the {among:,} most distorted pairs found each of these rows is in."
        tables.append(Table("Worst rows", caption, [["row", "pairs", "share"], *rows], style))
    return tables


def _row(number: int, name: str | None) -> str:
    return f"{number} ({name})" if name else str(number)
