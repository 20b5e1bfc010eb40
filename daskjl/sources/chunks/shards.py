"""The index of a shard, checked against the file that holds it."""

import math

import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.chunks.checksum import without_checksum
from daskjl.sources.chunks.layout import ChunkLayout, inverse
from daskjl.storage.faults import Damage
from daskjl.storage.folder import File

GAP = 2**64 - 1
"""The offset and length of a chunk that a shard leaves out."""


def index_bytes(layout: ChunkLayout) -> int:
    return 0 if layout.index is None else 16 * math.prod(layout.chunks_in_file) + 4 * layout.index.checksum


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
    if not (within | ((offsets == GAP) & (lengths == GAP))).all():
        raise Damage(f"the shard's index lists chunks that its {shard.size:,} bytes do not hold")
    counts = [layout.chunks_in_file[axis] for axis in layout.index.order]
    return entries.reshape(*counts, 2).transpose(*inverse(layout.index.order), len(counts))
