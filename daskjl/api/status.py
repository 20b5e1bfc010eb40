"""The function `status`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from daskjl.api.entry import public
from daskjl.choices import PathLike

if TYPE_CHECKING:
    from daskjl.operations.status import Status


@public
def status(target: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Status:
    """Tell whether a target is complete, incomplete or stale.

    It is stale if it was finished, but its source has changed since. No values are read, and nothing is written.

    Parameters
    ----------
    target : path or URL
        An array that project wrote.
    storage_options : mapping, optional
        Options for an object store, such as its endpoint and credentials.

    Returns
    -------
    Status
        The state, and what the target records.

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

    return status_of(target, storage_options)
