"""The rows of several files, one file after another."""

import copy
import hashlib
import pickle
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.checks import check_deadline
from daskjl.errors import InputError
from daskjl.sources.cf_encoding import default_fill
from daskjl.sources.content import combined
from daskjl.sources.files.listing import Listing
from daskjl.sources.ids import RowIds, as_text
from daskjl.sources.limits import matrix_shape
from daskjl.sources.schema import Schema
from daskjl.sources.source import ChunkCount, Fingerprint, ListedFile, Source, Tile
from daskjl.sources.strips import converted, tall_strips, usual_chunk_rows
from daskjl.sources.views import matched, reordered
from daskjl.storage.cache import ExpiringCache
from daskjl.storage.folder import UNKNOWN_VERSION
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel

PER_PACK = 32
_CURE = "Files that are joined must be alike: mend that one, or leave it out."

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
    """The sources that a joined one is made of, kept pickled and compressed: there may be 100,000 of them."""

    edges: Dense
    """The first row of each part, and the end of the last. No part is empty."""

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


def _holds(kind: np.dtype[Any], times: Dense) -> bool:
    """A date that is out of a unit's range wraps round in older NumPy, and raises in newer."""
    try:
        return np.array_equal(times.astype(kind).astype(times.dtype), times, equal_nan=True)
    except OverflowError:
        return False


def _ids(source: Source) -> RowIds:
    assert source.ids is not None
    return source.ids


def listing_digest(listing: Listing, versions: Sequence[str | None], count: int) -> str | None:
    """A digest of the first `count` entries. None unless all of them are files that have versions."""
    found = zip(listing.entries[:count], versions, strict=False)
    return combined(
        *(None if at in (None, UNKNOWN_VERSION) else f"{entry.location} {entry.inside} {at}" for entry, at in found)
    )


class Listed(NamedTuple):
    """The entries that a source has taken, empty ones too, as they were before any was opened."""

    files: Sequence[ListedFile]
    digest: str | None
    list_again: Callable[[], Listing]

    def look_again(self) -> tuple[str | None, bool]:
        """The digest of as many entries as they are now, and whether there are more."""
        now = self.list_again()
        return listing_digest(now, now.versions(), len(self.files)), len(now.entries) > len(self.files)


