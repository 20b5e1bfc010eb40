"""The few file operations that a target needs, on local disk and on object stores alike."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import folder_at
from daskjl.storage.location import Location


def names(folder: Location) -> list[str]:
    """What a folder holds; nothing if it is absent."""
    with storage_faults(folder, "list"):
        return folder_at(folder).children()


def is_file(place: Location) -> bool:
    with storage_faults(place, "read"):
        if place.is_local:
            return Path(place.path).exists() and not Path(place.path).is_dir()
        return place.parent is not None and bool(place.filesystem.isfile(place.path))


def read(file: Location) -> bytes | None:
    with storage_faults(file, "read"):
        return file.read()


def read_many(files: Sequence[Location], start: int = 0) -> list[bytes | None]:
    """Each file from byte `start` on; None for one that is absent."""
    if not files:
        return []
    with storage_faults(files[0], "read"):
        if files[0].is_local:
            return [_read_from(file.path, start) for file in files]
        starts, ends = [start] * len(files), [None] * len(files)
        contents = files[0].filesystem.cat_ranges([file.path for file in files], starts, ends, on_error="return")
        return [_content_or_absent(content) for content in contents]


def _read_from(path: str, start: int) -> bytes | None:
    try:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123 - called for every band
            file.seek(start)
            return file.readall()
    except FileNotFoundError:
        return None


def _content_or_absent(content: bytes | Exception) -> bytes | None:
    if isinstance(content, FileNotFoundError):
        return None
    if not isinstance(content, Exception):
        return content
    if "range" in str(content).lower():  # the object ends before `start`
        return b""
    raise content


def remove(place: Location) -> None:
    """A file, or a folder with all that it holds. Links are removed, never followed."""
    with storage_faults(place, "remove"), suppress(FileNotFoundError):
        if not place.is_local:
            place.filesystem.rm(place.path, recursive=True)
        elif (path := Path(place.path)).is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def ancestors(place: Location) -> list[Location]:
    """From the parent outwards."""
    return [] if place.parent is None else [place.parent, *ancestors(place.parent)]


def base_name(place: Location) -> str:
    return place.path.rpartition("/")[2]
