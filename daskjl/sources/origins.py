"""The files or the store behind an object."""

import os
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from daskjl.sources.registry import is_instance
from daskjl.storage.location import Location

_REPOSITORY_FIELDS = ("account", "container", "bucket", "prefix", "path")


class LastingName(NamedTuple):
    """What a stored array is known by, whatever it holds."""

    name: str
    version: str | None = None
    """Tells its contents apart, if anything can."""


def origin_of(value: Any) -> Location | None:
    """The path of a Zarr array or group, or the file of a memory map or of a view of one."""
    if is_instance(value, "zarr", "Array", "Group"):
        store = _store_location(value.store)
        return store and (Location.parse(f"{store}/{value.path}") if store.is_local else store / value.path)
    while isinstance(value, np.ndarray):
        if isinstance(value, np.memmap) and isinstance(value.filename, str | os.PathLike):
            return Location.parse(value.filename)
        value = value.base
    return None


def is_zarr_array(value: object) -> bool:
    return is_instance(value, "zarr", "Array")


def icechunk_session(array: Any) -> Any:
    is_icechunk = is_instance(array.store, "icechunk", "IcechunkStore")
    return array.store.session if is_icechunk else None


def lasting_name(value: Any) -> str | None:
    """A name for a Zarr array, or for a variable that xarray has not read yet. It stays when values change."""
    from dask.base import tokenize

    steps = []
    while type(value).__module__.startswith("xarray.") and hasattr(value, "array"):
        key, decode = getattr(getattr(value, "key", None), "tuple", ()), getattr(value, "func", None)
        if decode or not all(isinstance(part, slice) and part == slice(None) for part in key):
            steps.append((type(value).__name__, key, decode))
        value = value.array
    array = getattr(value, "_array", value)
    if is_zarr_array(array):
        place = _repository(session) if (session := icechunk_session(array)) else None
        name = f"icechunk {place} /{array.path}" if place else origin_of(array)
    else:
        store = getattr(value, "datastore", None)
        file: Any = next(iter(getattr(getattr(store, "_manager", None), "_args", ())), None)
        inside = (getattr(store, "_group", None) or "").strip("/"), getattr(value, "variable_name", "")
        is_path = isinstance(file, str | os.PathLike)
        name = "/".join([str(Location.parse(file)), *filter(None, inside)]) if is_path else None
    return None if name is None else f"{name} {tokenize(steps)}" if steps else str(name)


def _repository(session: Any) -> str | None:
    """Only the session's serialised form says where it is stored. None for a repository in memory."""
    import msgpack  # type: ignore[import-untyped]

    found: dict[str, str] = {}

    def note(pairs: list[tuple[Any, Any]]) -> None:
        for name, value in pairs:
            if isinstance(name, str) and name in _REPOSITORY_FIELDS and isinstance(value, str):
                found.setdefault(name, str(Location.parse(value)) if name == "path" else value)

    with suppress(Exception):  # the form is not public: without it the array is known by its content
        msgpack.unpackb(session._session.as_bytes(), object_pairs_hook=note, strict_map_key=False)
    return "/".join(found[name] for name in _REPOSITORY_FIELDS if name in found) or None


def _store_location(store: Any) -> Location | None:
    from zarr.storage import FsspecStore, LocalStore, ZipStore

    from daskjl.storage.zarr_store import FolderStore

    if isinstance(store, FolderStore):
        return store.folder.location
    if type(store) is LocalStore:
        return Location.parse(store.root)
    if type(store) is ZipStore:  # a zip file has no directory until its writer closes it
        return Location.parse(store.path) if store.read_only and store.path and _is_still_there(store) else None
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


def _is_still_there(store: Any) -> bool:
    """Whether the zip file that it has open is the one at its path."""
    with suppress(OSError):
        opened = getattr(getattr(store, "_zf", None), "fp", None)
        return opened is None or os.path.samestat(os.fstat(opened.fileno()), os.stat(store.path))  # noqa: PTH116
    return False
