"""The function `project`."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from daskjl.api.entry import public
from daskjl.choices import Bound, NonFinite, PathLike, ProjectMethod, SourceLike

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

    from daskjl.execution.choose import ClientLike
    from daskjl.execution.progress import ProgressCallback
    from daskjl.operations.project import Projected
    from daskjl.projection import Projection


@public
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
    bound: Bound = "exact",
    delta: float | None = None,
    expected_rows: int | None = None,
    non_finite: NonFinite = "error",
    strict: bool = False,
    checksum: bool = False,
    verify: bool | Mapping[str, Any] = False,
    attempts: int = 1,
    overwrite: bool = False,
    client: ClientLike = None,
    progress: ProgressCallback | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Projected:
    """Project the rows of a source into a Zarr array with fewer columns.

    Calling it again finishes an interrupted target, or projects only the rows that have changed.

    Parameters
    ----------
    source : path, URL or array
        The matrix whose rows are points. Further axes are flattened into columns.
    target : path or URL
        The Zarr array to write. A new or empty folder, or a target to go on with.
    eps : float, optional
        The distortion of squared distances to allow, between 0 and 1. It sizes the target unless `k`, `like` or
        `projection` does, and is what the target is verified against.
    k : int, optional
        Columns of the target.
    like : path or URL, optional
        Another target, whose matrix is used so that both lie in one space. Its eps is taken too, unless one is given.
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
        The type of the target and of the arithmetic: float32 or float64. By default float64 for a float64 source,
        and float32 for all others.
    bound : str
        The rule that gives k for an eps.
    delta : float, optional
        The chance that the bound may fail, by default 0.01.
    expected_rows : int, optional
        Size k for this many rows, to leave room for growth.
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
    client : distributed.Client, optional
        The cluster to run on. By default the current Dask client, or else this process's threads.
    progress : callable, optional
        Called as `progress(stage, done, total)`.
    storage_options : mapping, optional
        Options for an object store, such as its endpoint and credentials.

    Returns
    -------
    Projected
        What was done, with the verification if one was asked for. A violation of eps is a result, not an error.

    Raises
    ------
    InputError
        For bad arguments or data, or a target that holds something else.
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
    asked = SimpleNamespace(**locals())
    from daskjl.operations.project.operation import project_as_asked

    return project_as_asked(asked)
