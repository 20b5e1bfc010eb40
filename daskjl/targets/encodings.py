"""How a band's values become the bytes of its chunk: not compressed, and followed by four bytes of checksum."""

import struct
import zlib
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import google_crc32c

from daskjl.arrays import Dense

CHECKSUM_BYTES = 4


class Encoding(ABC):
    compressor: ClassVar[dict[str, Any]]
    """What Zarr's version 2 calls it."""

    @classmethod
    @abstractmethod
    def encode(cls, values: Dense) -> tuple[memoryview, bytes]:
        """From a flat array of bytes to the chunk's body, which may be a view of them, and its checksum."""

    @classmethod
    @abstractmethod
    def body_bytes(cls, value_bytes: int) -> int: ...

    @staticmethod
    @abstractmethod
    def is_sound(chunk: bytes) -> bool: ...

    @staticmethod
    @abstractmethod
    def decode(chunk: bytes) -> bytes:
        """The values of a sound chunk."""


class Crc32c(Encoding):
    """Part of Zarr's version 3. In version 2, where release 1 used it too, only zarr-python 3 knows it."""

    compressor: ClassVar[dict[str, Any]] = {"id": "crc32c"}

    @classmethod
    def encode(cls, values: Dense) -> tuple[memoryview, bytes]:
        return values.data, struct.pack("<I", google_crc32c.value(values))

    @classmethod
    def body_bytes(cls, value_bytes: int) -> int:
        return value_bytes

    @staticmethod
    def is_sound(chunk: bytes) -> bool:
        return struct.pack("<I", google_crc32c.value(chunk[:-CHECKSUM_BYTES])) == chunk[-CHECKSUM_BYTES:]

    @staticmethod
    def decode(chunk: bytes) -> bytes:
        return chunk[:-CHECKSUM_BYTES]


class StoredZlib(Encoding):
    """A zlib stream of stored blocks (RFC 1950 and 1951), whose Adler-32 every reader of version 2 checks.

    The blocks are cut here because zlib's builds cut them differently, and a chunk must be the same on every worker.
    """

    compressor: ClassVar[dict[str, Any]] = {"id": "zlib", "level": 0}
    _HEADER = b"\x78\x01"
    _BLOCK_HEADER = struct.Struct("<?HH")
    _BLOCK = 0xFFFF

    @classmethod
    def encode(cls, values: Dense) -> tuple[memoryview, bytes]:
        parts: list[bytes | memoryview] = [cls._HEADER]
        for start in range(0, len(values), cls._BLOCK):
            block = values.data[start : start + cls._BLOCK]
            parts += cls._BLOCK_HEADER.pack(start + len(block) == len(values), len(block), len(block) ^ 0xFFFF), block
        return memoryview(b"".join(parts)), struct.pack(">I", zlib.adler32(values.data))

    @classmethod
    def body_bytes(cls, value_bytes: int) -> int:
        return len(cls._HEADER) + -(-value_bytes // cls._BLOCK) * cls._BLOCK_HEADER.size + value_bytes

    @staticmethod
    def is_sound(chunk: bytes) -> bool:
        try:
            return bool(zlib.decompress(chunk, bufsize=len(chunk)))
        except zlib.error:
            return False

    @staticmethod
    def decode(chunk: bytes) -> bytes:
        return zlib.decompress(chunk, bufsize=len(chunk))
