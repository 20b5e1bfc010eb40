"""A short cut through a column of lists: values copied straight from its plain pages.

pyarrow spends most of its time on unpacking two levels for each value, and cannot skip a page. Where the levels only
say that all rows are whole and equally long, it is enough to check that. Any other page, sound or damaged, is left to
pyarrow. The layout is that of parquet-format's README.md, Encodings.md and parquet.thrift.
"""

import zlib
from bisect import bisect_right
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import DaskJLError
from daskjl.storage.folder import File

_CODECS = {
    "UNCOMPRESSED": None,
    "SNAPPY": "snappy",
    "ZSTD": "zstd",
    "GZIP": "gzip",
    "BROTLI": "brotli",
    "LZ4": "lz4_raw",
}
_STORED_AS = {
    ("FLOAT", "f"): "<f4",
    ("DOUBLE", "f"): "<f8",
    ("FIXED_LEN_BYTE_ARRAY", "f"): "<f2",
    **{(f"INT{8 * size}", kind): f"<{kind}{size}" for size in (4, 8) for kind in "iu"},
}
_DATA_PAGE, _DATA_PAGE_V2 = 0, 3
_PLAIN, _RLE = 0, 3
_LONGEST_HEADER = 512


class _Page(NamedTuple):
    header: dict[int, Any]
    """By the numbers that parquet.thrift gives its fields."""

    offset: int


def pooled(arrow: Any, size: int) -> Dense:
    """Bytes from Arrow's pool. On a Dask worker NumPy's are fresh from the system each time, which is slow."""
    return np.frombuffer(arrow.allocate_buffer(size), np.uint8)


def stored_type(leaf: Any, chunk: Any, values: int, dtype: np.dtype[Any]) -> np.dtype[Any] | None:
    """None unless a column chunk may have plain pages, which then hold that many values of `dtype`."""
    stored = _STORED_AS.get((leaf.physical_type, dtype.kind))
    is_simple = leaf.max_repetition_level == 1 and leaf.logical_type.type in ("NONE", "INT", "FLOAT16")
    fits = stored and is_simple and chunk.num_values == values and chunk.compression in _CODECS
    return np.dtype(stored) if fits and (stored != "<f2" or dtype == np.float16) else None


class Pages:
    """Of one column chunk. Remembers where those lie that it has passed, and the values of the last one."""

    def __init__(self, file: File, arrow: Any, leaf: Any, chunk: Any, width: int, stored: np.dtype[Any]) -> None:
        self._file, self._width, self._stored, self._defined = file, width, stored, leaf.max_definition_level
        self._arrow = arrow
        self._codec = (codec := _CODECS[chunk.compression]) and arrow.Codec(codec)
        self._next = chunk.dictionary_page_offset or chunk.data_page_offset
        self._end = self._next + chunk.total_compressed_size
        self._pages: list[_Page] = []
        self._starts = [0]
        self._held: tuple[int, Dense | None] = -1, None

    def fill(self, start: int, out: Dense) -> bool:
        """With the values from number `start` on. False if they take more than the short cut."""
        try:
            while len(out):
                while self._starts[-1] <= start:
                    self._read_header()
                number = bisect_right(self._starts, start) - 1
                if self._held[0] != number:
                    self._held = number, None
                    self._held = number, self._values(self._pages[number], *self._starts[number : number + 2])
                if (values := self._held[1]) is None:
                    return False
                piece = values[start - self._starts[number] :][: len(out)]
                out[: len(piece)] = piece
                start, out = start + len(piece), out[len(piece) :]
        except DaskJLError:
            raise
        except (LookupError, ValueError, TypeError, OSError):
            return False
        return True

    def _read_header(self) -> None:
        header, length = _struct(self._file.read(self._next, min(_LONGEST_HEADER, self._end - self._next)), 0)
        if not 0 <= header[3] <= self._end - self._next - length:
            raise ValueError("a page runs past its column")
        if header[1] in (_DATA_PAGE, _DATA_PAGE_V2):
            count = max(header[5 if header[1] == _DATA_PAGE else 8][1], 0)
            self._pages.append(_Page(header, self._next + length))
            self._starts.append(self._starts[-1] + count)
        self._next += length + header[3]

    def _values(self, page: _Page, start: int, stop: int) -> Dense | None:
        header, count, is_first_version = page.header, stop - start, page.header[1] == _DATA_PAGE
        details = header[5 if is_first_version else 8]
        encodings = (details[2], details[3], details[4]) if is_first_version else (details[4], _RLE, _RLE)
        if encodings != (_PLAIN, _RLE, _RLE) or header[2] > count * (self._stored.itemsize + 2) + 64:
            return None
        self._file.read_into(page.offset, content := pooled(self._arrow, header[3]))
        if 4 in header and zlib.crc32(content.data) != header[4] % 2**32:
            return None
        if is_first_version:
            repeats, rest = _counted(self._inflated(content, header[2]))
            defined, rest = _counted(rest)
        else:
            repeats, defined, rest = np.split(content, [details[6], details[6] + details[5]])
            rest = self._inflated(rest, header[2] - details[5] - details[6]) if details.get(7, True) else rest
        is_whole = len(rest) == count * self._stored.itemsize and _levels_are(defined, count, self._defined)
        return rest.view(self._stored) if is_whole and _levels_are(repeats, count, 1, self._width, start) else None

    def _inflated(self, content: Dense, size: int) -> Dense:
        return np.frombuffer(self._codec.decompress(content, size), np.uint8) if self._codec else content


