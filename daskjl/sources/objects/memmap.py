"""A memory map of a whole array, which workers read from its file."""

import mmap
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from daskjl.sources.limits import matrix_shape
from daskjl.sources.npy import Header, NpySource, read_header
from daskjl.sources.origins import origin_of
from daskjl.sources.source import Source, SourceOptions
from daskjl.storage.finding import folder_at
from daskjl.storage.location import Location

_MAPS = Path("/proc/self/maps")
_COMPARED_AT_ONCE = 1 << 24
_RAW_IDENTITY = re.compile(r"(.+) as \(\(([\d, ]+)\), (True|False), dtype\('([<>]?\w+)'\), (\d+)\)", re.DOTALL)


def open_memmap(array: Any, options: SourceOptions) -> Source | None:
    """None for a view, a private copy, or a file that is gone or replaced."""
    origin = origin_of(array)
    if origin is None or not isinstance(array.base, mmap.mmap) or array.mode == "c" or array.dtype.kind == "V":
        return None
    matrix_shape(str(origin), array.shape)
    if array.mode != "r":
        array.flush()
    if not _still_maps(array, origin.path):
        return None
    return _open(Path(origin.path), Header(array.shape, not array.flags.c_contiguous, array.dtype, array.offset))


def reopen_raw(identity: str) -> Source | None:
    """The source that has this identity, if it is that of a raw file."""
    parsed = _parsed(identity)
    return _open(*parsed) if parsed and parsed[0].is_file() else None


def _open(path: Path, header: Header) -> Source:
    folder = folder_at(Location.parse(path.parent))
    is_raw = read_header(folder, path.name) != header
    return (_RawSource if is_raw else NpySource)(folder, path.name, header, raw=is_raw)


class _RawSource(NpySource):
    def is_known_as(self, identity: str) -> bool:
        """A map of more rows, or of fewer, is the same source, as an array that was resized is."""
        own, other = _parsed(self.identity()), _parsed(identity)
        return own == other or bool(
            own and other and own[0] == other[0] and (own[1].extends(other[1]) or other[1].extends(own[1]))
        )


def _parsed(identity: str) -> tuple[Path, Header] | None:
    if (parts := _RAW_IDENTITY.fullmatch(identity)) is None:
        return None
    shape = tuple(int(length) for length in parts[2].split(","))
    return Path(parts[1]), Header(shape, parts[3] == "True", np.dtype(parts[4]), int(parts[5]))


def _still_maps(array: Any, path: str) -> bool:
    """NumPy remembers only the name. Linux tells which file is mapped; elsewhere the bytes are compared."""
    with suppress(OSError, ValueError):
        again = np.memmap(path, np.uint8, "r", array.offset, array.nbytes)
        if _MAPS.exists():
            return _mapped_file(array) == _mapped_file(again)
        held = array.ravel("K").view(np.uint8)
        pieces = (slice(start, start + _COMPARED_AT_ONCE) for start in range(0, len(held), _COMPARED_AT_ONCE))
        return all(np.array_equal(held[piece], again[piece]) for piece in pieces)
    return False


def _mapped_file(array: Any) -> list[bytes]:
    """Its device and inode."""
    for line in _MAPS.read_bytes().splitlines():
        start, end = (int(address, 16) for address in line.split()[0].split(b"-"))
        if start <= array.ctypes.data < end:
            return line.split()[3:5]
    raise ValueError
