"""Counting the chunks that a store has and lacks."""

import math
import re
from collections.abc import Iterator, Sequence
from string import Formatter

import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.chunks.layout import ChunkLayout, Position, divide_up
from daskjl.sources.chunks.shards import ABSENT, index_place, read_index
from daskjl.sources.source import ChunkCount
from daskjl.storage.cache import ExpiringCache
from daskjl.storage.faults import storage_faults
from daskjl.storage.folder import UNKNOWN_VERSION, Folder
from daskjl.storage.retries import in_parallel

Version = tuple[Position, str | None]
"""A file's place in the grid, and its version; None if it is absent."""

_present: ExpiringCache[Dense] = ExpiringCache(capacity=4096, seconds=600)


def count_chunks(folder: Folder, layout: ChunkLayout, rows: range, files: Sequence[Version]) -> ChunkCount:
    """Of the chunks in these files whose first row is one of `rows`."""
    if layout.index is None:
        absent = [version is None for position, version in files if position[0] * layout.file[0] in rows]
        return ChunkCount(len(absent) - sum(absent), sum(absent))

    def in_shard(file: Version) -> ChunkCount:
        position, version = file
        counted = chunks_within(layout, rows, position)
        total, present = math.prod(part.stop - part.start for part in counted), 0
        if total and version is not None:
            present = int(_presence(folder, layout, layout.key.format(*position), version)[counted].sum())
        return ChunkCount(present, total - present)

    counts = in_parallel(in_shard, files) if folder.remote else list(map(in_shard, files))
    return ChunkCount(sum(count.present for count in counts), sum(count.absent for count in counts))


def _presence(folder: Folder, layout: ChunkLayout, key: str, version: str) -> Dense:
    """Which chunks a shard holds. A run asks several times, and over a network each look costs a request."""

    def look() -> Dense:
        with storage_faults(folder.location / key, "read"):
            if (shard := folder.open_reading(key, index_place(layout))) is None:
                return np.packbits(np.zeros(layout.chunks_in_file, bool))
            with shard:
                return np.packbits(read_index(layout, shard)[..., 0] != ABSENT)

    may_keep = folder.remote and version not in ("", UNKNOWN_VERSION)
    bits = (
        _present.share((folder.location, key, version, layout.index, layout.chunks_in_file), look)
        if may_keep
        else look()
    )
    return np.unpackbits(bits, count=math.prod(layout.chunks_in_file)).reshape(layout.chunks_in_file)


def chunks_within(layout: ChunkLayout, rows: range, position: Position) -> tuple[slice, ...]:
    """The chunks of one shard that lie in the array and start in `rows`."""
    starts, stops = (rows.start, *[0] * len(layout.shape[1:])), (rows.stop, *layout.shape[1:])
    return tuple(
        slice(divide_up(max(start - at * size, 0), chunk), divide_up(min(stop - at * size, size), chunk))
        for start, stop, at, size, chunk in zip(starts, stops, position, layout.file, layout.chunk, strict=True)
    )


class Unlisted(Exception):
    """A store that can be read but not listed."""


def listed_files(folder: Folder, layout: ChunkLayout, stop: int) -> Iterator[Version]:
    """The files that there are for rows 0:stop, without a look for any that is absent."""
    pieces = list(Formatter().parse(layout.key))
    pattern = re.compile("".join(re.escape(text) + "(0|[1-9][0-9]*)" * (axis is not None) for text, axis, *_ in pieces))
    axes = [int(axis or place) for place, (_, axis, *_) in enumerate(pieces) if axis is not None]
    grid = list(map(divide_up, (stop, *layout.shape[1:]), layout.file))
    with storage_faults(folder.location, "list"):
        for key, version in folder.walk():
            if (key, version) == ("", UNKNOWN_VERSION):
                raise Unlisted
            if found := pattern.fullmatch(key):
                numbers = dict(zip(axes, map(int, found.groups()), strict=True))
                position = tuple(numbers.get(axis, 0) for axis in range(len(grid)))
                if all(at < count for at, count in zip(position, grid, strict=True)):
                    yield position, version
