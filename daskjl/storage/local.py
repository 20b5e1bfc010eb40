"""Folders on a mounted file system."""

# Paths are plain text here, since there may be millions of them.
# ruff: noqa: PTH103, PTH105, PTH108, PTH110, PTH112, PTH114, PTH115, PTH116, PTH120, PTH123

import os
import shutil
import threading
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from daskjl.arrays import Dense
from daskjl.checks import check_deadline
from daskjl.errors import InputError
from daskjl.storage.folder import File, Folder, ends_early
from daskjl.storage.location import Location

_ABSENT = (FileNotFoundError, NotADirectoryError)


def refuse_broken_link(path: str) -> None:
    """Call it before taking a path for absent: it, or a folder above it, may be a link to something that is."""
    while not os.path.lexists(path) and path != (above := os.path.dirname(path)):
        path = above
    if not os.path.exists(path) and os.path.islink(path):
        raise InputError(
            f"{path} is a broken link: {os.readlink(path)} is not there. "
            "Fetch or mount what it points to (as by `git annex get`), or remove the link."
        )


def _version(status: os.stat_result) -> str:
    return f"{status.st_size}:{status.st_mtime_ns}"


def _without_blocking(path: str, flags: int) -> int:
    """A named pipe must not hang us. `flags` has O_BINARY where there is one."""
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


class LocalFile(File):
    """Read, not mapped: mapped pages count against a worker's memory, and a cut file would crash it."""

    def __init__(self, path: str) -> None:
        self._file = open(path, "rb", buffering=0, opener=_without_blocking)  # noqa: SIM115 - until close()
        self._seeking = threading.Lock()
        status = os.fstat(self._file.fileno())
        self.size, self.version = status.st_size, _version(status)

    def read_into(self, offset: int, out: Dense) -> None:
        done = 0
        while done < len(out):
            if not (count := self._read_at(offset + done, out[done:].data if done else out.data)):
                raise ends_early(min(self.size, offset + done), offset + len(out))
            done += count

    def _read_at(self, offset: int, out: memoryview) -> int | None:
        if hasattr(os, "preadv"):
            return os.preadv(self._file.fileno(), [out], offset)
        with self._seeking:
            self._file.seek(offset)
            return self._file.readinto(out)

    def close(self) -> None:
        self._file.close()


class LocalFolder(Folder):
    def __init__(self, location: Location) -> None:
        self.location = location
        self._prefix = location.path.rstrip("/") + "/"

    def __truediv__(self, name: str) -> Folder:
        refuse_broken_link(self._prefix + name)
        return LocalFolder(Location.parse(self._prefix + name))

    def open(self, key: str, *, whole: bool = False) -> File | None:
        path = self._prefix + key if key else self.location.path
        try:
            return LocalFile(path)
        except _ABSENT:
            refuse_broken_link(path)
            return None

    def versions(self, keys: Sequence[str], prefixes: Sequence[str] = ()) -> list[str | None]:
        found: list[str | None] = []
        absent_folder = None
        for key in keys:
            if absent_folder and key.startswith(absent_folder):
                found.append(None)
                continue
            try:
                found.append(_version(os.stat(self._prefix + key)))
            except _ABSENT:
                refuse_broken_link(self._prefix + key)
                found.append(None)
                if (folder := key[: key.rfind("/") + 1]) and not os.path.exists(self._prefix + folder):
                    absent_folder = folder
        return found

    def walk(self, below: str = "") -> Iterator[tuple[str, str]]:
        check_deadline()
        with os.scandir(self._prefix + below) as entries:
            listed = sorted((entry.name, entry.is_dir()) for entry in entries)
        for name, is_folder in listed:
            if is_folder:
                yield from self.walk(f"{below}{name}/")
            elif version := self.versions([below + name])[0]:
                yield below + name, version

    def children(self, limit: int | None = None) -> list[str]:
        try:
            with os.scandir(self._prefix) as entries:
                return sorted(entry.name for entry in islice(entries, limit))
        except _ABSENT:
            refuse_broken_link(self.location.path)
            return []


def write_file(path: str, parts: Iterable[bytes | memoryview], durable: bool, drafts: str | None) -> None:
    folder = os.path.dirname(path)
    if drafts is None:
        os.makedirs(folder, exist_ok=True)
    draft = f"{drafts or folder}/.daskjl-{uuid.uuid4().hex}.partial"
    try:
        with open(draft, "wb") as out:
            out.writelines(parts)
            if durable:
                out.flush()
                os.fsync(out.fileno())
        os.makedirs(folder, exist_ok=True)
        os.replace(draft, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(draft)
        raise


def remove_path(path: str) -> None:
    with suppress(FileNotFoundError):
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            os.unlink(path)
