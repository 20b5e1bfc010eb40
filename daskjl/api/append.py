"""The function `append`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from daskjl.checks import strict_keywords
from daskjl.choices import ERROR, EXACT, Bound, NonFinite, PathLike, ProjectMethod, SourceLike, WeightsLike

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

    from daskjl.execution.choose import ClientLike
    from daskjl.execution.progress import ProgressCallback
    from daskjl.operations.project.preview import Preview
    from daskjl.operations.project.report import Projected
    from daskjl.projection import Projection


@strict_keywords
def append(
    rows: SourceLike,
    target: PathLike,
    eps: float | None = None,
    *,
    batch: str | None = None,
    k: int | None = None,
    like: PathLike | None = None,
    projection: Projection | None = None,
    method: ProjectMethod | None = None,
    s: int | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    bits: int | None = None,
    min_distance: float | None = None,
    bound: Bound = EXACT,
    delta: float | None = None,
    expected_rows: int | None = None,
    preprocess: str | Sequence[str] | None = None,
    weights: WeightsLike | None = None,
    column: str | None = None,
    ids: str | Sequence[Any] | None = None,
    row_dimension: str | None = None,
    non_finite: NonFinite = ERROR,
    strict: bool = False,
    checksum: bool = False,
    verify: bool | Mapping[str, Any] = False,
    attempts: int = 1,
    overwrite: bool = False,
    relocate: bool = False,
    accept_vanished: bool = False,
    accept_low_space: bool = False,
    client: ClientLike = None,
    progress: ProgressCallback | None = None,
    storage_options: Mapping[str, Any] | None = None,
    target_storage_options: Mapping[str, Any] | None = None,
) -> Projected:
    """Project rows and add them to the end of a target, which is made if there is none.

    Earlier rows keep their numbers, vectors and names for ever, so their source may be thrown away. Only the first
    call needs settings. A batch is added whole or not at all, and adding it again does nothing.

    Parameters
    ----------
    rows : path, URL, list of files or array
        The rows to add. Of a folder, a pattern or a list, each file that was not yet taken is a batch.
    target : path or URL
        The Zarr array to add to. A new or empty folder, or a target that `append` made.
    batch : str, optional
        A name for these rows, by which a repeat is recognised. A file's is its path. Other rows without one are always
        added, and get a number.
    ids : str or sequence, optional
        The column or coordinate that names the rows. In Python it may also be the names themselves. Either all batches
        have names, or none.
    relocate : bool
        The folder has moved, so a file counts as taken if its path below the folder is that of a batch. Without this,
        it must also have that batch's rows.
    checksum : bool
        Look for changes in files that were taken by their content, not by their sizes and times.
    verify : bool or mapping
        Verify the new rows, and record the result. A mapping holds keywords of `daskjl.verify`. With a `cache`, they
        are also compared with what it has kept of earlier rows.
    overwrite : bool
        Delete all rows of the target, and begin anew.
    attempts, accept_vanished : optional
        Has no effect on append, whose earlier rows never change. More than 1 attempt is refused.
    expected_rows : int, optional
        Size k for this many rows. Give it with `eps`, or else k suits only the first batch.
    eps, k, like, projection, method, s, seed, dtype, bits, min_distance, bound, delta : optional
        As for `project`. The method `isometry` cannot take new rows.
    preprocess, weights, column, row_dimension, non_finite, strict, accept_low_space : optional
        As for `project`.
    client, progress, storage_options, target_storage_options : optional
        As for `project`.

    Returns
    -------
    Projected
        What was done. `rows` is the target's number of rows, and `changes.rows` says which are new.

    Raises
    ------
    InputError
        For bad arguments or data, a target that `append` did not make, or a batch's name that comes with other rows.
    RunError
        If the run failed and may succeed later. The target then has whole batches only.

    Examples
    --------
    >>> import daskjl, numpy as np
    >>> for step in (0, 1, 0, 1, 2):
    ...     gradients = np.random.default_rng(step).standard_normal((8, 5000))
    ...     result = daskjl.append(gradients, "small.zarr", batch=f"step-{step}", k=64)
    >>> result.rows, result.changes.rows
    (24, ((16, 24),))
    """
    from daskjl.operations.append.operation import append_as_asked
    from daskjl.operations.project.request import Keywords

    asked = Keywords(
        appends=True,
        source=rows,
        ids=ids if isinstance(ids, str) else None,
        target=target,
        eps=eps,
        k=k,
        like=like,
        projection=projection,
        method=method,
        s=s,
        seed=seed,
        dtype=dtype,
        bits=bits,
        min_distance=min_distance,
        bound=bound,
        delta=delta,
        expected_rows=expected_rows,
        preprocess=preprocess,
        weights=weights,
        column=column,
        row_dimension=row_dimension,
        non_finite=non_finite,
        strict=strict,
        checksum=checksum,
        verify=verify,
        attempts=attempts,
        overwrite=overwrite,
        relocate=relocate,
        accept_vanished=accept_vanished,
        accept_low_space=accept_low_space,
        client=client,
        progress=progress,
        storage_options=storage_options,
        target_storage_options=target_storage_options,
    )
    return append_as_asked(asked, batch, None if isinstance(ids, str) else ids)


def preview(rows: SourceLike, batch: str | None = None, ids: Any = None, **keywords: Any) -> Preview:
    """What `append` would do with these keywords. It refuses the same things, and writes nothing."""
    from daskjl.operations.append.operation import preview_append
    from daskjl.operations.project.request import Keywords

    column, names = (ids, None) if isinstance(ids, str) else (None, ids)
    return preview_append(Keywords(appends=True, source=rows, ids=column, **keywords), batch, names)
