"""The index of a shard, checked against the file that holds it, and fetching its chunks over a network."""

import math
from collections.abc import Sequence

import google_crc32c
import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.chunks.layout import ChunkLayout, divide_up, even_step, inverse
from daskjl.storage.faults import Damage
from daskjl.storage.folder import File, HeldFile
from daskjl.storage.retries import in_parallel

ABSENT = 2**64 - 1
"""The offset and length of a chunk that a shard leaves out."""

FETCHED_BYTES = 32 << 20
_MOST_WASTE = 0.02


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
