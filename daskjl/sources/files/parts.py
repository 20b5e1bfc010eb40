"""The sources that a joined one is made of, kept small: there may be 100,000 of them."""

import pickle
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.content import combined
from daskjl.sources.ids import RowIds, as_text
from daskjl.sources.source import Source
from daskjl.storage.cache import ExpiringCache
from daskjl.storage.retries import in_parallel

PER_PACK = 32

_unpacked: ExpiringCache[list[Source]] = ExpiringCache(capacity=16, seconds=5)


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
