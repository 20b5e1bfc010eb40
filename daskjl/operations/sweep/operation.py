"""Running the trials of a sweep, and summing them up."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from daskjl.arrays import Dense
from daskjl.distortion import kmeans
from daskjl.distortion.bounds import min_dim, violation_probability
from daskjl.errors import InputError
from daskjl.execution.runner import Runner
from daskjl.operations.result import rounded
from daskjl.operations.scan import RowReader, admit
from daskjl.operations.sweep.downstream import (
    Classifier,
    Unprojected,
    count_components,
    principal_scores,
    rows_for_pca,
    run_baseline,
)
from daskjl.operations.sweep.grid import Grid
from daskjl.operations.sweep.report import BASELINES, MEASURES, Baseline, Setting, Sweep
from daskjl.operations.trials import Census, Measures, default_rows, keep_sample, run_trial, shuffled_rows
from daskjl.transforms.inputs import result_dtype


def sweep_rows(
    reader: RowReader,
    grid: Grid,
    runner: Runner,
    sample_rows: int | None,
    clusters: int | None,
    classifier: Classifier | None,
    notes: list[str],
) -> Sweep:
    """Without `clusters`, only distortion is measured. The caller fills in `command`."""
    source = reader.source
    if source.rows < 2:
        raise InputError(f"{source.name} has one row, and a distance takes two.")
    admit(source, runner)
    drawn = default_rows(source) if sample_rows is None else min(sample_rows, source.rows)
    fitted = 0
    if "pca" in grid.methods:
        drawn, fitted = rows_for_pca(source, drawn, given=sample_rows is not None)
    dtype = result_dtype(source.dtype, None).name
    numbers = shuffled_rows(source, drawn, grid.seed)
    sample, census = keep_sample(runner, reader, numbers, grid.memory(source.columns, drawn, dtype))
    scores = _keep_scores(runner, reader, grid, sample, numbers, fitted, notes) if fitted else None

    unprojected = baseline = None
    if clusters is not None:
        # With nearly a cluster for each row, every clustering costs about nothing.
        clusters = min(clusters, max(census.distinct_rows // 2, 1))
        sampled = classifier.among(census.numbers) if classifier else None
        unprojected = runner.keep(Unprojected, sample, clusters, grid.seed, sampled)
        (baseline,) = runner.gather(Unprojected.baseline, [(unprojected,)])

    trials = _run_trials(runner, grid, source.columns, dtype, sample, scores, unprojected)
    return Sweep(
        source=source.name,
        rows=source.rows,
        d=source.columns,
        eps=grid.eps,
        seed=grid.seed,
        sample_rows=len(census.numbers),
        rows_skipped=drawn - len(census.numbers),
        pairs=census.pairs,
        zero_pairs=census.zero_pairs,
        bound_k=min_dim(source.rows, grid.eps),
        clusters=clusters,
        kmeans_k=None if clusters is None else kmeans.columns_needed(clusters, grid.eps),
        baseline=baseline,
        results=tuple(summarise(*pair, trials[pair], grid.eps, census) for pair in grid.settings()),
        notes=(*notes, *_advice(baseline)),
        command="",
    )


def _keep_scores(
    runner: Runner, reader: RowReader, grid: Grid, sample: Any, numbers: Dense, fitted: int, notes: list[str]
) -> Any:
    source = reader.source
    others = shuffled_rows(source, fitted, grid.seed, without=numbers)
    held, census = keep_sample(runner, reader, others, source.nbytes * len(numbers) // source.rows)
    scores = runner.keep(principal_scores, sample, held)
    (components,) = runner.gather(count_components, [(scores,)])
    limit = f", which give only {components:,} components" if components < max(grid.dims) else ""
    notes.append(f"pca was fitted on {len(census.numbers):,} rows outside the sample{limit}.")
    return scores


def _run_trials(
    runner: Runner, grid: Grid, d: int, dtype: str, sample: Any, scores: Any, unprojected: Any
) -> dict[tuple[str, int], list[Measures]]:
    """A baseline is the same every time, so it has one trial."""
    trials: dict[tuple[str, int], list[Measures]] = {}
    fixed = [(method, k) for method, k in grid.settings() if method in BASELINES]
    random = [setting for setting in grid.settings() if setting not in fixed]
    with runner.progress.stage("Sweeping", len(random) * grid.trials + len(fixed), "trials") as advance:
        measured: dict[int, Measures] = {}
        jobs = ((sample, projection, dtype, grid.eps, unprojected) for projection in grid.projections(d))
        for position, measures in runner.map(run_trial, jobs):
            measured[position] = measures
            advance(1)
        for position, measures in sorted(measured.items()):
            trials.setdefault(random[position // grid.trials], []).append(measures)
        baselines = ((sample, scores if method == "pca" else None, k, grid.eps, unprojected) for method, k in fixed)
        for position, measures in runner.map(run_baseline, baselines):
            trials[fixed[position]] = [measures]
            advance(1)
    return trials


def _advice(baseline: Baseline | None) -> list[str]:
    if baseline is None or baseline.positive_rows is None:
        return []
    if not baseline.positive_rows:
        return [f"No sampled row has the positive label {baseline.positive!r}. Take a larger sample."]
    rare = baseline.rule == "majority" and baseline.positive_rows < baseline.labelled_rows / 10
    return ["Positives are rare, so a majority vote misses most of them. Try the rule 'any'."] * rare


def summarise(method: str, k: int, trials: list[Measures], eps: float, census: Census) -> Setting:
    statistics: dict[str, Any] = {}
    for measure in MEASURES:
        values = [value for trial in trials if (value := trial.get(measure.key)) is not None]
        spread = np.std(values, ddof=1) if len(values) > 1 else 0.0
        statistics[f"{measure.key}_mean"] = rounded(np.mean(values)) if values else None
        statistics[f"{measure.key}_std"] = rounded(spread) if values else None
    return Setting(
        method=method,
        k=k,
        trials=len(trials),
        trials_clean=sum(trial["violation_rate"] == 0 for trial in trials),
        violation_rate_theory=violation_probability(k, eps) * (1 - census.zero_pairs / census.pairs),
        worst_theory=_even_odds_worst(k, census.distinct_rows),
        **statistics,
    )


def _even_odds_worst(k: int, distinct_rows: int) -> float | None:
    """The distortion at which the union bound over all pairs comes to one half."""
    pairs = distinct_rows * (distinct_rows - 1) // 2
    return float(brentq(lambda eps: pairs * violation_probability(k, eps) - 0.5, 0, 1000)) if pairs else None
