"""Decoding one chunk into a buffer that the caller reuses, and noticing damage that the codecs let through."""

import json
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numcodecs
import numpy as np
from numcodecs import blosc, lz4, zstd

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.chunks.layout import ABSENT, ChunkLayout, Step, inverse, read_index, without_checksum
from daskjl.storage.faults import Damage
from daskjl.storage.folder import HeldFile

Decode = Callable[[Dense, Dense | None], Any]
"""Takes bytes, and for the last step the buffer that it may fill and return."""

_BLOSC_HEADER = struct.Struct("<4xI4xI")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS  # some writers call the one by the other's name
_PIECE = 1 << 18


class Decoder:
    def __init__(self, layout: ChunkLayout, name: str) -> None:
        self._steps = [(step["id"], _decoder(step, name)) for step in layout.steps]

    def decode(self, encoded: Dense, out: Dense) -> None:
        """Both are flat arrays of bytes."""
        if not len(encoded):
            raise Damage("it is empty")
        for position, (codec, decode) in enumerate(self._steps, 1):
            try:
                result = decode(encoded, out if position == len(self._steps) else None)
            except (Damage, MemoryError):
                raise
            except Exception as error:  # every codec has its own
                raise Damage(f"{codec} cannot decode it ({error})") from error
            if result is out:
                return
            is_array = isinstance(result, np.ndarray)
            encoded = result.ravel("A").view(np.uint8) if is_array else np.frombuffer(result, np.uint8)
        if len(encoded) != len(out):
            raise wrong_size(len(encoded), len(out))
        out[:] = encoded


def wrong_size(found: int, expected: int) -> Damage:
    return Damage(f"it holds {found:,} bytes of values where the metadata calls for {expected:,}")


def decoding_copies(layout: ChunkLayout) -> int:
    """How many more buffers of a chunk's size decoding may hold, beside its input and output."""
    codecs = [step["id"] for step in layout.steps if step["id"] != "crc32c"]
    return 0 if not codecs or (len(codecs) == 1 and layout.steps[-1]["id"] in _DIRECT) else 4


def _zstd(encoded: Dense, out: Dense | None) -> Any:
    # Given a buffer, numcodecs does not say how much of it was filled.
    if out is None or _zstd_content_size(encoded[:18].tobytes()) != len(out):
        return zstd.decompress(encoded)
    zstd.decompress(encoded, out)
    return out


def _zstd_content_size(header: bytes) -> int | None:
    """The decoded size in the first frame's header (RFC 8878). None where the writer left it out."""
    if len(header) < 6 or not header.startswith(_ZSTD_MAGIC):
        return None
    single_segment = header[4] >> 5 & 1
    width = (single_segment, 2, 4, 8)[header[4] >> 6]
    start = 6 - single_segment + (0, 1, 2, 4)[header[4] & 3]
    return int.from_bytes(header[start : start + width], "little") + 256 * (width == 2) if width else None


def _blosc(encoded: Dense, out: Dense | None) -> Any:
    # Blosc trusts its header, and would read past the end of a cut chunk.
    decoded_size, encoded_size = _BLOSC_HEADER.unpack(encoded[: _BLOSC_HEADER.size].tobytes())
    if encoded_size > len(encoded):
        raise Damage(f"it has {len(encoded):,} of the {encoded_size:,} bytes that its Blosc header announces")
    if out is None:
        return blosc.decompress(encoded)
    if decoded_size != len(out):
        raise wrong_size(decoded_size, len(out))
    blosc.decompress(encoded, out)
    return out


def _lz4(encoded: Dense, out: Dense | None) -> Any:
    if out is None:
        return lz4.decompress(encoded)
    if (size := int.from_bytes(encoded[:4].tobytes(), "little")) != len(out):
        raise wrong_size(size, len(out))
    lz4.decompress(encoded, out)
    return out


