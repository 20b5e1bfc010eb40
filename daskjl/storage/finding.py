"""From a path, which may run through a zip file, to the folder or file that it names."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from daskjl.errors import InputError
from daskjl.storage.archive import ZipFolder
from daskjl.storage.faults import storage_faults
from daskjl.storage.folder import Folder
from daskjl.storage.local import LocalFolder
from daskjl.storage.location import Location
from daskjl.storage.remote import RemoteFolder

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")

_FILE_SUFFIXES = (".zip", ".npz", ".npy", ".h5ad", ".h5", ".nc", ".csv", ".parquet")


class Found(NamedTuple):
    folder: Folder
    file: str | None = None
    """The name of a file in the folder, if the path names one."""


def folder_at(location: Location) -> Folder:
    return LocalFolder(location) if location.is_local else RemoteFolder(location)


def find(location: Location) -> Found:
    """A folder that is returned need not exist: on an object store only its files can tell."""
    with storage_faults(location, "read"):
        above, _, name = location.path.rpartition("/")
        if name in METADATA_FILES:
            return find(replace(location, path=above or "/"))
        parts = location.path.split("/")
        for depth in range(len(parts), 1, -1):
            holder = folder_at(replace(location, path="/".join(parts[: depth - 1]) or "/"))
            name, inside = parts[depth - 1], "/".join(parts[depth:])
            if location.is_local and os.path.isdir(path := (holder.location / name).path):  # noqa: PTH112 - never raises
                break
            may_be_file = Path(path).exists() if location.is_local else name.lower().endswith(_FILE_SUFFIXES)
            if may_be_file and (file := holder.open(name)):
                with file:
                    is_zip = file.read(0, min(file.size, 2)) == b"PK" or name.lower().endswith((".zip", ".npz"))
                if is_zip:
                    return _in_zip(ZipFolder(holder, name, file.version), inside)
                if inside:
                    raise InputError(f"{holder.location / name} is a file, but no zip file, so it holds no {inside}.")
                return Found(holder, name)
    return Found(folder_at(location))


def _in_zip(top: Folder, inside: str) -> Found:
    """Zipping a store by hand puts its own folder, or several, on top."""
    while True:
        names = top.children()
        if inside.partition("/")[0] in names or len(names) != 1 or not (top / names[0]).children():
            break
        top /= names[0]
    if inside:
        for name in (inside, f"{inside}.npy"):
            if top.versions([name])[0]:
                return Found(top, name)
    return Found(top / inside if inside else top)
