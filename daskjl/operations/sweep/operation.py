"""Running the trials of a sweep."""

from itertools import islice

from daskjl.distortion import kmeans
from daskjl.distortion.bounds import min_dim
from daskjl.errors import InputError
from daskjl.execution.runner import Runner
from daskjl.operations.scan import RowReader, admit
from daskjl.operations.sweep.downstream import Classifier, Unprojected
from daskjl.operations.sweep.grid import Grid
from daskjl.operations.sweep.report import Baseline, Sweep
from daskjl.operations.sweep.summary import summarise
from daskjl.operations.trials.sample import default_rows, keep_sample, shuffled_rows
from daskjl.operations.trials.trial import Measures, run_trial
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
    dtype = result_dtype(source.dtype, None).name
    trial_bytes = grid.memory(source.columns, drawn, dtype)
    sample, census = keep_sample(runner, reader, shuffled_rows(source, drawn, grid.seed), trial_bytes)

    unprojected = baseline = None
    if clusters is not None:
        # With nearly a cluster for each row, every clustering costs about nothing.
        clusters = min(clusters, max(census.distinct_rows // 2, 1))
        sampled = classifier.among(census.numbers) if classifier else None
        unprojected = runner.keep(Unprojected, sample, clusters, grid.seed, sampled)
        (baseline,) = runner.gather(Unprojected.baseline, [(unprojected,)])

    measured: dict[int, Measures] = {}
    jobs = ((sample, projection, dtype, grid.eps, unprojected) for projection in grid.projections(source.columns))
    with runner.progress.stage("Sweeping", len(grid.settings()) * grid.trials, "trials") as advance:
        for position, measures in runner.map(run_trial, jobs):
            measured[position] = measures
            advance(1)
    in_order = (measured[position] for position in range(len(measured)))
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
        results=tuple(summarise(*pair, [*islice(in_order, grid.trials)], grid.eps, census) for pair in grid.settings()),
        notes=(*notes, *_advice(baseline)),
        command="",
    )


def _advice(baseline: Baseline | None) -> list[str]:
    if baseline is None or baseline.positive_rows is None:
        return []
    if not baseline.positive_rows:
        return [f"No sampled row has the positive label {baseline.positive!r}. Take a larger sample."]
    rare = baseline.rule == "majority" and baseline.positive_rows < baseline.labelled_rows / 10
    return ["Positives are rare, so a majority vote misses most of them. Try the rule 'any'."] * rare
