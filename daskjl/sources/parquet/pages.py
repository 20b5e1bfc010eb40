"""A short cut through a column of lists: values copied straight from its pages.

pyarrow spends most of its time on unpacking two levels for each value, and cannot skip a page. Where the levels only
say that all rows are whole and equally long, it is enough to check that. Any other page, sound or damaged, is left to
pyarrow. The layout is that of parquet-format's README.md, Encodings.md and parquet.thrift.

Levels and a dictionary's indices are stored in runs, which each repeat one small number or pack many into bits.
"""

import zlib
from bisect import bisect_right
from functools import cached_property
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
_DATA_PAGE, _DICTIONARY_PAGE, _DATA_PAGE_V2 = 0, 2, 3
_PLAIN, _RLE, _BY_DICTIONARY = 0, 3, (2, 8)
MOST_INDICES = 1 << 22
_LOOKED_UP_AT_ONCE = 1 << 13  # few enough for NumPy's copies to stay in the cache
_LONGEST_HEADER = 512

_SHORTEST_MEAN_RUN = 100
_WIDEST_INDEX = 25  # so that four bytes hold one, wherever it begins


class _Page(NamedTuple):
    header: dict[int, Any]
    """By the numbers that parquet.thrift gives its fields."""

    offset: int

    @property
    def encoding(self) -> Any:
        return self.header[5][2] if self.header[1] == _DATA_PAGE else self.header[8][4]

    @property
    def has_indices(self) -> bool:
        return self.encoding in _BY_DICTIONARY


def pooled(arrow: Any, size: int) -> Dense:
    """Bytes from Arrow's pool. On a Dask worker NumPy's are fresh from the system each time, which is slow."""
    return np.frombuffer(arrow.allocate_buffer(size), np.uint8)


def stored_type(leaf: Any, chunk: Any, values: int, dtype: np.dtype[Any]) -> np.dtype[Any] | None:
    """None unless a column chunk may have such pages, which then hold that many values of `dtype`."""
    stored = _STORED_AS.get((leaf.physical_type, dtype.kind))
    is_simple = leaf.max_repetition_level == 1 and leaf.logical_type.type in ("NONE", "INT", "FLOAT16")
    fits = stored and is_simple and chunk.num_values == values and chunk.compression in _CODECS
    return np.dtype(stored) if fits and (stored != "<f2" or dtype == np.float16) else None


class Pages:
    """The pages of one column chunk. It remembers where the passed ones lie, and the values of the last."""

    def __init__(self, file: File, arrow: Any, leaf: Any, chunk: Any, width: int, stored: np.dtype[Any]) -> None:
        self._file, self._width, self._stored, self._defined = file, width, stored, leaf.max_definition_level
        self._arrow = arrow
        self._codec: Any = (codec := _CODECS[chunk.compression]) and arrow.Codec(codec)
        self._next = chunk.dictionary_page_offset or chunk.data_page_offset
        self._end = self._next + chunk.total_compressed_size
        self._count, self._inflated_size = chunk.num_values, chunk.total_uncompressed_size
        self._pages: list[_Page] = []
        self._dictionary_page: _Page | None = None
        self._starts = [0]
        self._held: tuple[int, Dense | None] = -1, None
        self.obstacle = ""
        """Why `fill` last gave up."""

    def fill(self, start: int, out: Dense) -> bool:
        """Fills `out` with the values from number `start` on. False if their pages must be left to pyarrow."""
        try:
            while len(out):
                while self._starts[-1] <= start:
                    self._read_header()
                number = bisect_right(self._starts, start) - 1
                if self._held[0] != number:
                    self._held = number, None
                    self._held = number, self._values(self._pages[number], *self._starts[number : number + 2])
                if (values := self._held[1]) is None:
                    self.obstacle = "a page has nulls, rows of other lengths or another encoding"
                    return False
                piece = values[start - self._starts[number] :][: len(out)]
                piece = piece[:_LOOKED_UP_AT_ONCE] if self._pages[number].has_indices else piece
                out[: len(piece)] = self._dictionary.take(piece) if self._pages[number].has_indices else piece
                start, out = start + len(piece), out[len(piece) :]
        except DaskJLError:
            raise
        except (LookupError, ValueError, TypeError, OSError, RecursionError) as error:
            self.obstacle = f"a page cannot be copied ({type(error).__name__}: {error})"
            return False
        return True

    def _read_header(self) -> None:
        header, length = _struct(self._file.read(self._next, min(_LONGEST_HEADER, self._end - self._next)), 0)
        if not 0 <= header[3] <= self._end - self._next - length:
            raise ValueError("a page runs past its column")
        if not 0 <= header[2] <= self._inflated_size:
            raise ValueError("a page is larger than its column")
        if header[1] in (_DATA_PAGE, _DATA_PAGE_V2):
            count = header[5 if header[1] == _DATA_PAGE else 8][1]
            if not 0 <= count <= self._count - self._starts[-1]:
                raise ValueError("a page has more values than its column")
            self._pages.append(_Page(header, self._next + length))
            self._starts.append(self._starts[-1] + count)
        elif header[1] == _DICTIONARY_PAGE and header[7][2] in (_PLAIN, _BY_DICTIONARY[0]):
            self._dictionary_page = _Page(header, self._next + length)
        self._next += length + header[3]

    def _values(self, page: _Page, start: int, stop: int) -> Dense | None:
        """The values of a page, or their places in the dictionary. None if the page is left to pyarrow."""
        header, count = page.header, stop - start
        is_known = count <= MOST_INDICES if page.has_indices else page.encoding == _PLAIN
        if not is_known or header[2] > count * (self._stored.itemsize + 2) + 64:
            return None
        if header[1] == _DATA_PAGE:
            if (header[5][3], header[5][4]) != (_RLE, _RLE):
                return None
            repeats, rest = _counted(self._inflated(self._content(page), header[2]))
            defined, rest = _counted(rest)
        else:
            levels = header[8][6] + header[8][5]
            if min(header[8][field] for field in range(1, 7)) < 0 or levels > header[2]:
                return None
            repeats, defined, rest = np.split(self._content(page), [header[8][6], levels])
            rest = self._inflated(rest, header[2] - levels) if header[8].get(7, True) else rest
        if not (levels_are(defined, count, self._defined) and levels_are(repeats, count, 1, self._width, start)):
            return None
        if page.has_indices:
            return unpack_indices(rest, count, pooled(self._arrow, 4 * (count + 8)).view(np.uint32))
        return rest.view(self._stored) if len(rest) == count * self._stored.itemsize else None

    @cached_property
    def _dictionary(self) -> Dense:
        if (page := self._dictionary_page) is None or page.header[2] != page.header[7][1] * self._stored.itemsize:
            raise ValueError("no whole dictionary")
        return self._inflated(self._content(page), page.header[2]).view(self._stored)

    def _content(self, page: _Page) -> Dense:
        self._file.read_into(page.offset, content := pooled(self._arrow, page.header[3]))
        if 4 in page.header and zlib.crc32(content.data) != page.header[4] % 2**32:
            raise ValueError("a wrong checksum")
        return content

    def _inflated(self, content: Dense, size: int) -> Dense:
        if not self._codec:
            return content
        if self._inflates_to_less(content, size):
            raise ValueError("a page is shorter than its header says")
        return np.frombuffer(self._codec.decompress(content, size), np.uint8)

    def _inflates_to_less(self, content: Dense, size: int) -> bool:
        """Except for zstd, pyarrow would not say so, and would leave the end of its buffer as it found it."""
        if self._codec.name == "zstd":
            return False
        if self._codec.name == "snappy":
            return varint(content[:5].tobytes(), 0)[0] < size
        if self._codec.name == "gzip":
            return int.from_bytes(content[-4:].tobytes(), "little") < size
        try:
            self._codec.decompress(content, max(size - 1, 0))
        except OSError:
            return False
        return True


