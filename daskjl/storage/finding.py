"""From a path, which may run through a zip file, to the folder or file that it names."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from daskjl.storage.archive import ZipFolder
from daskjl.storage.faults import DeniedError, storage_faults
from daskjl.storage.folder import Folder
from daskjl.storage.local import LocalFolder, refuse_broken_link
from daskjl.storage.location import Location
from daskjl.storage.remote import RemoteFolder
from daskjl.storage.s3 import S3Folder
from daskjl.storage.web import WebFolder

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")

# On an object store each look costs a request, so only such names are tried as files.
_FILE_SUFFIXES = (
    *(".zip", ".npz", ".npy", ".csv", ".parquet", ".parq", ".pq", ".safetensors"),
    *(".h5ad", ".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4", ".cdf"),
)
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08")


class Found(NamedTuple):
    folder: Folder
    file: str | None = None
    """The name of a file in the folder, if the path names one."""

    inside: str = ""
    """The rest of a path that runs on through that file, as in `cells.h5ad/layers/counts`."""


def folder_at(location: Location) -> Folder:
    return LocalFolder(location) if location.is_local else remote_folder(location)


def remote_folder(location: Location) -> RemoteFolder:
    return {"s3": S3Folder, "http": WebFolder, "https": WebFolder}.get(location.protocol, RemoteFolder)(location)


def find(location: Location) -> Found:
    """A folder that is returned need not exist: on an object store only its files can tell."""
    with storage_faults(location, "read"):
        if location.is_local:
            refuse_broken_link(location.as_given or location.path)
        if location.name in METADATA_FILES:
            return find(location.parent or replace(location, path="/"))
        parts = location.path.split("/")
        for depth in range(len(parts), 1, -1):
            holder = folder_at(replace(location, path="/".join(parts[: depth - 1]) or "/"))
            name, inside = parts[depth - 1], "/".join(parts[depth:])
            if location.is_local and os.path.isdir(path := (holder.location / name).path):  # noqa: PTH112 - never raises
                break
            may_be_file = Path(path).exists() if location.is_local else name.lower().endswith(_FILE_SUFFIXES)
            if may_be_file and (file := holder.open_reading(name, slice(0, 4))):
                with file:
                    is_zip = file.read(0, min(file.size, 4)) in _ZIP_SIGNATURES
                if is_zip or name.lower().endswith((".zip", ".npz")):
                    return _in_zip(ZipFolder(holder, name, file.version), inside)
                return Found(holder, name, inside)
    return Found(folder_at(location))


def find_unmarked(location: Location) -> Found | None:
    """A remote file that the path names or runs through, whatever its name. Ask only after `find` has led nowhere."""
    for place in [] if location.is_local else [location, *location.ancestors][:-1]:
        holder, inside = folder_at(place.parent or place), location.path[len(place.path) + 1 :]
        with suppress(DeniedError), storage_faults(place, "read"):
            if (file := holder.open_reading(place.name, slice(0, 4))) is None:
                continue
            start = file.read(0, min(file.size, 4))
            if start in _ZIP_SIGNATURES:
                return _in_zip(ZipFolder(holder, place.name, file.version), inside)
            # A web server shows a page for a folder.
            is_folder = not start.strip() or (place.is_web and start.lstrip().startswith(b"<"))
            return None if is_folder else Found(holder, place.name, inside)
    return None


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
