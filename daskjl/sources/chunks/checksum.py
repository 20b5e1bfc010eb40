"""The crc32c that ends a chunk or a shard's index."""

import google_crc32c

from daskjl.arrays import Dense
from daskjl.storage.faults import Damage


def without_checksum(encoded: Dense, what: str = "it") -> Dense:
    if len(encoded) < 4 or google_crc32c.value(encoded[:-4]) != int.from_bytes(encoded[-4:].tobytes(), "little"):
        raise Damage(f"{what} does not match its crc32c checksum")
    return encoded[:-4]