def _counted(content: Dense) -> tuple[Dense, Dense]:
    """The bytes that follow their own length, and the rest."""
    end = 4 + int.from_bytes(content[:4].tobytes(), "little")
    return content[4:end], content[end:]


def _levels_are(encoded: Dense, count: int, level: int, width: int = 0, first: int = 0) -> bool:
    """Whether `count` levels all equal the highest, but for a 0 on each multiple of `width`, counting from `first`.

    They come in runs, of one repeated level or of packed ones. Runs that repeat checked ones are only compared.
    """
    content, bits, at, end = encoded.tobytes(), level.bit_length(), 0, first + count
    seen: dict[int, tuple[int, int]] = {}
    while first < end:
        if (earlier := seen.get(phase := first % (width or 1))) is not None:
            size, step = at - earlier[0], first - earlier[1]
            differs = np.append(encoded[at:] != encoded[earlier[0] : -size], True)
            times = min(int(differs.argmax()) // size, (end - first - 1) // step)
            at, first, seen = at + times * size, first + times * step, {}
        seen[phase] = at, first
        run, at = _number(content, at)
        length = min(run // 2 * (8 if run % 2 else 1), end - first)
        zeros = range(-first % width, length, width) if width else range(0)
        if run % 2:
            expected = np.tile(np.unpackbits(np.array([level], np.uint8), count=bits, bitorder="little"), length)
            expected[zeros.start : zeros.stop : zeros.step] = 0
            packed = encoded[at : at + run // 2 * bits]
            is_right = np.array_equal(np.unpackbits(packed, bitorder="little")[: len(expected)], expected)
            at += len(packed)
        else:
            is_right = (content[at], len(zeros)) in ((level, 0), (0, length))
            at += 1
        if not (is_right and length):
            return False
        first += length
    return True


def _number(content: bytes, at: int) -> tuple[int, int]:
    """Seven bits to a byte, and where it ends."""
    number = shift = 0
    while True:
        number, shift, at = number | (content[at] & 127) << shift, shift + 7, at + 1
        if content[at - 1] < 128:
            return number, at


def _struct(content: bytes, at: int) -> tuple[dict[int, Any], int]:
    """In Thrift's compact protocol, as far as a page's header uses it, and where it ends."""
    fields: dict[int, Any] = {}
    field = 0
    while content[at]:
        (step, kind), at = divmod(content[at], 16), at + 1
        field += step
        if not step or kind not in (1, 2, 5, 6, 8, 12):
            raise ValueError("an unfamiliar field")
        if kind == 12:
            fields[field], at = _struct(content, at)
        elif kind <= 2:
            fields[field] = kind == 1
        else:
            number, at = _number(content, at)
            fields[field], at = (None, at + number) if kind == 8 else (number >> 1 ^ -(number & 1), at)
    return fields, at + 1
