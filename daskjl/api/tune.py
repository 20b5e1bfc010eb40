"""The function `tune`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from daskjl.checks import fraction, strict_keywords, valid_seed, whole_number
from daskjl.choices import SRHT, Default, Method, Metric, Mode, NonFinite, SourceLike, WeightsLike
from daskjl.errors import InputError
from daskjl.spelling import option

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

    from daskjl.execution.choose import ClientLike
    from daskjl.execution.progress import ProgressCallback
    from daskjl.operations.tune.report import Tuning


@strict_keywords
def tune(
    source: SourceLike,
    eps: float | None = None,
    *,
    recall: float | None = None,
    neighbours: int | None = None,
    metric: Metric = "euclidean",
    bits: int | None = None,
    min_distance: float | None = None,
    method: Method = SRHT,
    s: int | None = None,
    seed: int = 0,
    tries: int | None = None,
    dtype: DTypeLike | None = None,
    mode: Mode = "auto",
    pairs: int | None = None,
    confidence: float = 0.95,
    non_finite: NonFinite = "error",
    preprocess: str | Sequence[str] | None = None,
    weights: WeightsLike = None,
    column: str | None = None,
    ids: str | None = None,
    row_dimension: str | None = None,
    client: ClientLike = None,
    progress: ProgressCallback | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Tuning:
    """Find the smallest target that keeps an eps, or a recall, on this data.

    For an eps it searches over k and the seed, and for a recall over k and the bits. The winner is verified on all
    rows. Nothing is written. What was chosen on the data promises nothing for later rows.

    Parameters
    ----------
    source : path, URL or array
        The matrix whose rows are points.
    eps : float, optional
        The distortion allowed: squared distances stay within a factor 1 ± eps.
    recall : float, optional
        In place of `eps`: the share of a row's nearest neighbours that a search must still find, such as 0.95.
    neighbours : int, optional
        How many nearest neighbours of each row the recall counts: 10 unless given.
    metric : {"euclidean", "inner"}, default "euclidean"
        Whether neighbours are the rows at the least distance, or those with the largest inner product.
    bits : int, optional
        Bits that the target will have for each column, from 1 to 8. For a recall, the best are found unless given.
    min_distance : float, optional
        Pairs closer than this must stay close, but need not keep their ratio. See `verify`.
    method : str
        The family of the matrix, which with `recall` or `bits` is rotation by default for narrow, dense rows. Narrow
        means up to 16,384 columns.
    s : int, optional
        Entries for each source column, with the method sparse.
    seed : int, default 0
        The seed of the matrix. For an eps, try t uses `seed + t`.
    tries : int, optional
        The most projections to try. Unless given, 32 for a recall; for an eps, 48 on up to 3000 rows and 16 on more.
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
    Tuning
        With `k`, `bits`, `method`, `seed`, their `verification`, and the
        `command` that writes exactly what was verified.

    Raises
    ------
    InputError
        For a bad argument or source, or if no target reaches `eps` or `recall`.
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
    from daskjl.operations.trials import weights_as_typed
    from daskjl.operations.tune.judge import Judge
    from daskjl.operations.tune.operation import Tuner, usual_method
    from daskjl.operations.verify.settings import VerifySettings
    from daskjl.transforms.codes import MOST_BITS

    if (eps is None) == (recall is None):
        raise InputError(f"Either {option('recall')} or {option('eps')} must be given, but not both.")
    if recall is not None:
        recall, neighbours = fraction("recall", recall), 10 if neighbours is None else neighbours
    if bits is not None and dtype is not None:
        raise InputError(f"A target has {option('bits')} or a {option('dtype')}, not both. Leave one out.")
    bits = None if bits is None else whole_number("bits", bits, 1, MOST_BITS)
    settings = VerifySettings(
        eps, mode, pairs, confidence, neighbours=neighbours, min_distance=min_distance, metric=metric
    )
    seed, tries = valid_seed(seed), None if tries is None else whole_number("tries", tries)
    selection = {"column": column, "ids": ids, "row_dimension": row_dimension}
    reader = open_reader(source, storage_options, non_finite, preprocess, dtype, weights, **selection)
    method = usual_method(reader.source, bool(bits or recall)) if isinstance(method, Default) else method
    judge = Judge(runner_for(client, progress), reader, settings, dtype)
    tuner = Tuner(judge, method, s, seed, tries, bits, weights_as_typed(weights))
    return tuner.for_recall(recall or 0) if settings.eps is None else tuner.for_eps(settings.eps)
