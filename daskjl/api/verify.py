"""The function `verify`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from daskjl.checks import strict_keywords
from daskjl.choices import Metric, Mode, NonFinite, PathLike, SourceLike, WeightsLike

if TYPE_CHECKING:
    from daskjl.execution.choose import ClientLike
    from daskjl.execution.progress import ProgressCallback
    from daskjl.operations.verify.report import Verification


@strict_keywords
def verify(
    source: SourceLike,
    target: SourceLike,
    eps: float | None = None,
    *,
    mode: Mode = "auto",
    pairs: int | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    min_distance: float | None = None,
    neighbours: int | None = None,
    metric: Metric = "euclidean",
    cache: PathLike | None = None,
    html: PathLike | None = None,
    non_finite: NonFinite | None = None,
    preprocess: str | Sequence[str] | None = None,
    weights: WeightsLike | None = None,
    column: str | None = None,
    ids: str | None = None,
    row_dimension: str | None = None,
    client: ClientLike = None,
    progress: ProgressCallback | None = None,
    storage_options: Mapping[str, Any] | None = None,
    target_storage_options: Mapping[str, Any] | None = None,
) -> Verification:
    """Measure how much a target distorts the distances between a source's rows.

    They may be any two arrays with the same number of rows, whoever made them. Neither is changed.

    Parameters
    ----------
    source : path, URL or array
        The matrix whose rows are points.
    target : path, URL or array
        The same points in fewer columns.
    eps : float, optional
        The distortion allowed, by default the target's own. A pair violates it if its squared distance changes by
        more than a factor 1 ± eps. Without any, the distortion is only measured.
    mode : {"auto", "sample", "search", "stream", "exact"}, default "auto"
        Which pairs to check. `exact` checks all, and alone can certify. `sample` checks random pairs. `stream` adds
        those most likely to be the worst, in one pass; `search` does so in up to four. `auto` is `exact` where
        that takes about half a minute on one core, and otherwise `stream`.
    pairs : int, optional
        Check at most this many pairs.
    confidence : float, default 0.95
        The probability with which the upper bounds hold.
    seed : int, default 0
        Picks the random pairs. It is not the matrix's seed.
    min_distance : float, optional
        Pairs closer than this must stay close, but need not keep their ratio: a pair's distortion is its change in
        squared distance over the larger of that squared distance and min_distance². By default as the target records.
    neighbours : int, optional
        Also estimate how many of a row's nearest neighbours are kept, of this many. They are sought among all rows.
    metric : {"euclidean", "inner"}, default "euclidean"
        Whether the nearest neighbours are those at the least distance, or those with the largest inner product.
    cache : path or URL, optional
        A folder for what lets the next verification skip rows that have not changed. It holds source rows, and must
        lie outside the target. The modes `stream` and `exact` use it.
    html : path, optional
        Write the report here, as one page with charts.
    non_finite : {"error", "zero", "skip"}, optional
        Whether NaN and infinity in the source are an error, count as 0, or leave their rows out. By default as the
        target records, or else an error.
    preprocess : list of str, or text with commas, optional
        Steps for each source row before it is compared: unit, total=N, log1p. By default as the target records; give
        an empty list for a source that has been through them.
    weights : array, path or str, optional
        A factor for each column, applied after the steps; 0 or False leaves the column out. An array, a `.npy` file,
        or the name of a column of `var` or of a variable on the grid. By default as the target records.
    column : str, optional
        The column of a table that holds the vectors. By default as the target records.
    ids : str, optional
        The column that names the rows. By default as the target records.
    row_dimension : str, optional
        The dimension of a cube that gives the rows. By default as the target records.
    client : dask.distributed.Client, optional
        Where to compute: the current client unless given, or else this process's threads.
    progress : callable, optional
        Called as `progress(stage, done, total)`.
    storage_options : mapping, optional
        Options for fsspec, such as an endpoint or credentials.
    target_storage_options : mapping, optional
        Options for the target and the cache, where they differ from the source's.

    Returns
    -------
    Verification
        With the `verdict`, the `worst` pair found, and the `violation_rate`. A violation is a result, not an error.

    Raises
    ------
    InputError
        For a bad argument, arrays of unequal rows, an incomplete target, or values that have no distance.
    RunError
        If the cluster or the storage fails, or rows of either array are rewritten meanwhile.

    Examples
    --------
    >>> import daskjl, numpy as np
    >>> points = np.random.default_rng(0).normal(size=(100, 2000))
    >>> report = daskjl.verify(points, daskjl.Projection(2000, 400).apply(points), eps=0.4)
    >>> report.verdict, report.pairs_checked
    ('certified', 4950)
    """
    from daskjl.execution.choose import runner_for
    from daskjl.operations.shell import verify_command
    from daskjl.operations.verify import recorded
    from daskjl.operations.verify.settings import VerifySettings
    from daskjl.sources.source import SourceOptions

    settings = VerifySettings(eps, mode, pairs, confidence, seed, cache, neighbours, min_distance, metric)
    if html is not None:
        from daskjl.reports.page import check_page_path, write_page

        check_page_path(html)
    target_options = storage_options if target_storage_options is None else target_storage_options
    selection = SourceOptions(column, ids, row_dimension)
    original, projected, record = recorded.open_pair(
        source, target, storage_options, target_options, selection, preprocess, weights
    )
    settings = settings.located(original, recorded.places_of(target, projected), target_options)
    runner = runner_for(client, progress)
    report = recorded.verify_as_recorded(original, projected, record, settings, runner, non_finite)
    if html is not None:
        write_page(report, html, verify_command(report, original))
    return report
