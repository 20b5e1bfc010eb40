"""The function `open_target`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from daskjl.checks import strict_keywords
from daskjl.choices import PathLike

if TYPE_CHECKING:
    import xarray


@strict_keywords
def open_target(
    target: PathLike,
    *,
    storage_options: Mapping[str, Any] | None = None,
    target_storage_options: Mapping[str, Any] | None = None,
) -> xarray.DataArray:
    """Open a target's vectors, with the names or times of their rows. It needs the extra `xarray`.

    Parameters
    ----------
    target : path or URL
        What `project` or `append` wrote.
    storage_options : mapping, optional
        Options for fsspec, such as an endpoint or credentials.
    target_storage_options : mapping, optional
        The same, and used instead if given, so that the keywords of `project` can be passed on.

    Returns
    -------
    xarray.DataArray
        Lazy, in the target's chunks. The first dimension is called after the rows' ids and has them as its
        coordinate, or else is `row`. The second is `component`. The coordinate `file` tells which file of a folder
        each row came from, and `batch` which batch of `append`. The attribute `daskjl_projection` is
        `Projection.to_dict()` as JSON. Thanks to it and `daskjl_settings`, `verify` and `Projection.from_store` take
        the array as they take the target.

    Raises
    ------
    InputError
        If there is no target at that place, or xarray is not installed.
    RunError
        If the storage fails.

    Examples
    --------
    >>> import daskjl, numpy as np, xarray
    >>> days = np.arange("2026-01-01", "2026-02-01", dtype="datetime64[D]").astype("datetime64[ns]")
    >>> cube = xarray.DataArray(np.random.default_rng(0).random((31, 20, 20)), {"time": days}, ("time", "y", "x"))
    >>> _ = daskjl.project(cube, "small.zarr", k=16)
    >>> daskjl.open_target("small.zarr").sel(time="2026-01-15").shape
    (16,)
    """
    from daskjl.operations.opened import labelled_array
    from daskjl.targets.guard import target_location

    options = storage_options if target_storage_options is None else target_storage_options
    opened: xarray.DataArray = labelled_array(target_location(target, options))
    return opened
