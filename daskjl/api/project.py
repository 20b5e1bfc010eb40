"""The function `project`."""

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
def project(
    source: SourceLike,
    target: PathLike,
    eps: float | None = None,
    *,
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
    ids: str | None = None,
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
    """Project the rows of a source into a Zarr array with fewer columns.

    Calling it again finishes an interrupted target, or projects only the rows that have changed. That needs only
    `source` and `target`, since the target records all that decides its vectors. The checks `verify`, `checksum` and
    `strict` apply to one run. A source may grow meanwhile: a run takes the rows that were there at its start.

    Parameters
    ----------
    source : path, URL, list of files or array
        The matrix whose rows are points. Further axes are flattened into columns.
    target : path or URL
        The Zarr array to write. A new or empty folder, or a target to go on with.
    eps : float, optional
        The distortion of squared distances to allow, between 0 and 1. It sizes the target unless `k`, `like` or
        `projection` does, and is what the target is verified against.
    k : int, optional
        Columns of the target.
    like : path or URL, optional
        Another target, whose matrix is used so that both lie in one space. Its eps and `non_finite` are taken too,
        and its `column`, `ids` and `row_dimension` if the source has them, unless others are given. The source must
        have that target's columns, in any order.
    projection : Projection, optional
        The matrix to use. Its seed is never changed.
    method : str, optional
        The family of the matrix, by default srht. `isometry` has no matrix: it keeps all distances between a few
        thousand rows, and cannot map new ones.
    s : int, optional
        Non-zeros for each source column, for the method sparse.
    seed : int, optional
        The seed of the matrix, by default 0.
    dtype : str or numpy.dtype, optional
        The type of the target: float16, float32 or float64. By default float64 for a float64 source, and float32 for
        all others. float16 is computed in float32, and rounded once.
    bits : int, optional
        Store this many bits a column, from 1 to 8, in place of floats. With neither `k` nor `eps`, k is the source's
        number of columns, and the default method is rotation.
    min_distance : float, optional
        Pairs closer than this must stay close, but need not keep their ratio. A pair's distortion is then its change in
        squared distance over the larger of that squared distance and min_distance². It is recorded like `eps`.
    bound : str
        The rule that gives k for an eps.
    delta : float, optional
        The chance that the bound may fail, by default 0.01.
    expected_rows : int, optional
        Size k for this many rows, to leave room for growth.
    preprocess : str or list of str, optional
        Steps for each row before it is projected: unit scales it to length 1, total=N scales it to sum N, and log1p
        takes log(1 + x). They are recorded in the target, and later runs and queries repeat them.
    weights : array, path or str, optional
        A factor for each column, from a .npy file or named in var or on the grid. In Python it may also be an array.
        It is applied after the steps, and 0 leaves the column out. The weights are recorded like the steps.
    column : str, optional
        The column of a table that holds the vectors. By default as the target records.
    ids : str, optional
        The column or coordinate that names the rows. By default as the target records.
    row_dimension : str, optional
        The dimension of a cube that gives the rows. By default as the target records.
    non_finite : str
        Whether NaN and infinity are an error, count as zero, or have their rows skipped. A skipped row is NaN in the
        target.
    strict : bool
        Refuse a source with absent chunks, which otherwise read as its fill value.
    checksum : bool
        Detect changes in the source by its content, not by the sizes and times of its files.
    verify : bool or mapping
        Verify the target, and record the result in it. A mapping holds keywords of `daskjl.verify`.
    attempts : int
        Seeds to try until eps holds; more than 1 implies verifying. The seed of a finished target is kept.
    overwrite : bool
        Replace the array at the target, and project every row.
    relocate : bool
        This is the target's own source, at a new place or in a new object. The matrix stays, and need not be given
        again. Rows are compared by content, and only the bands that differ are written.
    accept_vanished : bool
        Go on although most chunks or files that were there last time are gone, or a file has lost all its bytes.
    accept_low_space : bool
        Go on although the target seems too large for its disk.
    client : distributed.Client, optional
        The cluster to run on. By default the current Dask client, or else this process's threads.
    progress : callable, optional
        Called as `progress(stage, done, total)`.
    storage_options : mapping, optional
        Options for an object store, such as its endpoint and credentials.
    target_storage_options : mapping, optional
        Options for the target's store, where they differ.

    Returns
    -------
    Projected
        What was done, with the verification if one was asked for. A violation of eps is a result, not an error.

    Raises
    ------
    InputError
        For bad arguments or data, a target that holds something else, or a run that would lose vectors.
    RunError
        If the run failed and may succeed later. Finished work is kept.

    Examples
    --------
    >>> import daskjl, numpy as np
    >>> rows = np.random.default_rng(0).standard_normal((100, 5000))
    >>> result = daskjl.project(rows, "small.zarr", eps=0.3, verify=True)
    >>> result.k < 1000, result.verification.verdict
    (True, 'certified')
    >>> daskjl.project(rows, "small.zarr", eps=0.3).rows_projected
    0
    """
    from daskjl.operations.project.operation import project_as_asked
    from daskjl.operations.project.request import Keywords

    asked = Keywords(
        source=source,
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
        ids=ids,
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
    return project_as_asked(asked)


def preview(**keywords: Any) -> Preview:
    """What `project` would do with these keywords. It refuses the same things, and writes nothing."""
    from daskjl.operations.project.preview import preview_as_asked
    from daskjl.operations.project.request import Keywords

    return preview_as_asked(Keywords(**keywords))