def _counted(content: Dense) -> tuple[Dense, Dense]:
    """The bytes that follow their own length, and the rest."""
    end = 4 + int.from_bytes(content[:4].tobytes(), "little")
    return content[4:end], content[end:]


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
            number, at = varint(content, at)
            fields[field], at = (None, at + number) if kind == 8 else (number >> 1 ^ -(number & 1), at)
    return fields, at + 1


def levels_are(encoded: Dense, count: int, level: int, width: int = 0, first: int = 0) -> bool:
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
        run, at = varint(content, at)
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


def varint(content: bytes, at: int) -> tuple[int, int]:
    """Seven bits to a byte, and where it ends."""
    number = 0
    for shift in range(0, 35, 7):
        number, at = number | (content[at] & 127) << shift, at + 1
        if content[at - 1] < 128:
            return number, at
    raise ValueError("a number of more than 32 bits")


def unpack_indices(encoded: Dense, count: int, room: Dense) -> Dense | None:
    """`room` is for `count + 8` of them. None if they are too wide, or in runs so short that this would be slow."""
    content, bits, at, done = encoded.tobytes(), int(encoded[0]), 1, 0
    packed, repeated = list[bytes](), list[tuple[int, int, int]]()
    while done < count:
        run, at = varint(content, at)
        if (
            not run // 2
            or not 0 < bits <= _WIDEST_INDEX
            or len(packed) + len(repeated) > 8 + count // _SHORTEST_MEAN_RUN
        ):
            return None
        length = min(run // 2 * (8 if run % 2 else 1), count - done)
        size = -(-length // 8) * bits if run % 2 else -(-bits // 8)
        if at + (run // 2 * bits if run % 2 else size) > len(content):
            return None
        if run % 2:
            packed.append(content[at : at + size])
        else:
            repeated.append((done, length, int.from_bytes(content[at : at + size], "little")))
        at, done = at + size, done + length
    # The packed ones go first, eight at a time, and then move apart to let the repeated ones in.
    left, end = count - sum(length for _, length, _ in repeated), count
    groups, joined = -(-left // 8), b"".join([*packed, bytes(bits + 4)])
    for place in range(8):
        words = np.ndarray(groups, "<u4", joined, place * bits // 8, (bits,))
        np.right_shift(words, place * bits % 8, out=room[place : 8 * groups : 8])
    room[:left] &= 2**bits - 1
    for start, length, index in reversed(repeated):
        moved = end - start - length
        room[start + length : end], left, end = room[left - moved : left], left - moved, start
        room[start : start + length] = index
    return room[:count]
