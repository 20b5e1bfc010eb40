"""The files behind an object."""

import os
import sys
from typing import Any

import numpy as np

from daskjl.storage.location import Location


def origin_of(value: object) -> Location | None:
    """The path of a Zarr array or group, or the file of a memory map or of a view of one."""
    zarr = sys.modules.get("zarr")
    if zarr is not None and isinstance(value, zarr.Array | zarr.Group):
        store = _store_location(value.store)
        return store and (Location.parse(f"{store}/{value.path}") if store.is_local else store / value.path)
    while isinstance(value, np.ndarray):
        if isinstance(value, np.memmap) and isinstance(value.filename, str | os.PathLike):
            return Location.parse(value.filename)
        value = value.base
    return None


def _store_location(store: Any) -> Location | None:
    from zarr.storage import FsspecStore, LocalStore, ZipStore

    from daskjl.storage.zarr_store import FolderStore

    if isinstance(store, FolderStore):
        return store.folder.location
    if type(store) is LocalStore:
        return Location.parse(store.root)
    if type(store) is ZipStore:  # a zip file has no directory until its writer closes it
        return Location.parse(store.path) if store.read_only and store.path else None
    if type(store) is not FsspecStore:
        return None
    filesystem = getattr(store.fs, "sync_fs", store.fs)
    protocols = {filesystem.protocol} if isinstance(filesystem.protocol, str) else set(filesystem.protocol)
    options = {
        name: value for name, value in filesystem.storage_options.items() if name not in ("asynchronous", "loop")
    }
    if "file" in protocols:
        return Location.parse(store.path)
    if "http" in protocols:
        return Location.parse(store.path, options)
    known = protocols & {"s3", "gs"}
    return Location.parse(f"{known.pop()}://{store.path}", options) if known else None
