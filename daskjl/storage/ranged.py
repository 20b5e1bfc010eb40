"""Stores whose answer to a GET tells the file's size and version too, so that no HEAD need go before it."""

from abc import abstractmethod
from typing import NamedTuple

from daskjl.errors import TransientError
from daskjl.storage.faults import answer_to
from daskjl.storage.folder import UNKNOWN_VERSION, File, HeldFile
from daskjl.storage.remote import RemoteFile, RemoteFolder

WHOLE = slice(0, None)


class Part(NamedTuple):
    content: bytes
    start: int
    file_size: int
    version: str = UNKNOWN_VERSION


class RangedFolder(RemoteFolder):
    @abstractmethod
    def _get(self, key: str, part: slice) -> Part:
        """One request. It may bring more than was asked for."""

    def open_reading(self, key: str, part: slice) -> File | None:
        part = slice(part.start or 0, part.stop)
        try:
            if part.stop is None or part.start < part.stop:
                return self._unless_absent(lambda: self._fetch(key, part))
        except Exception as error:
            # It ends before the part begins, or the server cannot count from the end.
            if answer_to(error)[0] not in (400, 416, 501):
                raise
        return self.open(key)

    def fetch_range(self, key: str, start: int, end: int, version: str) -> bytes:
        got = self._get(key, slice(start, end))
        if got.version != version and UNKNOWN_VERSION not in (got.version, version):
            raise TransientError(f"{self.location / key} was replaced while it was read. Run it again.")
        return got.content[start - got.start : end - got.start]

    def _fetch(self, key: str, part: slice = WHOLE) -> File:
        got = self._get(key, part)
        held = HeldFile(got.content, got.start, got.version)
        return held if len(got.content) == got.file_size else RemoteFile(self, key, got.file_size, got.version, held)


def range_header(part: slice) -> dict[str, str]:
    span = part.start if part.start < 0 else f"{part.start}-{'' if part.stop is None else part.stop - 1}"
    return {} if part == WHOLE else {"Range": f"bytes={span}"}


def parse_content_range(header: str) -> tuple[int, int]:
    """Where the part begins, and the size of the whole file."""
    span, _, size = header.removeprefix("bytes").partition("/")
    return int(span.partition("-")[0] or 0), int(size)
