"""The function `sweep`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

from daskjl.checks import one_of, strict_keywords, whole_number
from daskjl.choices import NonFinite, PathLike, Rule, SourceLike, WeightsLike
from daskjl.errors import InputError
from daskjl.reports.page import check_page_path, write_page
from daskjl.spelling import option

if TYPE_CHECKING:
    from daskjl.execution.choose import ClientLike
    from daskjl.execution.progress import ProgressCallback
    from daskjl.operations.sweep.report import Sweep


@strict_keywords
def sweep(
    source: SourceLike,
    dims: str | int | Iterable[int],
    *,
    eps: float | None = None,
    trials: int = 10,
    methods: str | Iterable[str] = "srht",
    s: int | None = None,
    sample_rows: int | None = None,
    labels: Any = None,
    label_column: str | int | None = None,
    rule: Rule = "majority",
    positive: object = None,
    clusters: int = 10,
    distortion_only: bool = False,
    html: PathLike | None = None,
    seed: int = 0,
    non_finite: NonFinite = "error",
    preprocess: str | Sequence[str] | None = None,
    weights: WeightsLike = None,
    column: str | None = None,
    ids: str | None = None,
    row_dimension: str | None = None,
    client: ClientLike = None,
    progress: ProgressCallback | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Sweep:
    """Compare values of k on a sample: distortion, neighbours, clustering, accuracy.

    The sample is read once, and projected `trials` times with each method to each k. Every pair in it is checked.

    Parameters
    ----------
    source : path, URL or array
        The matrix whose rows are points.
    dims : list of int, or text with commas
        The values of k to try. Any at or above the source's columns is left out, with a warning.
    eps : float, default 0.1
        The distortion above which a pair counts as violating.
    trials : int, default 10
        Seeds for each method and k. Trial t uses the matrix of `seed + t`.
    methods : list of str, or text with commas, default "srht"
        The methods to compare, and the baselines pca and truncate. "truncate" keeps the first k columns; "pca" is
        fitted on rows outside the sample, which is then at most half of the source.
    s : int, optional
        Entries for each source column, with the method sparse.
    sample_rows : int, optional
        Rows in the sample: 2000 unless given, and fewer if they are large.
    labels : path or array, optional
        The class of each row: a column of the source, or a file (CSV, .npy, Zarr, Parquet, .h5ad).
        They score a ten-neighbour classifier.
    label_column : str or int, optional
        The column that holds the labels, by name or by number from 1.
    rule : {"majority", "any"}, default "majority"
        How a row's ten nearest neighbours vote on its label. With "any", a row is called positive if any neighbour is.
    positive : optional
        The positive label: the rarer of two unless given.
    clusters : int, default 10
        Clusters for the k-means cost.
    distortion_only : bool, default False
        Leave out neighbours and k-means, which is faster.
    html : path, optional
        Also write a page with pictures.
    seed : int, default 0
        Draws the sample, and is the first trial's seed.
    non_finite : {"error", "zero", "skip"}, default "error"
        Whether NaN and infinity are an error, count as 0, or leave their rows out.
    preprocess : list of str, or text with commas, optional
        Steps applied to each row first, in order: unit (length 1), total=N (sum N), log1p.
    weights : array, path or str, optional
        A factor for each column, applied after the steps. An array, a .npy file, or the name of a column of `var` or
        of a variable on the grid.
    column : str, optional
        The column of a table that holds the vectors.
    ids : str, optional
        The column or coordinate that names the rows.
    row_dimension : str, optional
        The dimension of a cube that gives the rows: the first unless given.
    client : dask.distributed.Client, optional
        Where to compute: the current client unless given, or else this process's threads.
    progress : callable, optional
        Called as `progress(stage, done, total)`.
    storage_options : mapping, optional
        Options for an object store, such as its endpoint and credentials.

    Returns
    -------
    Sweep
        Its `results` hold the mean and spread of each measure, for each method and k.

    Raises
    ------
    InputError
        For a bad argument, source or label file, or a sample that does not fit a worker.
    RunError
        If the cluster or the storage fails, or the source changes meanwhile.

    Examples
    --------
    >>> import daskjl, numpy as np
    >>> points = np.random.default_rng(0).normal(size=(60, 1000))
    >>> result = daskjl.sweep(points, [500, 20], eps=0.4, trials=3)
    >>> [(setting.k, setting.trials_clean) for setting in result.results]
    [(500, 3), (20, 0)]
    """
    from daskjl.execution.choose import runner_for
    from daskjl.labels.reading import from_source, read_labels
    from daskjl.operations.scan import open_reader
    from daskjl.operations.shell import command_on
    from daskjl.operations.sweep.downstream import Classifier
    from daskjl.operations.sweep.grid import Grid
    from daskjl.operations.sweep.operation import sweep_rows
    from daskjl.operations.trials import weights_as_typed
    from daskjl.sources.opening import open_source

    grid = Grid.parse(dims, methods, trials, seed, eps, {"s": s})
    notes = [f"No eps was given, so violations are counted at {grid.eps}."] * (eps is None)
    sample_rows = None if sample_rows is None else whole_number("sample_rows", sample_rows, 2)
    used_clusters = None if distortion_only else whole_number("clusters", clusters)
    labels, label_column = (label_column, None) if labels is None else (labels, label_column)
    if (one_of("rule", rule, get_args(Rule)) != "majority" or positive is not None) and labels is None:
        raise InputError(f"A classifier's {option('rule')} or {option('positive')} needs {option('labels')}.")
    if labels is not None and distortion_only:
        raise InputError(f"{option('distortion_only', True)} has no use for {option('labels')}. Drop one of the two.")
    if html is not None:
        check_page_path(html)

    selection = {"column": column, "ids": ids, "row_dimension": row_dimension}
    reader = open_reader(source, storage_options, non_finite, preprocess, None, weights, **selection)
    opened = reader.source
    grid = grid.below(opened.columns, notes)
    known = classifier = None
    if labels is not None:
        reopen = partial(open_source, source, storage_options, column=column, row_dimension=row_dimension)
        known = read_labels(
            labels,
            opened.rows,
            column=label_column,
            beside=opened.location,
            in_source=partial(from_source, source=opened, reopen=lambda name: reopen(ids=name)),
            storage_options=storage_options,
        )
        classifier = Classifier.of(known, rule, positive)
        notes += known.notes
    result = sweep_rows(reader, grid, runner_for(client, progress), sample_rows, used_clusters, classifier, notes)

    flags = {
        "dims": ",".join(map(str, grid.dims)),
        "eps": grid.eps,
        "trials": grid.trials,
        "methods": ",".join(grid.methods),
        "s": s,
        "sample_rows": sample_rows,
        "labels": known and (known.origin or "LABELS"),
        "label_column": label_column,
        "rule": known and rule,
        "positive": None if positive is None or classifier is None else classifier.positive_label,
        "clusters": used_clusters,
        "distortion_only": bool(distortion_only),
        "seed": grid.seed,
        "non_finite": non_finite != "error" and non_finite,
        "weights": weights_as_typed(weights),
    }
    result = replace(result, command=command_on(opened, "sweep", [], flags))
    if html is not None:
        write_page(result, html)
    return result
