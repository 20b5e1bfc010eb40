"""The function `verify`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from daskjl.api.entry import public
from daskjl.choices import Mode, NonFinite, PathLike, SourceLike

if TYPE_CHECKING:
    from daskjl.execution.choose import ClientLike
    from daskjl.execution.progress import ProgressCallback
    from daskjl.operations.verify.report import Verification


@public
def verify(
    source: SourceLike,
    target: SourceLike,
    eps: float | None = None,
    *,
    mode: Mode = "auto",
    pairs: int | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    html: PathLike | None = None,
    non_finite: NonFinite | None = None,
    client: ClientLike = None,
    progress: ProgressCallback | None = None,
    storage_options: Mapping[str, Any] | None = None,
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
    mode : {"auto", "sample", "search", "exact"}, default "auto"
        Which pairs to check. `exact` checks all, and alone can certify. `sample` checks random pairs, and `search`
        adds those most likely to be the worst. `auto` is `exact` where that is cheap.
    pairs : int, optional
        Check at most this many pairs.
    confidence : float, default 0.95
        The probability with which the upper bounds hold.
    seed : int, default 0
        Picks the random pairs. It is not the matrix's seed.
    html : path, optional
        Write the report here, as one page with charts.
    non_finite : {"error", "zero", "skip"}, optional
        Whether NaN and infinity in the source are an error, count as 0, or leave their rows out. By default as the
        target records, or else an error.
    client : dask.distributed.Client, optional
        Where to compute: the current client unless given, or else this process's threads.
    progress : callable, optional
        Called as `progress(stage, done, total)`.
    storage_options : mapping, optional
        Options for fsspec, such as an endpoint or credentials.

    Returns
    -------
    Verification
        With the `verdict`, the `worst` pair found, and the `violation_rate`. A violation is a result, not an error.

    Raises
    ------
    InputError
        For a bad argument, arrays of unequal rows, an incomplete target, or values that have no distance.
    RunError
        If the cluster or the storage fails, or either array changes meanwhile.

    Examples
    --------
    >>> import daskjl, numpy as np
    >>> points = np.random.default_rng(0).normal(size=(100, 2000))
    >>> report = daskjl.verify(points, daskjl.Projection(2000, 400).apply(points), eps=0.4)
    >>> report.verdict, report.pairs_checked
    ('certified', 4950)
    """
    from daskjl.execution.choose import runner_for
    from daskjl.operations.scan import open_rows
    from daskjl.operations.verify.recorded import open_with_record, verify_as_recorded
    from daskjl.operations.verify.settings import VerifySettings

    settings = VerifySettings(eps, mode, pairs, confidence, seed)
    if html is not None:
        from daskjl.reports.page import check_page_path, write_page

        check_page_path(html)
    original, (projected, record) = open_rows(source, storage_options), open_with_record(target, storage_options)
    report = verify_as_recorded(original, projected, record, settings, runner_for(client, progress), non_finite)
    if html is not None:
        write_page(report, html)
    return report