class Gathered:
    """What a joined source needs to know of its parts, gathered one by one without holding them."""

    def __init__(self) -> None:
        self.first: Source | None = None
        self.schema: Schema | None = None
        self._schema_owner = ""
        self._packs: list[bytes] = []
        self._unpacked: list[Source] = []

        self.sizes: list[tuple[int, ...]] = []
        """For each part: rows, bytes, non-zeros, rows of a chunk, rows of a strip, and memory to read it."""

        self.types: dict[np.dtype[Any], int] = {}
        """The first part that has each type."""

        self.has_missing_integers = False
        self._id_types: set[np.dtype[Any] | None] = set()

    def add(self, part: Source) -> None:
        self.first, part = self.first or part, self._alike(part, self.first) if self.first else part
        if (schema := part.description.schema) is not None and schema is not self.schema:
            self.schema, self._schema_owner = schema, part.name
        self.has_missing_integers |= part.missing_integer is not None
        self.types.setdefault(part.dtype, len(self.sizes))
        self._id_types.add(None if part.ids is None else part.ids.dtype())
        strip, memory = part.strip_rows(part.rows), part.tile_memory(part.rows)
        self.sizes.append((part.rows, part.nbytes, part.nonzeros or 0, part.chunk_rows, strip, memory))
        self._unpacked.append(part)
        if len(self._unpacked) == PER_PACK:
            self._packs.append(packed(self._unpacked))
            self._unpacked.clear()

    def parts(self) -> Parts:
        return Parts(np.cumsum([0, *(rows for rows, *_ in self.sizes)]), [*self._packs, packed(self._unpacked)])

    def id_type(self, parts: Parts) -> np.dtype[Any] | None:
        """One type that holds all the names, which may be text. None unless every part has names."""
        if len(types := [kind for kind in self._id_types if kind is not None]) < len(self._id_types):
            return None
        if len(types) > 1 and all(kind.kind == "M" for kind in types):
            # The finest unit may not reach every date: nanoseconds end in 2262.
            times = [_ids(part).read(0, part.rows) for part, *_ in parts.stretches(0, parts.edges[-1])]
            for kind in sorted(types, key=lambda kind: sum(np.result_type(kind, other) != kind for other in types)):
                if all(_holds(kind, some) for some in times):
                    return kind
            return np.dtype(object)
        are_short_numbers = all(kind.kind == "f" or (kind.kind in "iu" and kind.itemsize < 8) for kind in types)
        is_one_kind = len({kind.kind for kind in types}) == 1
        return np.result_type(*types) if is_one_kind or are_short_numbers else np.dtype(object)

    def _alike(self, part: Source, first: Source) -> Source:
        """`part` with its columns in the order of the earlier files'. Refuses one that cannot be joined to them."""
        variables = [schema and schema.variable for schema in (part.description.schema, self.schema)]
        if part.sparse != first.sparse:
            fault = f"is {'sparse' if part.sparse else 'dense'}, unlike {first.name}"
        elif part.columns != first.columns:
            fault = f"has {part.columns:,} columns, but {first.name} has {first.columns:,}"
        elif all(variables) and variables[0] != variables[1]:
            fault = f"has other columns than {first.name}: it holds {variables[0]}, not {variables[1]}"
        else:
            part = matched(part, self.schema, self._schema_owner, _CURE)
            own, usual = (source.description.row_shape or () for source in (part, first))
            if own == usual or min(len(own), len(usual)) <= 1:
                return part
            fault = f"has rows of shape {own}, but those of {first.name} are {usual}"
        raise InputError(f"{part.name} {fault}. {_CURE}")


