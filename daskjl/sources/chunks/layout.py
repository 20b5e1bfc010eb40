"""How an array's values lie in its files: in chunks, or in shards of chunks with an index."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import google_crc32c
import numpy as np

from daskjl.arrays import Dense
from daskjl.storage.faults import Damage
from daskjl.storage.folder import File, HeldFile
from daskjl.storage.retries import in_parallel

Step = dict[str, Any]
"""One codec, as numcodecs configures it. Two ids are ours: `shard` has a `layout`, and `zarr` has `metadata`."""


Position = tuple[int, ...]
"""The position of a chunk or a shard in its grid."""


ABSENT = 2**64 - 1
"""The offset and length of a chunk that a shard leaves out."""

FETCHED_BYTES = 32 << 20
_MOST_WASTE = 0.02


@dataclass(frozen=True)
class ShardIndex:
    at_start: bool
    checksum: bool
    entry_type: str
    order: tuple[int, ...]
    """The array's axes in the order that the index has them."""


@dataclass(frozen=True)
class ChunkLayout:
    """Has at least two axes: a vector is a single column."""

    shape: tuple[int, ...]

    stored_type: np.dtype[Any]
    """In the byte order of a decoded chunk."""

    chunk: tuple[int, ...]
    """What is decoded at once."""

    file: tuple[int, ...]
    """What one file holds: a chunk or a shard."""

    order: tuple[int, ...]
    """The axes of a decoded chunk, slowest first."""

    key: str
    """A format that makes a file's name from its position."""

    steps: tuple[Step, ...] = ()
    """In the order of decoding."""

    fill: Any = 0
    index: ShardIndex | None = None

    header: int | None = None
    """Bytes before the values, for an array that is one plain file."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored_type.newbyteorder("=")

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk) * self.stored_type.itemsize

    @property
    def chunks_in_file(self) -> tuple[int, ...]:
        return tuple(file // chunk for file, chunk in zip(self.file, self.chunk, strict=True))

    @property
    def files_across(self) -> int:
        """How many files share one row."""
        return math.prod(map(divide_up, self.shape[1:], self.file[1:]))

    @property
    def file_count(self) -> int:
        return divide_up(self.shape[0], self.file[0]) * self.files_across

    @property
    def is_plain(self) -> bool:
        """Whether a decoded chunk is a C-ordered array in native byte order."""
        long_axes = [axis for axis in self.order if self.chunk[axis] > 1]
        return self.stored_type.isnative and long_axes == sorted(long_axes)

    def with_rows_on(self, axis: int) -> "ChunkLayout":
        """The same files as an array that has this axis first, and the others in their order."""
        if axis == 0:
            return self
        axes = (axis, *(other for other in range(len(self.shape)) if other != axis))
        moved_to = inverse(axes)
        shape, chunk, file = (tuple(sizes[old] for old in axes) for sizes in (self.shape, self.chunk, self.file))
        return replace(
            self,
            shape=shape,
            chunk=chunk,
            file=file,
            order=tuple(moved_to[old] for old in self.order),
            key=self.key if self.header is not None else self.key.format(*(f"{{{new}}}" for new in moved_to)),
            index=self.index and replace(self.index, order=tuple(moved_to[old] for old in self.index.order)),
        )


def inverse(order: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(order.index(axis) for axis in range(len(order)))


def divide_up(count: int, step: int) -> int:
    return -(-count // step)


def even_step(length: int, most: int) -> int:
    """The largest step up to `most` that divides the length, if one is not too small."""
    return next((step for step in range(min(most, length), min(most, length) // 2, -1) if length % step == 0), most)


def index_bytes(layout: ChunkLayout) -> int:
    return 0 if layout.index is None else 16 * math.prod(layout.chunks_in_file) + 4 * layout.index.checksum


def index_place(layout: ChunkLayout) -> slice:
    return (
        slice(0, index_bytes(layout)) if layout.index and layout.index.at_start else slice(-index_bytes(layout), None)
    )


def read_index(layout: ChunkLayout, shard: File) -> Dense:
    """The offset and length of each chunk, by its position in the shard."""
    assert layout.index is not None
    size = index_bytes(layout)
    if shard.size < size:
        raise Damage(f"the shard has {shard.size:,} bytes, too few for its index of {size:,}")
    encoded = np.empty(size, np.uint8)
    shard.read_into(0 if layout.index.at_start else shard.size - size, encoded)
    if layout.index.checksum:
        encoded = without_checksum(encoded, "the shard's index")
    entries = encoded.view(layout.index.entry_type)
    offsets, lengths = entries[0::2], entries[1::2]
    first, end = (size, shard.size) if layout.index.at_start else (0, shard.size - size)
    within = (offsets >= first) & (offsets <= end) & (lengths > 0) & (lengths <= end - np.minimum(offsets, end))
    if not (within | ((offsets == ABSENT) & (lengths == ABSENT))).all():
        raise Damage(f"the shard's index lists chunks that its {shard.size:,} bytes do not hold")
    counts = [layout.chunks_in_file[axis] for axis in layout.index.order]
    return entries.reshape(*counts, 2).transpose(*inverse(layout.index.order), len(counts))


def fetched_shape(layout: ChunkLayout) -> tuple[int, ...]:
    """What is fetched of a shard at once: all of it, or whole chunks of about FETCHED_BYTES.

    Writers order the chunks as they like, zarr along a Z curve, so only a large part lies in few stretches.
    """
    down, across, *later = layout.chunks_in_file
    _, chunks_across, *later_chunks = map(divide_up, layout.shape, layout.chunk)
    most = FETCHED_BYTES // layout.chunk_bytes // math.prod(later_chunks)  # a tile is whole in the later axes
    down = even_step(down, max(most // min(across, max(chunks_across, 1)), 1))
    counts = down, across if chunks_across <= most else even_step(across, max(most, 1)), *later
    return tuple(count * size for count, size in zip(counts, layout.chunk, strict=True))


def fetch_together(shard: File, stretches: Sequence[range]) -> list[File]:
    """For each of these sorted stretches of bytes, a file that holds it. Neighbours share a request."""
    spare = _MOST_WASTE * sum(map(len, stretches))
    requests: list[range] = []
    served_by = []
    for stretch in stretches:
        if requests and (waste := max(stretch.start - requests[-1].stop, 0)) <= spare:
            requests[-1], spare = range(requests[-1].start, max(stretch.stop, requests[-1].stop)), spare - waste
        else:
            requests.append(stretch)
        served_by.append(len(requests) - 1)

    def fetch(request: range) -> File:
        content = np.empty(len(request), np.uint8)
        shard.read_into(request.start, content)
        return HeldFile(content, request.start, shard.version)

    held = in_parallel(fetch, requests)
    return [held[request] for request in served_by]


def without_checksum(encoded: Dense, what: str = "it") -> Dense:
    if len(encoded) < 4 or google_crc32c.value(encoded[:-4]) != int.from_bytes(encoded[-4:].tobytes(), "little"):
        raise Damage(f"{what} does not match its crc32c checksum")
    return encoded[:-4]
