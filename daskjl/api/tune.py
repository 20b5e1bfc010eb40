"""The function `tune`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from daskjl.checks import fraction, strict_keywords, valid_seed, whole_number
from daskjl.choices import Method, Mode, NonFinite, SourceLike

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

    from daskjl.execution.choose import ClientLike
    from daskjl.execution.progress import ProgressCallback
    from daskjl.operations.tune.report import Tuning


@strict_keywords
def tune(
    source: SourceLike,
    eps: float,
    *,
    method: Method = "srht",
    s: int | None = None,
    seed: int = 0,
    tries: int | None = None,
    dtype: DTypeLike | None = None,
    mode: Mode = "auto",
    pairs: int | None = None,
    confidence: float = 0.95,
    non_finite: NonFinite = "error",
    preprocess: str | Sequence[str] | None = None,
    column: str | None = None,
    ids: str | None = None,
    row_dimension: str | None = None,
    client: ClientLike = None,
    progress: ProgressCallback | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Tuning:
    """Find a small k, and a seed, at which eps holds on this data.

    The winner is verified on all rows. Nothing is written. A seed chosen on the data promises nothing for later rows.

    Parameters
    ----------
    source : path, URL or array
        The matrix whose rows are points.
    eps : float
        The distortion allowed: squared distances stay within a factor 1 ± eps.
    method : str, default "srht"
        The family of the matrix.
    s : int, optional
        Entries for each source column, with the method sparse.
    seed : int, default 0
        The first seed to try. Try t uses `seed + t`.
    tries : int, optional
        Projections to try: unless given, 48 on up to 3000 rows and 16 on more.
    dtype : dtype, optional
        The type that the target will have, whose rounding counts as distortion.
    mode : str, default "auto"
        Which pairs the verification checks. See `verify`.
    pairs : int, optional
        Check at most this many pairs in a verification.
    confidence : float, default 0.95
        The probability with which the verification's upper bounds hold.
    non_finite : {"error", "zero", "skip"}, default "error"
        Whether NaN and infinity are an error, count as 0, or leave their rows out.
    preprocess : list of str, or text with commas, optional
        Steps applied to each row first, in order: unit (length 1), total=N (sum N), log1p.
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
        Options for fsspec, such as an endpoint or credentials.

    Returns
    -------
    Tuning
        With `k`, `seed`, their `verification`, and the `command` that writes exactly what was verified.

    Raises
    ------
    InputError
        For a bad argument or source, or if no k below the source's columns reaches `eps`.
    RunError
        If the cluster or the storage fails, or the source changes meanwhile.

    Examples
    --------
    >>> import daskjl, numpy as np
    >>> points = np.random.default_rng(0).normal(size=(60, 1000))
    >>> found = daskjl.tune(points, 0.4, tries=8)
    >>> found.verification.verdict, found.k < found.bound_k
    ('certified', True)
    """
    from daskjl.execution.choose import runner_for
    from daskjl.operations.scan import open_reader
    from daskjl.operations.tune.judge import Judge
    from daskjl.operations.tune.operation import tune_rows
    from daskjl.operations.verify.settings import VerifySettings

    settings = VerifySettings(eps=fraction("eps", eps), mode=mode, pairs=pairs, confidence=confidence)
    seed, tries = valid_seed(seed), None if tries is None else whole_number("tries", tries)
    reader = open_reader(
        source, storage_options, non_finite, preprocess, dtype, column=column, ids=ids, row_dimension=row_dimension
    )
    judge = Judge(runner_for(client, progress), reader, settings, dtype)
    return tune_rows(judge, float(eps), method, s, seed, tries)
