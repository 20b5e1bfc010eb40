"""Whole files by their location, on disk and on object stores alike. These functions raise only our errors."""

import os
import shutil
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import folder_at, remote_folder
from daskjl.storage.local import refuse_broken_link, remove_path, write_file
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel


def names(folder: Location, limit: int | None = None) -> list[str]:
    """What a folder holds, or any `limit` of that; nothing if it is absent."""
    with storage_faults(folder, "list"):
        return folder_at(folder).children(limit)


def is_file(place: Location) -> bool:
    with storage_faults(place, "read"):
        if not place.is_local:
            return folder_at(place).versions([""])[0] is not None
        refuse_broken_link(place.as_given or place.path)
        return Path(place.path).exists() and not Path(place.path).is_dir()


def exists(place: Location) -> bool:
    return is_file(place) or (os.path.isdir(place.path) if place.is_local else bool(names(place, 1)))  # noqa: PTH112


def read(file: Location, start: int = 0, stop: int | None = None) -> bytes | None:
    """Like a slice, but `stop` is never negative. None if the file is absent."""
    folder, part = folder_at(file), slice(start, stop)
    with storage_faults(file, "read"):
        if (found := folder.open("", whole=True) if part == slice(0, None) else folder.open_reading("", part)) is None:
            return None
        with found:
            wanted = range(found.size)[part]
            return found.read(wanted.start, len(wanted))


def read_many(files: Sequence[Location], start: int = 0) -> list[bytes | None]:
    if files and files[0].is_local:
        return [read(file, start) for file in files]
    return in_parallel(lambda file: read(file, start), files)


def write(
    file: Location,
    *parts: bytes | memoryview,
    durable: bool = False,
    drafts: Location | None = None,
    before_retry: Callable[[], object] = lambda: None,
) -> str | None:
    """Replace a file whole, or not at all. Returns its version where the store vouches for that with a checksum.

    On disk it is drafted beside its place, or in the folder `drafts`, which must exist; with `durable` it also survives
    a power cut. `before_retry` may raise to keep a failed upload from being tried again.
    """
    with storage_faults(file, "write to"):
        if not file.is_local:
            return remote_folder(file).put("", b"".join(parts), before_retry)
        write_file(file.path, parts, durable, drafts.path if drafts else None)
        return None


def expected_version(place: Location, content: bytes) -> str | None:
    """What `write` will most likely return for this content."""
    return None if place.is_local else remote_folder(place).expected_version(content)


def remove(place: Location) -> None:
    """A file, or a folder with all that it holds. Links are removed, never followed."""
    with storage_faults(place, "delete"):
        if place.is_local:
            remove_path(place.path)
        elif is_file(place):
            remote_folder(place).delete([""])
        else:
            remote_folder(place).delete_all()


def remove_files(folder: Location, keys: Sequence[str]) -> None:
    """In few requests. Those that are absent are passed over."""
    with storage_faults(folder, "delete from"):
        if not folder.is_local:
            remote_folder(folder).delete(keys)
            return
        for key in keys:
            remove_path((folder / key).path)


def remove_at_once(folder: Location, prefix: str) -> None:
    """A local folder, by way of one rename, which makes every write into it fail. Its remains begin with `prefix`."""
    remains = Path(folder.path).with_name(prefix + uuid.uuid4().hex)
    with storage_faults(folder, "delete"), suppress(FileNotFoundError):
        Path(folder.path).rename(remains)
    shutil.rmtree(remains, ignore_errors=True)


def make_folder(folder: Location) -> list[Location]:
    """Returns those above it that were missing too, innermost first. Object stores need no folders."""
    if not folder.is_local:
        return []
    with storage_faults(folder, "write to"):
        missing = [place for place in folder.ancestors if not Path(place.path).exists()]
        for _ in range(10):
            # Another run may be tidying up the same folders.
            with suppress(FileNotFoundError, FileExistsError):
                Path(folder.path).mkdir(parents=True, exist_ok=True)
                return missing
        refuse_broken_link(folder.path)
        raise PermissionError("no folder can be made there")


def remove_if_empty(folders: Sequence[Location]) -> None:
    for folder in folders:
        if folder.is_local:
            with suppress(OSError):
                Path(folder.path).rmdir()


def free_space(place: Location) -> int | None:
    """Bytes that can be written at a place, which need not exist yet. None where the storage does not say."""
    for folder in [Path(place.path), *Path(place.path).parents] if place.is_local else []:
        with suppress(OSError):
            usage = shutil.disk_usage(folder)
            return usage.free if usage.total else None  # some network and FUSE mounts answer with zeros
    return None
