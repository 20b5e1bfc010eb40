"""Folders in object stores and on the web, through fsspec."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.storage.folder import UNKNOWN_VERSION, File, Folder, HeldFile, ends_early
from daskjl.storage.location import Location

REQUESTS_AT_ONCE = 16

_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_LISTS_BY_PREFIX = ("s3", "gs")
_VERSION_FIELDS = ("ETag", "etag", "generation", "Last-Modified", "LastModified", "last_modified", "mtime", "created")


def _version(details: Mapping[str, Any]) -> str:
    marks = (f"{details['size']}:{details[name]}" for name in _VERSION_FIELDS if details.get(name))
    return next(marks, UNKNOWN_VERSION)


class RemoteFile(File):
    def __init__(self, filesystem: Any, address: str, details: Mapping[str, Any]) -> None:
        self._filesystem, self._address = filesystem, address
        self.size, self.version = details["size"], _version(details)

    def read_into(self, offset: int, out: Dense) -> None:
        if (end := offset + len(out)) > self.size:
            raise ends_early(self.size, end)
        if not len(out):
            return
        content = self._filesystem.cat_file(self._address, start=offset, end=end)
        if len(content) == self.size:  # some web servers ignore the range
            content = content[offset:end]
        if len(content) != len(out):
            raise ConnectionError(f"asked for {len(out):,} bytes and got {len(content):,}")
        out[:] = np.frombuffer(content, np.uint8)


class RemoteFolder(Folder):
    def __init__(self, location: Location) -> None:
        self.location = location

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFolder, (self.location,)

    def __truediv__(self, name: str) -> Folder:
        return RemoteFolder(self.location / name)

    @cached_property
    def _filesystem(self) -> Any:
        return self.location.filesystem

    def open(self, key: str, *, whole: bool = False) -> File | None:
        address = (self.location / key).address
        if not whole:
            if (details := self._details(key)) is None:
                return None
            if details["size"] is not None:
                return RemoteFile(self._filesystem, address, details)
        try:
            return HeldFile(self._filesystem.cat_file(address))
        except _ABSENT:
            return None

    def versions(self, keys: Sequence[str], prefixes: Sequence[str] = ()) -> list[str | None]:
        if len(keys) > 2 * len(prefixes) > 0 and self.location.protocol in _LISTS_BY_PREFIX:
            try:
                listed = {key: version for prefix in prefixes for key, version in self._list(prefix)}
                return [listed.get(key) for key in keys]
            except PermissionError:
                pass  # reading may be allowed where listing is not
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            return [details and _version(details) for details in pool.map(self._details, keys)]

    def walk(self) -> Iterator[tuple[str, str]]:
        try:
            yield from [("", UNKNOWN_VERSION)] if self.location.is_web else sorted(self._list(""))
        except PermissionError:
            yield "", UNKNOWN_VERSION

    def children(self) -> list[str]:
        try:
            paths = self._filesystem.ls(self.location.address, detail=False)
        except _ABSENT:
            return []
        inside = self._filesystem._strip_protocol(self.location.address).partition("?")[0] + "/"
        return sorted({path.removeprefix(inside).strip("/") for path in paths if path.startswith(inside)} - {""})

    def _list(self, prefix: str) -> Iterator[tuple[str, str]]:
        folder, _, start = prefix.rpartition("/")
        found = self._filesystem.find(
            (self.location / folder).address, detail=True, **{"prefix": start} if start else {}
        )
        inside = self._filesystem._strip_protocol(self.location.address) + "/"
        return ((path.removeprefix(inside), _version(details)) for path, details in found.items())

    def _details(self, key: str) -> Any:
        try:
            details = self._filesystem.info((self.location / key).address)
        except _ABSENT as error:
            # fsspec reports every failure on the web as an absent file, with the real one as its cause.
            if self.location.is_web and error.__cause__ and getattr(error.__cause__, "status", None) != 404:
                raise error.__cause__ from None
            return None
        return None if details["type"] == "directory" else details
