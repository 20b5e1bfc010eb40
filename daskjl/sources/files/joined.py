"""The rows of several files, one file after another."""

import copy
import hashlib
import pickle
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.checks import check_deadline
from daskjl.sources.content import by_content, combined
from daskjl.sources.files.listing import Listing
from daskjl.sources.ids import RowIds, as_text
from daskjl.sources.source import ChunkCount, Fingerprint, ListedFile, Source, Tile
from daskjl.sources.strips import LowStrips, converted
from daskjl.storage.cache import ExpiringCache
from daskjl.storage.folder import UNKNOWN_VERSION
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel

PER_PACK = 32

_unpacked: ExpiringCache[list[Source]] = ExpiringCache(capacity=16, seconds=5)

T = TypeVar("T")

_PARTS_AT_ONCE = 256


def packed(sources: Sequence[Source]) -> bytes:
    return zlib.compress(pickle.dumps(list(sources), pickle.HIGHEST_PROTOCOL), 1)


def unpacked(pack: bytes) -> list[Source]:
    return _unpacked.share(pack, lambda: pickle.loads(zlib.decompress(pack)))


class Stretch(NamedTuple):
    """Rows start:stop of a part whose first row is row `origin` of the whole."""

    source: Source
    origin: int
    start: int
    stop: int


