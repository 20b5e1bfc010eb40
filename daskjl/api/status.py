"""The function `status`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from daskjl.checks import strict_keywords
from daskjl.choices import PathLike

if TYPE_CHECKING:
    from daskjl.operations.status import Status


@strict_keywords
def status(
    target: PathLike,
    *,
    check: bool = False,
    column: str | None = None,
    ids: str | None = None,
    row_dimension: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    target_storage_options: Mapping[str, Any] | None = None,
) -> Status:
    """Tell whether a target is complete, incomplete or stale.

    It is stale if it was finished, but its source has changed since. A target of `append` is stale while files wait
    in the folder that it was last fed from. No values are read, and nothing is written.

    Parameters
    ----------
    target : path or URL
        An array that project or append wrote.
    check : bool
        Exit with 0 only if it is complete, current and not violated; with 1 if violated; else with 3. In Python that
        is the result's `exit_code`. A source that cannot be looked at does not count as current.
    column : str, optional
        The column of a table that holds the vectors. By default as the target records.
    ids : str, optional
        The column or coordinate that names the rows. By default as the target records.
    row_dimension : str, optional
        The dimension of a cube that gives the rows. By default as the target records.
    storage_options : mapping, optional
        Options for an object store, such as its endpoint and credentials.
    target_storage_options : mapping, optional
        Options for the target's store, where they differ.

    Returns
    -------
    Status
        With the target's `state`, its `source_state`, the `verdict` of its stored verification, and the `changes` that
        the next run would find.

    Raises
    ------
    InputError
        If there is no target of daskjl at that place.
    RunError
        If its storage cannot be reached.

    Examples
    --------
    >>> import daskjl, numpy as np
    >>> np.save("rows.npy", np.eye(50))
    >>> _ = daskjl.project("rows.npy", "small.zarr", k=8)
    >>> daskjl.status("small.zarr").state
    'complete'
    >>> np.save("rows.npy", np.eye(60, 50))
    >>> daskjl.status("small.zarr").state
    'stale'
    """
    from daskjl.operations.status import status_of
    from daskjl.sources.source import SourceOptions
    from daskjl.targets.guard import target_location

    place = target_location(target, storage_options if target_storage_options is None else target_storage_options)
    return status_of(place, storage_options, SourceOptions(column, ids, row_dimension), check=check)
