"""One file, as it was when the source was opened, and as a library reads it."""

import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import DaskJLError
from daskjl.sources.content import combined
from daskjl.storage.cache import ExpiringCache, new_token
from daskjl.storage.faults import Damage, changed, storage_faults
from daskjl.storage.folder import UNKNOWN_VERSION, File, FileStream, Folder, ends_early
from daskjl.storage.location import Location

T = TypeVar("T")

LARGEST_REQUEST = 8 << 20
HELD_BYTES = 4 * LARGEST_REQUEST
"""The most that is usually kept of a remote file."""

_SMALLEST_REQUEST = 64 << 10


@dataclass(frozen=True)
class StoredFile:
    """One version of a file. Its header holds for that version alone, so finding another stops the run."""

    folder: Folder = field(compare=False)
    key: str
    size: int
    version: str
    token: str = field(default_factory=new_token)

    @classmethod
    def at(cls, folder: Folder, key: str) -> "StoredFile":
        with storage_faults(folder.location / key, "read"):
            if (file := folder.open(key)) is None:
                raise changed(folder.location / key, "vanished")
            with file:
                return cls(folder, key, file.size, file.version)

    @property
    def location(self) -> Location:
        return self.folder.location / self.key

    @property
    def on_disk(self) -> Location:
        """The file itself, or the zip file that holds it."""
        return self.location if self.folder.on_disk == self.folder.location else self.folder.on_disk

    def open(self, first: slice | None = None) -> File:
        """`first` is the part that will be read first."""
        with storage_faults(self.location, "read"):
            file = self.folder.open(self.key) if first is None else self.folder.open_reading(self.key, first)
        if file is not None and is_same_version(file.version, self.version):
            return file
        if file is not None:
            file.close()
        raise changed(self.location, "vanished" if file is None else "changed")

    def open_to_read(self) -> File:
        return _OpenedByReading(self) if self.folder.remote else self.open()

    def check_unchanged(self) -> None:
        self.open().close()

    def digest(self, meaning: str) -> str | None:
        with storage_faults(self.location, "look at"):
            (now,) = self.folder.versions([self.key])
        return combined(meaning, version_mark(self.version, now))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Whatever a parser raises means damage, unless the file was being rewritten."""
        try:
            yield
        except (DaskJLError, MemoryError):
            raise
        except Exception as error:  # neither h5py nor pyarrow has a common class
            self.check_unchanged()
            with storage_faults(self.location, "read"):
                raise Damage(str(error).strip().rstrip(".") or type(error).__name__) from error


class _OpenedByReading(File):
    """Saves the request that would only ask for the size and the version."""

    def __init__(self, stored: StoredFile) -> None:
        self._stored, self.size, self.version = stored, stored.size, stored.version
        self._file: File | None = None

    def read_into(self, offset: int, out: Dense) -> None:
        self._file = self._file or self._stored.open(slice(offset, offset + len(out)))
        self._file.read_into(offset, out)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


class LastOpened(Generic[T]):
    """Keeps, for each thread, what `build` made of the last file. So many files take no more memory than one."""

    def __init__(self, build: Callable[[StoredFile], T]) -> None:
        self._build, self._kept = build, ExpiringCache[tuple[str, T]](capacity=256, seconds=2)

    def __call__(self, file: StoredFile) -> T:
        kept = self._kept.take(threading.get_ident())
        if kept is None or kept[0] != file.token:
            del kept
            kept = file.token, self._build(file)
        self._kept.put(threading.get_ident(), kept)
        return kept[1]


class Prefetched(Folder):
    """A remote folder while one of its files is opened, which one request serves. It pickles as the folder itself."""

    def __init__(self, folder: Folder, key: str, part: slice) -> None:
        self.location, self._folder, self._files = folder.location, folder, {key: folder.open_reading(key, part)}

    def __reduce__(self) -> Any:
        return self._folder.__reduce__()

    def __truediv__(self, name: str) -> Folder:
        return self._folder / name

    def open(self, key: str, *, whole: bool = False) -> File | None:
        return self._files.get(key) or self._folder.open(key, whole=whole)

    def open_reading(self, key: str, part: slice) -> File | None:
        return self._files.get(key) or self._folder.open_reading(key, part)

    def versions(self, keys: Sequence[str], prefixes: Sequence[str] = ()) -> list[str | None]:
        return self._folder.versions(keys, prefixes)

    def walk(self) -> Iterator[tuple[str, str]]:
        return self._folder.walk()

    def children(self, limit: int | None = None) -> list[str]:
        return self._folder.children(limit)


def is_same_version(now: str | None, before: str) -> bool:
    return now == before or (now is not None and UNKNOWN_VERSION in (now, before))


def version_mark(at_opening: str, now: str | None) -> str | None:
    """A file's version for a fingerprint. If it changed after opening, the mark matches neither version."""
    return None if now == UNKNOWN_VERSION else now if now == at_opening else f"{at_opening} to {now}"


class LibraryFile(File):
    """Open for as long as a library holds it. Raises only our errors, and joins small reads over a network."""

    def __init__(self, stored: StoredFile, *, reads_ahead: bool) -> None:
        self._stored, self._file, self._reads_ahead = stored, stored.open_to_read(), reads_ahead
        self.size, self.version = self._file.size, self._file.version
        self._is_remote = stored.folder.remote
        self._held: dict[int, Dense] = {}
        self.capacity = HELD_BYTES
        self.expected: Sequence[range] = ()
        """Stretches of bytes that will be read in full."""
        self._close = weakref.finalize(self, self._file.close)

    def stream(self) -> FileStream:
        return _UncopiedStream(self)

    def read_into(self, offset: int, out: Dense) -> None:
        try:
            if offset + len(out) > self.size:
                raise ends_early(self.size, offset + len(out))
            while self._is_remote and 0 < len(out) < LARGEST_REQUEST:
                piece = self._held_from(offset, len(out))[: len(out)]
                out[: len(piece)] = piece
                offset, out = offset + len(piece), out[len(piece) :]
            if len(out):
                self._file.read_into(offset, out)
        except Exception as error:
            if isinstance(error, Damage):
                self._stored.check_unchanged()
            with storage_faults(self._stored.location, "read"):
                raise

    def close(self) -> None:
        self._close()

    def _held_from(self, offset: int, wanted: int) -> Dense:
        ahead = _SMALLEST_REQUEST if self._reads_ahead else 0
        for start, held in reversed(self._held.items()):
            if start <= offset < start + len(held):
                self._held[start] = self._held.pop(start)
                return held[offset - start :]
            if self._reads_ahead and start <= offset < start + 2 * len(held):  # reading goes on in order
                ahead = max(ahead, 4 * len(held))
        ahead = next((stretch.stop - offset for stretch in self.expected if offset in stretch), ahead)
        held = np.empty(min(max(wanted, ahead), LARGEST_REQUEST, self.size - offset), np.uint8)
        while len(self._held) > 256 or sum(map(len, self._held.values())) + len(held) > self.capacity:
            del self._held[next(iter(self._held))]
        self._file.read_into(offset, held)
        self._held[offset] = held
        return held


class _UncopiedStream(FileStream):
    def read(self, size: int | None = -1) -> Any:
        """pyarrow takes any buffer, and `bytes` would be a second copy."""
        if size is None or size < 0:
            return self.readall()
        out = np.empty(size, np.uint8)
        return out[: self.readinto(out.data)].data