def _inflate(encoded: Dense, out: Dense | None) -> Any:
    if out is None:
        return b"".join(_inflated_pieces(encoded))
    filled = 0
    for piece in _inflated_pieces(encoded):
        if filled + len(piece) <= len(out):
            out[filled : filled + len(piece)] = np.frombuffer(piece, np.uint8)
        filled += len(piece)
    if filled != len(out):
        raise wrong_size(filled, len(out))
    return out


def _inflated_pieces(encoded: Dense) -> Iterator[bytes]:
    inflater, used = zlib.decompressobj(_ZLIB_OR_GZIP), 0
    while True:
        given = encoded[used : used + _PIECE // 4]
        piece = inflater.decompress(given.data, _PIECE)
        used += len(given) - len(inflater.unused_data if inflater.eof else inflater.unconsumed_tail)
        yield piece
        if inflater.eof:
            if not encoded[used:].any():
                return
            inflater = zlib.decompressobj(_ZLIB_OR_GZIP)  # gzip streams may follow one another
        elif not piece and not len(given):
            raise Damage("its compressed stream ends early")


def _whole_shard(layout: ChunkLayout, decoder: Decoder, encoded: Dense, _: Dense | None) -> Dense:
    """A shard inside a shard, or under a compressor."""
    index = read_index(layout, HeldFile(encoded))
    values = np.full(layout.file, layout.fill, layout.dtype)
    chunk = np.empty([layout.chunk[axis] for axis in layout.order], layout.stored_type)
    for position in np.ndindex(layout.chunks_in_file):
        offset, length = index[position].tolist()
        if offset != ABSENT:
            decoder.decode(encoded[offset : offset + length], chunk.reshape(-1).view(np.uint8))
            into = tuple(slice(at * size, (at + 1) * size) for at, size in zip(position, layout.chunk, strict=True))
            values[into] = chunk.transpose(inverse(layout.order))
    return values


def _through_zarr(array: Any, encoded: Dense, _: Dense | None) -> Any:
    from zarr import Array, AsyncArray
    from zarr.core.buffer import cpu
    from zarr.storage import MemoryStore, StorePath

    store = MemoryStore({array.metadata.encode_chunk_key((0,) * array.ndim): cpu.Buffer.from_bytes(encoded.tobytes())})
    values = Array(AsyncArray(array.metadata, StorePath(store)))[...]
    return np.ascontiguousarray(values, array.dtype.newbyteorder("="))


def _single_chunk_array(metadata: dict[str, Any]) -> Any:
    import zarr
    from zarr.core.buffer import cpu

    for codec in metadata["codecs"]:  # zarr would look for these only when it decodes
        if isinstance(codec, dict) and codec["name"] in ("numcodecs.zfpy", "numcodecs.pcodec"):
            numcodecs.get_codec({"id": codec["name"].removeprefix("numcodecs.")})
    with warnings.catch_warnings(action="ignore"):  # that other programs may not know these codecs
        return zarr.open_array({"zarr.json": cpu.Buffer.from_bytes(json.dumps(metadata).encode())}, mode="r")


_DIRECT: dict[str, Decode] = {"zstd": _zstd, "blosc": _blosc, "lz4": _lz4, "gzip": _inflate, "zlib": _inflate}


def _decoder(step: Step, name: str) -> Decode:
    codec = step["id"]
    if codec in _DIRECT:
        return _DIRECT[codec]
    if codec == "crc32c" and step.get("location") in (None, "end"):
        return lambda encoded, _: without_checksum(encoded)
    if codec == "shard":
        return partial(_whole_shard, step["layout"], Decoder(step["layout"], name))
    if codec == "pickle":
        raise InputError(f"{name} is stored with pickle, which could run code when read. Store it as plain numbers.")
    try:
        if codec == "zarr":
            return partial(_through_zarr, _single_chunk_array(step["metadata"]))
        generic = numcodecs.get_codec(step)
    except Exception as error:
        raise InputError(
            f"{name} needs a codec that is not available here ({type(error).__name__}: {error}). "
            "Install the package that provides it on every host, or store the array with zstd or Blosc."
        ) from error
    return lambda encoded, _: generic.decode(encoded)