@dataclass(frozen=True)
class Parts:
    edges: Dense
    """The first row of each, and the end of the last. None is empty."""

    packs: Sequence[bytes]
    skipped: int = 0
    """Sources in the first pack that come before the first part."""

    def __getitem__(self, number: int) -> Source:
        pack, place = divmod(self.skipped + number, PER_PACK)
        return unpacked(self.packs[pack])[place]

    def numbers(self, start: int, stop: int) -> range:
        if start >= stop:
            return range(0)
        return range(int(self.edges.searchsorted(start, "right")) - 1, int(self.edges.searchsorted(stop)))

    def stretches(self, start: int, stop: int) -> Iterator[Stretch]:
        for number in self.numbers(start, stop):
            origin, end = self.edges[number : number + 2].tolist()
            yield Stretch(self[number], origin, max(start, origin) - origin, min(stop, end) - origin)

    def changed_by(self, change: Callable[[Source], Source]) -> "Parts":
        return replace(self, packs=[packed([change(source) for source in unpacked(pack)]) for pack in self.packs])

    def within(self, start: int, stop: int) -> "Parts":
        numbers = self.numbers(start, stop)
        first, skipped = divmod(self.skipped + numbers.start, PER_PACK)
        packs = self.packs[first : (self.skipped + numbers.stop - 1) // PER_PACK + 1]
        return Parts(self.edges[numbers.start : numbers.stop + 1], packs, skipped)


@dataclass(frozen=True)
class JoinedIds(RowIds):
    name: str
    parts: Parts
    common_type: np.dtype[np.generic]
    is_remote: bool

    def read(self, start: int, stop: int) -> Dense:
        found = [_ids(source).read(low, high) for source, _, low, high in self.parts.stretches(start, stop)]
        if self.common_type.kind == "O":
            found = [names if names.dtype.kind == "O" else as_text(names) for names in found]
        return np.concatenate([np.empty(0, self.common_type), *found], dtype=self.common_type)

    def version(self, start: int, stop: int) -> str | None:
        def of(stretch: Stretch) -> str | None:
            source, _, low, high = stretch
            return combined(f"{source.name} {low} {high}", _ids(source).version(low, high))

        stretches = self.parts.stretches(start, stop)
        return combined(self.common_type.str, *(in_parallel if self.is_remote else map)(of, stretches))

    def part(self, start: int, stop: int) -> "JoinedIds":
        return JoinedIds(self.name, self.parts.within(start, stop), self.common_type, self.is_remote)


def _ids(source: Source) -> RowIds:
    assert source.ids is not None
    return source.ids


def listing_digest(listing: Listing, versions: Sequence[str | None], count: int) -> str | None:
    """Of its first `count` entries. None unless all are files that have versions."""
    found = zip(listing.entries[:count], versions, strict=False)
    return combined(
        *(None if at in (None, UNKNOWN_VERSION) else f"{entry.location} {entry.inside} {at}" for entry, at in found)
    )


class JoinedSource(Source):
    """`open_joined` sets the attributes."""

    parts: Parts
    is_remote: bool

    offsets: Dense
    """Decoded bytes before each of `parts.edges`."""

    demanding: Sequence[Source]
    """The parts that take the most memory."""

    demanding_numbers: Sequence[int]
    tallest_strip: int

    order_digest: str = ""
    """Of the order in which the first file's columns are read, unless that is their own."""

    list_again: Callable[[], Listing] | None
    """None in what `part` returns, which looks only at its own files."""

    listed: Sequence[ListedFile]
    listed_digest: str | None
    """The entries that were taken, empty ones too, and their `listing_digest` before any was opened."""

    def identity(self) -> str:
        """A list stays the same source when files are added to it."""
        return f"{self.files[0]} and the files after it" if self.files else self.name

    def is_known_as(self, identity: str) -> bool:
        return identity in (self.identity(), *self.files[:1])

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        wanted = range(self.columns) if columns is None else columns
        low = LowStrips(min(min_rows, stop - start), len(wanted), self.dtype)
        for source, origin, first, last in self.parts.stretches(start, stop):
            # First the rows that fill up a strip from earlier files.
            for top, bottom in pairwise(sorted({first, min(first + low.lacking, last), last})):
                for row, column, values in source.tiles(top, bottom, min_rows=min_rows, columns=columns):
                    row, values = origin + row, self._converted(values, source)
                    if not isinstance(values, np.ndarray) or not (low.rows or len(values) < min(min_rows, stop - row)):
                        yield Tile(row, column, values)
                        continue
                    low.add(values, column - wanted.start)
                    is_whole = column + values.shape[1] == wanted.stop
                    if is_whole and (not low.lacking or row + len(values) == stop):
                        yield Tile(row + len(values) - low.rows, wanted.start, low.flush())

    def read(self, start: int, stop: int, columns: range | None = None) -> Block:
        blocks = (
            self._converted(source.read(first, last, columns), source)
            for source, _, first, last in self.parts.stretches(start, stop)
        )
        return self._stacked(blocks, (stop - start, self.columns if columns is None else len(columns)))

    def take(self, rows: Dense) -> Block:
        rows, edges = np.asarray(rows, np.int64), self.parts.edges
        cuts = rows.searchsorted(edges)

        def taken(number: int) -> Block:
            source = self.parts[number]
            return self._converted(source.take(rows[cuts[number] : cuts[number + 1]] - edges[number]), source)

        return self._stacked(map(taken, np.flatnonzero(np.diff(cuts)).tolist()), (len(rows), self.columns))

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        return min(rows, self.tallest_strip + min_rows - 1)

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        """The last file's buffers are still there while the next is read, beside a strip that spans files."""
        reading = max(source.tile_memory(min(rows, source.rows), min_rows) for source in self.demanding)
        spanning = 0 if self.sparse or min_rows == 1 else min(rows, min_rows) * self.columns * self.dtype.itemsize
        widening = max(self.dtype.itemsize // source.dtype.itemsize for source in self.demanding)
        return reading * (1 + widening) + spanning

    def row_offsets(self, rows: Dense) -> Dense:
        offsets: Dense = np.interp(rows, self.parts.edges, self.offsets)
        return offsets

    def fingerprints(self, bands: Sequence[range], *, checksum: bool = False) -> list[Fingerprint]:
        """Of which rows of which files a band holds, and of their own fingerprints."""
        edges, wanted = self.parts.edges, defaultdict[int, dict[int, range]](dict)
        for position, band in enumerate(bands):
            for number in self.parts.numbers(band.start, band.stop):
                origin, end = edges[number : number + 2].tolist()
                wanted[number][position] = range(max(band.start, origin) - origin, min(band.stop, end) - origin)

        def of_part(number: int) -> tuple[str, list[Fingerprint]]:
            source = self.parts[number]
            return source.name, source.fingerprints(list(wanted[number].values()))

        found, numbers = [Fingerprint("", 0)] * len(bands), sorted(wanted)
        for number, (name, own) in zip(numbers, self._each(of_part, numbers), strict=True):
            for (position, rows), (digest, missing) in zip(wanted[number].items(), own, strict=True):
                digest = combined(found[position].digest, f"{name} {rows.start} {rows.stop}", digest)
                found[position] = Fingerprint(digest, found[position].missing_chunks + missing)
        return by_content(self, bands, found) if checksum else found

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        for source, _, _, last in self.parts.stretches(0, self.rows if stop is None else min(stop, self.rows)):
            yield from source.chunk_counts(last)

    def reads_from(self) -> list[Location]:
        return [place for source, *_ in self.parts.stretches(0, self.rows) for place in source.reads_from()]

    def listed_files(self) -> Sequence[ListedFile]:
        return self.listed

    def reordered(self, order: Dense) -> Source:
        source = copy.copy(self)
        source.parts = self.parts.changed_by(lambda part: part.reordered(order))
        source.demanding = [source.parts[number] for number in self.demanding_numbers]
        source.order_digest = hashlib.sha256(order.astype("<i8").tobytes()).hexdigest()
        return source

    def non_finite_hint(self) -> str:
        return self.demanding[0].non_finite_hint()

    def part(self, start: int, stop: int) -> "JoinedSource":
        part, numbers = copy.copy(self), self.parts.numbers(start, stop)
        part.parts, part.offsets = self.parts.within(start, stop), self.offsets[numbers.start : numbers.stop + 1]
        part.ids, part.files, part.list_again = self.ids and self.ids.part(start, stop), self.files[:1], None
        part.listed = ()
        return part

    def stamp(self) -> str | None:
        if self.listed_digest is None or self._look_again()[0] != self.listed_digest:
            return None
        return combined(self.listed_digest + self.order_digest, str(self.column), str(self.row_dimension))

    def check_unchanged(self) -> None:
        self.has_grown()

    def has_grown(self) -> bool:
        """A new file is growth wherever it falls: the files that were opened still hold the rows that they did."""
        digest, count = self._look_again()
        if digest is not None and digest == self.listed_digest:
            return count > len(self.listed)
        grown = list(self._each(lambda number: self.parts[number].has_grown(), range(len(self.parts.edges) - 1)))
        return any(grown) or count > len(self.listed) or digest is not None

    def _look_again(self) -> tuple[str | None, int]:
        if self.list_again is None:
            return None, 0
        now = self.list_again()
        return listing_digest(now, now.versions(), len(self.listed)), len(now.entries)

    def _each(self, function: Callable[[int], T], numbers: Iterable[int]) -> Iterator[T]:
        waiting = iter(numbers)
        while batch := list(islice(waiting, _PARTS_AT_ONCE)):
            check_deadline()
            yield from (in_parallel if self.is_remote else map)(function, batch)

    def _converted(self, values: Any, source: Source) -> Block:
        if source.dtype == self.dtype:
            return values  # type: ignore[no-any-return]
        if isinstance(values, np.ndarray):
            return converted(values, self.dtype, source.name)
        values = copy.copy(values)
        values.data = converted(values.data, np.result_type(values.dtype, self.dtype), source.name)
        return values  # type: ignore[no-any-return]

    def _stacked(self, blocks: Iterable[Any], shape: tuple[int, int]) -> Block:
        if self.sparse:
            import scipy.sparse

            return scipy.sparse.vstack([*blocks] or [scipy.sparse.csr_array(shape, dtype=self.dtype)], "csr")
        out, row = np.empty(shape, self.dtype), 0
        for block in blocks:
            if len(block) == len(out):
                return block  # type: ignore[no-any-return]
            out[row : row + len(block)] = block
            row += len(block)
        return out
