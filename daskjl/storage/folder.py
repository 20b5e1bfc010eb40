"""The read-only view of storage that every format is read through."""

import io
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from daskjl.arrays import Dense
from daskjl.storage.faults import Damage, storage_faults
from daskjl.storage.location import Location

UNKNOWN_VERSION = "?"


class File(ABC):
    size: int

    version: str
    """The size, a colon, and something that changes when the content may have; or UNKNOWN_VERSION."""

    @abstractmethod
    def read_into(self, offset: int, out: Dense) -> None:
        """Fill `out`, a flat array of bytes. Raises Damage if the file ends first."""

    def read(self, offset: int, length: int) -> bytes:
        out = np.empty(length, np.uint8)
        self.read_into(offset, out)
        return out.tobytes()

    def close(self) -> None:  # noqa: B027 - most files hold nothing
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class HeldFile(File):
    """Bytes in memory: a whole file, or the part of one that begins at `start`."""

    def __init__(self, content: bytes | Dense, start: int = 0, version: str = UNKNOWN_VERSION) -> None:
        self._content = np.frombuffer(content, np.uint8)
        self.start, self.version = start, version
        self.size = start + len(self._content)

    def read_into(self, offset: int, out: Dense) -> None:
        if len(out) and offset + len(out) > self.size:
            raise ends_early(self.size, offset + len(out))
        out[:] = self._content[offset - self.start : offset - self.start + len(out)]


class FileStream(io.RawIOBase):
    """A File for libraries that want a file object. Closing it leaves the File open."""

    def __init__(self, file: File) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(offset + (0, self._position, self._file.size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        out = np.frombuffer(buffer, np.uint8)[: max(self._file.size - self._position, 0)]
        if len(out):
            self._file.read_into(self._position, out)
        self._position += len(out)
        return len(out)

    def read(self, size: int | None = -1) -> bytes:
        left = max(self._file.size - self._position, 0)
        out = np.empty(left if size is None or size < 0 else min(size, left), np.uint8)
        self.readinto(out)
        return out.tobytes()


def ends_early(size: int, wanted: int) -> Damage:
    return Damage(f"it ends after {size:,} bytes, where at least {wanted:,} are needed")


class Folder(ABC):
    """Pickles small. Methods raise what the storage raises: call them under `storage_faults`."""

    location: Location
    """Its name; for a folder in a zip file, the path that runs through that file."""

    @property
    def on_disk(self) -> Location:
        """The real folder or file that holds it."""
        return self.location

    @property
    def remote(self) -> bool:
        """Whether requests are slow enough to be made ahead and several at a time."""
        return not self.location.is_local

    @property
    def seeks(self) -> bool:
        """Whether part of a file can be read without reading all that comes before it."""
        return True

    @abstractmethod
    def __truediv__(self, name: str) -> "Folder": ...

    @abstractmethod
    def open(self, key: str, *, whole: bool = False) -> File | None:
        """None if it is absent. `whole` says that all of it will be read."""

    def open_reading(self, key: str, part: slice) -> File | None:
        """`open`, where `part` will be read first, such as `slice(-n, None)`. One request may then serve for both."""
        return self.open(key)

    @abstractmethod
    def versions(self, keys: Sequence[str], prefixes: Sequence[str] = ()) -> list[str | None]:
        """Each file's version as it is now, None if it is absent. Listing `prefixes` would find all the keys."""

    @abstractmethod
    def walk(self) -> Iterator[tuple[str, str]]:
        """The key and version of every file below, in a fixed order."""

    @abstractmethod
    def children(self, limit: int | None = None) -> list[str]:
        """The names directly inside, or any `limit` of them, sorted."""

    def read(self, key: str) -> bytes | None:
        """A small file, or None if it is absent. Raises only our errors."""
        with storage_faults(self.location / key, "read"):
            if (file := self.open(key, whole=True)) is None:
                return None
            with file:
                return file.read(0, file.size)
