"""Folders on a mounted file system."""

import os
from collections.abc import Iterator, Sequence

from daskjl.arrays import Dense
from daskjl.storage.folder import File, Folder, ends_early
from daskjl.storage.location import Location

_ABSENT = (FileNotFoundError, NotADirectoryError)


def _version(status: os.stat_result) -> str:
    return f"{status.st_size}:{status.st_mtime_ns}"


class LocalFile(File):
    """Read with `pread`, not mapped: mapped pages count against a worker's memory, and a cut file would crash it."""

    def __init__(self, path: str) -> None:
        self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # a named pipe must not hang us
        status = os.fstat(self._descriptor)
        self.size, self.version = status.st_size, _version(status)

    def read_into(self, offset: int, out: Dense) -> None:
        done = 0
        while done < len(out):
            count = os.preadv(self._descriptor, [out[done:].data if done else out.data], offset + done)
            if not count:
                raise ends_early(min(self.size, offset + done), offset + len(out))
            done += count

    def close(self) -> None:
        os.close(self._descriptor)


class LocalFolder(Folder):
    def __init__(self, location: Location) -> None:
        self.location = location
        self._prefix = location.path.rstrip("/") + "/"

    def __truediv__(self, name: str) -> Folder:
        return LocalFolder(Location.parse(self._prefix + name))

    def open(self, key: str, *, whole: bool = False) -> File | None:
        try:
            return LocalFile(self._prefix + key)
        except _ABSENT:
            return None

    def versions(self, keys: Sequence[str], prefixes: Sequence[str] = ()) -> list[str | None]:
        found: list[str | None] = []
        for key in keys:
            try:
                found.append(_version(os.stat(self._prefix + key)))  # noqa: PTH116 - there may be millions
            except _ABSENT:
                found.append(None)
        return found

    def walk(self, below: str = "") -> Iterator[tuple[str, str]]:
        with os.scandir(self._prefix + below) as entries:
            listed = sorted((entry.name, entry.is_dir()) for entry in entries)
        for name, is_folder in listed:
            if is_folder:
                yield from self.walk(f"{below}{name}/")
            elif version := self.versions([below + name])[0]:
                yield below + name, version

    def children(self) -> list[str]:
        try:
            return sorted(os.listdir(self._prefix))  # noqa: PTH208 - names, not paths
        except _ABSENT:
            return []
