"""The function `plan`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from daskjl.checks import strict_keywords
from daskjl.choices import SRHT, Bound, Method, Mode, SourceLike, WeightsLike

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

    from daskjl.execution.choose import ClientLike
    from daskjl.operations.plan import Plan


@strict_keywords
def plan(
    source: SourceLike = None,
    eps: float | None = None,
    *,
    rows: int | None = None,
    columns: int | None = None,
    k: int | None = None,
    bits: int | None = None,
    min_distance: float | None = None,
    bound: Bound = "exact",
    delta: float | None = None,
    method: Method = SRHT,
    s: int | None = None,
    dtype: DTypeLike | None = None,
    expected_rows: int | None = None,
    preprocess: str | Sequence[str] | None = None,
    weights: WeightsLike = None,
    column: str | None = None,
    ids: str | None = None,
    row_dimension: str | None = None,
    mode: Mode = "auto",
    pairs: int | None = None,
    client: ClientLike = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Plan:
    """Tell the k that an eps needs, or the eps that a k supports, with sizes, tasks and memory.

    No values are read, and nothing is written.

    Parameters
    ----------
    source : path, URL, list of files or array, optional
        The matrix whose rows are points.
    eps : float, optional
        The distortion of squared distances to allow, between 0 and 1.
    rows : int, optional
        Rows of a source that does not exist yet.
    columns : int, optional
        Columns of a source that does not exist yet.
    k : int, optional
        Columns of the target.
    bits : int, optional
        Store this many bits a column, from 1 to 8. With neither `k` nor `eps`, every column is kept.
    min_distance : float, optional
        Pairs closer than this must stay close, but need not keep their ratio. It changes no size.
    bound : str
        The rule that gives k for an eps.
    delta : float, optional
        The chance that the bound may fail, by default 0.01.
    method : str
        The family of the matrix, which is rotation by default if `bits` alone sizes the target.
    s : int, optional
        Non-zeros for each source column, for the method sparse.
    dtype : str or numpy.dtype, optional
        The type of the target: float16, float32 or float64. By default float64 for a float64 source, and float32 for
        all others.
    expected_rows : int, optional
        Size k for this many rows, to leave room for growth.
    preprocess : str or list of str, optional
        Steps for each row before it is projected: unit, total=N, log1p.
    weights : array, path or str, optional
        A factor for each column, applied after the steps. An array, a .npy file, or the name of a column of `var` or
        of a variable on the grid.
    column : str, optional
        The column of a table that holds the vectors.
    ids : str, optional
        The column or coordinate that names the rows.
    row_dimension : str, optional
        The dimension of a cube that gives the rows.
    mode : str
        Which pairs a verification would check, so that its memory is counted too.
    pairs : int, optional
        The most pairs that verifying would check.
    client : distributed.Client, optional
        The cluster whose workers and memory to plan for. By default the current Dask client, or else this machine.
    storage_options : mapping, optional
        Options for an object store, such as its endpoint and credentials.

    Returns
    -------
    Plan
        The sizes, the answer of each bound, and advice.

    Raises
    ------
    InputError
        For bad arguments, or an eps that needs as many columns as the source has.

    Examples
    --------
    >>> import daskjl
    >>> planned = daskjl.plan(rows=1_000_000, columns=100_000, eps=0.1)
    >>> planned.k == daskjl.min_dim(1_000_000, 0.1)
    True
    >>> planned.target_bytes == 1_000_000 * planned.k * 4
    True
    """
    from daskjl.operations.plan import PlanRequest, plan_as_asked

    asked = PlanRequest(
        source=source,
        eps=eps,
        rows=rows,
        columns=columns,
        k=k,
        bits=bits,
        min_distance=min_distance,
        bound=bound,
        delta=delta,
        method=method,
        s=s,
        dtype=dtype,
        expected_rows=expected_rows,
        preprocess=preprocess,
        weights=weights,
        column=column,
        ids=ids,
        row_dimension=row_dimension,
        mode=mode,
        pairs=pairs,
        client=client,
        storage_options=storage_options,
    )
    return plan_as_asked(asked)