class JoinedSource(Source):
    def __init__(self, name: str, root: Location | None, gathered: Gathered, listed: Listed, is_remote: bool) -> None:
        """`root` is the folder, unless the files were given as a list."""
        first = gathered.first
        assert first is not None
        rows, nbytes, nonzeros, chunk_rows, strips, memory = np.array(gathered.sizes, np.int64).T
        self.name, self.location, self.is_remote = name, root or first.location, is_remote
        self.rows, self.columns = matrix_shape(name, (rows.sum(), first.columns))
        self.dtype, self.nonzeros = np.result_type(*gathered.types), int(nonzeros.sum()) if first.sparse else None
        self.chunk_rows, self.chunk_columns = usual_chunk_rows(chunk_rows), first.chunk_columns
        if gathered.has_missing_integers and self.dtype.kind != "f":
            self.missing_integer = int(default_fill(self.dtype) or 0)
        self.parts, self._tallest_strip = gathered.parts(), int(strips.max())

        self._listed: Listed | None = listed
        """None in what `part` returns, which looks only at its own files."""

        self._offsets = np.cumsum([0, *nbytes.tolist()])
        """Decoded bytes before each of `parts.edges`."""

        numbers = {0, int(memory.argmax()), int(rows.argmax()), *gathered.types.values()}
        self._demanding = [self.parts[number] for number in sorted(numbers)]
        """The parts that take the most memory."""

        self._order_digest = ""
        """A digest of the order in which the first file's columns are read. Empty for their own order."""

        id_type = gathered.id_type(self.parts)
        self.description = replace(
            first.description,
            ids=None if id_type is None else JoinedIds(_ids(first).name, self.parts, id_type, is_remote),
            schema=gathered.schema,
            attributes=first.description.attributes if len(rows) == 1 else {},
            file_count=len(rows),
        )

    def identity(self) -> str:
        """A list stays the same source when files are added to it."""
        return f"{files[0]} and the files after it" if (files := self.description.files) else self.name

    def is_known_as(self, identity: str) -> bool:
        return identity in (self.identity(), *self.description.files[:1])

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        wanted = range(self.columns) if columns is None else columns

        def tiles_of(source: Source, origin: int, top: int, bottom: int) -> Iterator[Tile]:
            for row, column, values in source.tiles(top - origin, bottom - origin, min_rows=min_rows, columns=columns):
                yield Tile(origin + row, column, self._converted(values, source))

        files = (
            (range(origin + first, origin + last), partial(tiles_of, source, origin))
            for source, origin, first, last in self.parts.stretches(start, stop)
        )
        return tall_strips(files, range(start, stop), wanted, min_rows)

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
        return min(rows, self._tallest_strip + min_rows - 1)

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        """The last file's buffers are still there while the next is read, beside a strip that spans files."""
        reading = max(source.tile_memory(min(rows, source.rows), min_rows) for source in self._demanding)
        spanning = 0 if self.sparse or min_rows == 1 else min(rows, min_rows) * self.columns * self.dtype.itemsize
        widening = max(self.dtype.itemsize // source.dtype.itemsize for source in self._demanding)
        return reading * (1 + widening) + spanning

    def row_offsets(self, rows: Dense) -> Dense:
        offsets: Dense = np.interp(rows, self.parts.edges, self._offsets)
        return offsets

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        """A band's digest covers which rows of which files it holds, and those rows' own fingerprints."""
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
        return found

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        for source, _, _, last in self.parts.stretches(0, self.rows if stop is None else min(stop, self.rows)):
            yield from source.chunk_counts(last)

    def reads_from(self) -> list[Location]:
        return [place for source, *_ in self.parts.stretches(0, self.rows) for place in source.reads_from()]

    def listed_files(self) -> Sequence[ListedFile]:
        return () if self._listed is None else self._listed.files

    def read_in_order(self, order: Dense) -> Source:
        """Each part is read in that order. For some that means going back to their own."""
        source = copy.copy(self)
        source.parts = self.parts.changed_by(partial(reordered, order=order))
        source._demanding = [reordered(part, order) for part in self._demanding]
        source._order_digest = hashlib.sha256(order.astype("<i8").tobytes()).hexdigest()
        return source

    def non_finite_hint(self) -> str:
        return self._demanding[0].non_finite_hint()

    def part(self, start: int, stop: int) -> "JoinedSource":
        part, numbers = self.described(ids=self.ids and self.ids.part(start, stop)), self.parts.numbers(start, stop)
        part.parts, part._offsets = self.parts.within(start, stop), self._offsets[numbers.start : numbers.stop + 1]
        part._listed = None
        return part

    def stamp(self) -> str | None:
        if self._listed is None or not self._listed.digest or self._listed.look_again()[0] != self._listed.digest:
            return None
        own = self.description
        return combined(f"{self._listed.digest}{self._order_digest}", str(own.column), str(own.row_dimension))

    def has_grown(self) -> bool:
        """A new file is growth wherever it falls: the files that were opened still hold the rows that they did."""
        digest, has_more = (None, False) if self._listed is None else self._listed.look_again()
        if self._listed and digest is not None and digest == self._listed.digest:
            return has_more
        grown = list(self._each(lambda number: self.parts[number].has_grown(), range(len(self.parts.edges) - 1)))
        return any(grown) or has_more or digest is not None

    def _each(self, function: Callable[[int], T], numbers: Iterable[int]) -> Iterator[T]:
        waiting = iter(numbers)
        while batch := list(islice(waiting, _PARTS_AT_ONCE)):
            check_deadline()
            yield from (in_parallel if self.is_remote else map)(function, batch)

    def _converted(self, values: Any, source: Source) -> Block:
        if source.dtype == self.dtype:
            return values  # type: ignore[no-any-return]
        if isinstance(values, np.ndarray):
            gap = np.nan if self.missing_integer is None else self.missing_integer
            if source.missing_integer is None:
                return converted(values, self.dtype, source.name)
            gaps = values == source.missing_integer
            return np.where(gaps, self.dtype.type(gap), converted(np.where(gaps, 0, values), self.dtype, source.name))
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
