"""The operation `sweep`."""

import logging
import os
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import fraction, one_of, valid_seed, whole_number
from daskjl.distortion import kmeans
from daskjl.distortion.bounds import min_dim
from daskjl.distortion.neighbours import RULES
from daskjl.errors import InputError
from daskjl.execution.choose import ClientLike, runner_for
from daskjl.execution.runner import Runner
from daskjl.labels.reading import UNLABELLED, Labels, read_labels
from daskjl.operations.absent_chunks import look_for_absent_chunks
from daskjl.operations.non_finite import POLICIES
from daskjl.operations.preflight import require_shared
from daskjl.operations.shell import command_line, source_word
from daskjl.operations.sweep.grid import Grid
from daskjl.operations.sweep.report import Baseline, Sweep
from daskjl.operations.sweep.sample import default_rows, keep_sample
from daskjl.operations.sweep.summary import summarise
from daskjl.operations.sweep.trial import Classifier, Measures, baseline_scores, run_trial, study_source
from daskjl.sources.opening import open_source
from daskjl.transforms.inputs import result_dtype

log = logging.getLogger("daskjl")

DEFAULT_EPS = 0.1


def sweep(
    source: Any,
    dims: str | int | Iterable[int],
    *,
    eps: float | None = None,
    trials: int = 10,
    methods: str | Iterable[str] = "srht",
    sample_rows: int | None = None,
    labels: Any = None,
    label_column: str | int | None = None,
    rule: str = "majority",
    positive: object = None,
    clusters: int = 10,
    distortion_only: bool = False,
    html: str | os.PathLike[str] | None = None,
    seed: int = 0,
    non_finite: str = "error",
    client: ClientLike = None,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Sweep:
    """Project a sample of rows with each of `methods` to each k in `dims`, `trials` times, and measure what changes.

    Every pair in the sample is checked against `eps`, by default 0.1. Unless `distortion_only`, each trial also
    measures the recall of the ten nearest neighbours and the cost of a k-means clustering into `clusters`. With
    `labels`, one for each row, it scores a ten-neighbour classifier, whose `rule` is `majority`, or `any`: positive
    if any neighbour is. `seed` draws the sample, and trial t uses the matrix of `seed + t`.
    """
    notes = [] if eps is not None else [f"No eps was given, so violations are counted at {DEFAULT_EPS}."]
    eps = DEFAULT_EPS if eps is None else fraction("eps", eps)
    grid = Grid.parse(dims, methods, trials, valid_seed(seed), options)
    sample_rows = None if sample_rows is None else whole_number("sample_rows", sample_rows, 2)
    clusters = whole_number("clusters", clusters)
    one_of("non_finite", non_finite, POLICIES)
    labels = label_column if labels is None else labels
    _check_label_options(labels, one_of("rule", rule, RULES), positive, distortion_only)
    if html is not None:
        from daskjl.reports.page import check_page_path

        check_page_path(html)

    opened = open_source(source, storage_options)
    for note in opened.notes:
        log.info("%s", note)
    if opened.rows < 2:
        raise InputError(f"{opened.name} has one row, and a distance takes two.")
    grid = grid.below(opened.columns, notes)
    bound_k = min_dim(opened.rows, eps)
    known = positive_code = None
    if labels is not None:
        label_column = None if labels is label_column else label_column
        known = read_labels(
            labels, opened.rows, column=label_column, beside=opened.location, storage_options=storage_options
        )
        positive_code = _positive_code(known, positive, rule)
        notes += known.notes

    runner = runner_for(client)
    require_shared(runner, opened)
    look_for_absent_chunks(opened, runner)
    drawn = default_rows(opened) if sample_rows is None else min(sample_rows, opened.rows)
    dtype = result_dtype(opened.dtype, None).name
    trial_bytes = grid.memory(opened.columns, drawn, dtype)
    sample, census = keep_sample(runner, opened, drawn, grid.seed, non_finite, trial_bytes)

    # With nearly a cluster for each row, every clustering costs about nothing.
    used_clusters = min(clusters, max(census.distinct_rows // 2, 1))
    unprojected = baseline = None
    if not distortion_only:
        classifier = Classifier(_sampled_codes(known, census.numbers), rule, positive_code) if known else None
        unprojected = runner.keep(study_source, sample, used_clusters, grid.seed, classifier)
        if known and classifier:
            baseline = _baseline(runner, unprojected, known, classifier, notes)

    measured: dict[int, Measures] = {}
    jobs = ((sample, projection, dtype, eps, unprojected) for projection in grid.projections(opened.columns))
    with runner.progress.stage("Sweeping", len(grid.settings()) * grid.trials, "trials") as advance:
        for position, measures in runner.map(run_trial, jobs):
            measured[position] = measures
            advance(1)
    in_order = (measured[position] for position in range(len(measured)))

    flags = {
        "dims": ",".join(map(str, grid.dims)),
        "eps": eps,
        "trials": grid.trials,
        "methods": ",".join(grid.methods),
        **grid.options,
        "sample_rows": sample_rows,
        "labels": known and (known.origin or "LABELS"),
        "label_column": label_column,
        "rule": known and rule,
        "positive": None if positive is None or baseline is None else baseline.positive,
        "clusters": None if distortion_only else clusters,
        "distortion_only": bool(distortion_only),
        "seed": grid.seed,
        "non_finite": None if non_finite == "error" else non_finite,
    }
    result = Sweep(
        source=opened.name,
        rows=opened.rows,
        d=opened.columns,
        eps=eps,
        seed=grid.seed,
        sample_rows=len(census.numbers),
        rows_skipped=drawn - len(census.numbers),
        pairs=census.pairs,
        zero_pairs=census.zero_pairs,
        bound_k=bound_k,
        clusters=None if distortion_only else used_clusters,
        kmeans_k=None if distortion_only else kmeans.columns_needed(used_clusters, eps),
        baseline=baseline,
        results=tuple(summarise(*pair, [*islice(in_order, grid.trials)], eps, census) for pair in grid.settings()),
        notes=tuple(notes),
        command=command_line("sweep", [source_word(opened)], flags),
    )
    if html is not None:
        from daskjl.reports.page import write_page

        write_page(result, html)
    return result


def _check_label_options(labels: object, rule: str, positive: object, distortion_only: bool) -> None:
    if labels is None and (rule != "majority" or positive is not None):
        raise InputError("--rule and --positive describe a classifier, which needs --labels.")
    if labels is not None and distortion_only:
        raise InputError("--distortion-only leaves out the classifier that --labels is for. Drop one of the two.")


def _positive_code(labels: Labels, positive: object, rule: str) -> int | None:
    if positive is not None:
        return labels.code_of(positive)
    if len(labels.classes) == 2:
        first, second = np.bincount(labels.codes[labels.codes != UNLABELLED])
        return 0 if first < second else 1
    if rule == "any":
        raise InputError(
            f"The rule 'any' needs a positive label, and there are {len(labels.classes):,} classes. "
            "Name it with --positive."
        )
    return None


def _sampled_codes(labels: Labels, numbers: Dense) -> Dense:
    codes: Dense = labels.codes[numbers]
    if (labelled := np.count_nonzero(codes != UNLABELLED)) < 2:
        raise InputError(f"Only {labelled} of the sampled rows have a label. Take more with --sample-rows.")
    return codes


def _baseline(runner: Runner, unprojected: Any, labels: Labels, classifier: Classifier, notes: list[str]) -> Baseline:
    codes = classifier.codes[classifier.codes != UNLABELLED]
    positive = positive_rows = None
    if classifier.positive is not None:
        positive, positive_rows = labels.classes[classifier.positive], int(np.sum(codes == classifier.positive))
        if not positive_rows:
            notes.append(f"No sampled row has the positive label {positive!r}. Take more with --sample-rows.")
        elif classifier.rule == "majority" and positive_rows < len(codes) / 10:
            notes.append("Positives are rare, so a majority vote misses most of them. Try --rule any.")
    scores: Any = runner.gather(baseline_scores, [(unprojected,)])[0]
    return Baseline(
        **scores,
        rule=classifier.rule,
        classes=len(np.unique(codes)),
        labelled_rows=len(codes),
        positive=positive,
        positive_rows=positive_rows,
    )
