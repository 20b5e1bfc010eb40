"""How an array's values lie in its files."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Step = dict[str, Any]
"""One codec, as numcodecs configures it. Two ids are ours: `shard` has a `layout`, and `zarr` has `metadata`."""


Position = tuple[int, ...]
"""Of a chunk or a shard in its grid."""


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
