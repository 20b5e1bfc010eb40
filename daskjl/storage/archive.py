"""Folders inside zip files, with reads from the middle of a compressed member."""

import copy
import re
import struct
import threading
import zipfile
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.storage.cache import ExpiringCache, new_token
from daskjl.storage.faults import Damage, changed
from daskjl.storage.folder import UNKNOWN_VERSION, File, FileStream, Folder, HeldFile, ends_early
from daskjl.storage.location import Location

_PIECE = 1 << 20
_END_BYTES = 1 << 16  # holds a small directory whole
_MOST_MARKS = 256
_MARK_BYTES = 50_000  # an inflater and its window
_LOCAL_HEADER = struct.Struct("<4s10xI8xHH")
_END_RECORD = re.compile(rb"PK\x05\x06.{6}(..)", re.DOTALL)
_MOST_DEFLATION = 1032
_NAMES_IN_UTF8 = 0x800
_CHECKSUM_FOLLOWS = 0x8
_ENCRYPTED = 0x1


def member_memory(size: int) -> int:
    """Peak bytes for reading a member of that size in pieces."""
    return 4 * min(size, _PIECE) + (min(size // _PIECE, _MOST_MARKS) + 2) * _MARK_BYTES


@dataclass
class _Mark:
    """A place from which a member can be read on."""

    position: int
    offset: int
    """In the archive."""

    checksum: int
    inflater: Any

    def copy(self) -> "_Mark":
        return replace(self, inflater=self.inflater and self.inflater.copy())


class _Trail:
    """The marks that this process has left in one member: evenly spaced ones, and the latest."""

    def __init__(self, first: _Mark, size: int) -> None:
        self.start = first.offset
        self._marks = [first]
        self._latest = first
        self._spacing = max(_PIECE, size // _MOST_MARKS)
        self._lock = threading.Lock()

    def before(self, position: int) -> _Mark:
        with self._lock:
            spaced = self._marks[bisect_right(self._marks, position, key=lambda mark: mark.position) - 1]
            return (self._latest if spaced.position < self._latest.position <= position else spaced).copy()

    def passing(self, mark: _Mark) -> None:
        with self._lock:
            if mark.position >= self._marks[-1].position + self._spacing:
                self._marks.append(mark.copy())

    def stopping(self, mark: _Mark) -> None:
        self._latest = mark


_directories: ExpiringCache[dict[str, zipfile.ZipInfo]] = ExpiringCache(capacity=4, seconds=60)
_trails: ExpiringCache[_Trail] = ExpiringCache(capacity=16, seconds=60)


class _Member(File):
    """Its checksum is tested by whichever read reaches its end."""

    def __init__(self, archive: File, entry: zipfile.ZipInfo, token: str) -> None:
        self._archive, self._entry, self._token = archive, entry, token
        self.size, self.version = entry.file_size, _version(entry)

    def read_into(self, offset: int, out: Dense) -> None:
        if (end := offset + len(out)) > self.size:
            raise ends_early(self.size, end)
        in_part = len(out) < self.size
        trail = _trails.share((self._token, self._entry.filename), self._trail) if in_part else self._trail()
        mark = trail.before(offset)
        while mark.position < end:
            at = mark.position
            piece = self._advance(mark, min(_PIECE, (offset if at < offset else end) - at), trail.start)
            if at >= offset:
                out[at - offset : mark.position - offset] = np.frombuffer(piece, np.uint8)
            if in_part:
                trail.passing(mark)
        if end == self.size and mark.checksum != self._entry.CRC:
            raise Damage("its checksum in the zip file does not match")
        trail.stopping(mark)

    def close(self) -> None:
        self._archive.close()

    def _trail(self) -> _Trail:
        offset = self._entry.header_offset
        signature, checksum, *lengths = _LOCAL_HEADER.unpack(self._archive.read(offset, _LOCAL_HEADER.size))
        if signature != b"PK\x03\x04":
            raise Damage("its header in the zip file is missing")
        if checksum != self._entry.CRC and not self._entry.flag_bits & _CHECKSUM_FOLLOWS:
            raise Damage("its header does not match the zip file's directory")
        inflater = zlib.decompressobj(-zlib.MAX_WBITS) if self._entry.compress_type else None
        return _Trail(_Mark(0, offset + _LOCAL_HEADER.size + sum(lengths), 0, inflater), self.size)

    def _advance(self, mark: _Mark, count: int, start: int) -> bytes:
        """Up to `count` more bytes."""
        if mark.inflater is None:
            piece = self._archive.read(mark.offset, count)
            mark.offset += count
        else:
            left = start + self._entry.compress_size - mark.offset
            likely = count * self._entry.compress_size // self.size + 4096
            compressed = self._archive.read(mark.offset, min(left, likely))
            try:
                piece = mark.inflater.decompress(compressed, count)
            except zlib.error as error:
                raise Damage(str(error)) from error
            mark.offset += len(compressed) - len(mark.inflater.unconsumed_tail)
            if not piece and (mark.inflater.eof or not compressed):
                raise ends_early(mark.position, self.size)
        mark.position += len(piece)
        mark.checksum = zlib.crc32(piece, mark.checksum)
        return piece


def _version(entry: zipfile.ZipInfo) -> str:
    return f"{entry.file_size}:{entry.CRC}"


def _name(entry: zipfile.ZipInfo) -> str:
    name = entry.filename.replace("\\", "/").removeprefix("./")
    if entry.flag_bits & _NAMES_IN_UTF8:
        return name
    try:  # Unix tools write UTF-8 without saying so
        return name.encode("cp437").decode()
    except UnicodeError:
        return name


def _check_directory(entries: list[zipfile.ZipInfo], archive: File) -> None:
    """No checksum covers the directory, and a member that is lost from it would read as a Zarr chunk of fill values."""
    start = max(archive.size - _END_BYTES, 0)
    # The count has 16 bits. Past that, writers give the largest number or let it wrap round.
    counts = {
        int.from_bytes(found, "little") for found in _END_RECORD.findall(archive.read(start, archive.size - start))
    }
    if counts and counts.isdisjoint({len(entries) % 2**16, 2**16 - 1}):
        raise ValueError("its directory has lost members")
    for entry in entries:
        most = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: _MOST_DEFLATION}.get(entry.compress_type)
        if not entry.filename or not 0 <= entry.header_offset <= archive.size - entry.compress_size:
            raise ValueError("a member has no name, or lies outside the file")
        if entry.file_size > most * entry.compress_size if most else not entry.compress_size:
            raise ValueError(f"{entry.filename!r} cannot have the size that the directory gives")
        if entry.is_dir() and entry.file_size:
            raise ValueError(f"the folder {entry.filename!r} has content")


class ZipFolder(Folder):
    def __init__(self, holder: Folder, key: str, version: str) -> None:
        self._holder, self._key, self._version = holder, key, version
        self._token = new_token()
        self._prefix = ""
        self.location = self.on_disk

    @property
    def on_disk(self) -> Location:
        return self._holder.location / self._key

    @property
    def seeks(self) -> bool:
        return False

    def __truediv__(self, name: str) -> Folder:
        inner = copy.copy(self)
        inner._prefix, inner.location = f"{self._prefix}{name}/", self.location / name
        return inner

    def open(self, key: str, *, whole: bool = False) -> File | None:
        if (entry := self._directory().get(self._prefix + key)) is None:
            return None
        if entry.flag_bits & _ENCRYPTED:
            raise InputError(f"{self.on_disk} is encrypted. Unzip it first.")
        if entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # The member's own header is about as long as its entry in the directory.
            length = _LOCAL_HEADER.size + len(entry.filename.encode()) + len(entry.extra) + 64
            length += entry.compress_size if whole or entry.compress_size <= _PIECE else 0
            archive = self._open_archive(slice(entry.header_offset, entry.header_offset + length))
            return _Member(archive, entry, self._token)
        with self._open_archive() as archive:
            try:
                content = zipfile.ZipFile(FileStream(archive)).read(entry)
            except NotImplementedError as error:
                raise InputError(f"Cannot unpack {self.on_disk}: {error}. Unzip it first.") from error
            except Exception as error:  # each decompressor has its own
                raise Damage(str(error)) from error
        if len(content) < entry.file_size:
            raise ends_early(len(content), entry.file_size)
        return HeldFile(content)

    def versions(self, keys: Sequence[str], prefixes: Sequence[str] = ()) -> list[str | None]:
        self._open_archive().close()
        directory = self._directory()
        return [_version(entry) if (entry := directory.get(self._prefix + key)) else None for key in keys]

    def walk(self) -> Iterator[tuple[str, str]]:
        self._open_archive().close()
        for name, entry in sorted(self._directory().items()):
            if name.startswith(self._prefix):
                yield name.removeprefix(self._prefix), _version(entry)

    def children(self, limit: int | None = None) -> list[str]:
        inside = (name.removeprefix(self._prefix) for name in self._directory() if name.startswith(self._prefix))
        return sorted({name.partition("/")[0] for name in inside} - {"__MACOSX", ".DS_Store"})[:limit]

    def _open_archive(self, part: slice = slice(0, 0)) -> File:
        if (archive := self._holder.open_reading(self._key, part)) is None:
            raise changed(self.on_disk, "vanished")
        if archive.version not in (self._version, UNKNOWN_VERSION):
            archive.close()
            raise changed(self.on_disk, "changed")
        return archive

    def _directory(self) -> dict[str, zipfile.ZipInfo]:
        return _directories.share(self._token, self._read_directory)

    def _read_directory(self) -> dict[str, zipfile.ZipInfo]:
        with self._open_archive(slice(-_END_BYTES, None)) as archive:
            try:
                entries = zipfile.ZipFile(FileStream(archive)).infolist()
                _check_directory(entries, archive)
            except (zipfile.BadZipFile, NotImplementedError, ValueError, struct.error) as error:
                raise InputError(
                    f"{self.on_disk} is a truncated or corrupt zip file ({error}), or is still being written. "
                    "Restore it from a good copy, or write it again."
                ) from error
        # Zarr rewrites a member by adding another of the same name: the last one counts.
        return {_name(entry): entry for entry in entries if not entry.is_dir()}
