"""safetensors: the length of a JSON header, that header, and the tensors' bytes.

Its own library maps whole local files, and has no bfloat16 for NumPy. Here a tensor is a stretch of bytes anywhere.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.cf_encoding import BFLOAT16, CfEncoding
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.files.container import Array, ArrayBytes, Container, Extent, PlainBytes, layout_of
from daskjl.sources.files.stored import LibraryFile, StoredFile
from daskjl.sources.limits import AXES, HEADER_BYTES
from daskjl.sources.registry import require
from daskjl.sources.source import Source, SourceOptions
from daskjl.storage.faults import Damage
from daskjl.storage.folder import Folder, ends_early

_LONGEST_HEADER = 100_000_000  # the format's own limit
_EIGHT_BITS = {
    "F8_E4M3": "float8_e4m3fn",
    "F8_E5M2": "float8_e5m2",
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
}
_STORED_AS = {
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
    "F16": "<f2",
    "F32": "<f4",
    "F64": "<f8",
    "C64": "<c8",
    "BOOL": "?",
    "BF16": "<u2",
    **dict.fromkeys(_EIGHT_BITS, "u1"),
}


def open_safetensors(folder: Folder, file: str, inside: str, options: SourceOptions) -> Source:
    return _Tensors(StoredFile.at(folder, file)).open(inside, options)


class _Tensors(Container):
    def __init__(self, file: StoredFile) -> None:
        super().__init__(file)
        self._arrays: dict[str, Array] = {}
        self._places: dict[str, tuple[str, Extent]] = {}
        with file.reading(), LibraryFile(file, reads_ahead=True) as opened:
            length = int.from_bytes(opened.read(0, 8), "little")
            if length > _LONGEST_HEADER:
                raise Damage("it does not begin as a safetensors file does")
            HEADER_BYTES.check(self.name, min(length, file.size))
            for name, entry in json.loads(opened.read(8, length)).items():
                if name != "__metadata__":
                    self._add(name, entry, 8 + length)

    def _add(self, name: str, entry: Mapping[str, Any], origin: int) -> None:
        kind, shape, (start, stop) = entry["dtype"], tuple(entry["shape"]), entry["data_offsets"]
        AXES.check(f"{self.name}/{name}", len(shape))
        dtype = np.dtype(_STORED_AS.get(kind, "u1"))
        is_whole = all(type(number) is int and 0 <= number < 2**64 for number in (*shape, start, stop))
        if not is_whole or (kind in _STORED_AS and stop - start != math.prod(shape) * dtype.itemsize):
            raise Damage(f"bytes {start} to {stop} cannot hold {name}, which is {kind} of shape {shape}")
        if origin + stop > self.file.size:
            raise ends_early(self.file.size, origin + stop)
        self._arrays[name], self._places[name] = Array(name, shape, dtype), (kind, Extent(origin + start, stop - start))

    def arrays(self) -> Mapping[str, Array]:
        return self._arrays

    def stored(self, array: Array) -> tuple[ArrayBytes, ChunkLayout]:
        kind, extent = self._places[array.path]
        if kind not in _STORED_AS:
            raise InputError(f"{self.name}/{array.path} has the type {kind}, which cannot be read. Save it as BF16.")
        return PlainBytes(self.file, array.path, extent), layout_of(array.shape, array.dtype)

    def encoding(self, array: Array) -> CfEncoding | None:
        kind, _ = self._places[array.path]
        if kind not in _EIGHT_BITS:
            return BFLOAT16 if kind == "BF16" else None
        dtype = getattr(require("ml_dtypes", "safetensors", f"{self.name}/{array.path}"), _EIGHT_BITS[kind])
        table = np.arange(256, dtype=np.uint8).view(dtype).astype(np.float32)
        return _EightBits(array.dtype, table.dtype, (), None, None, False, table=table.tobytes())


@dataclass(frozen=True)
class _EightBits(CfEncoding):
    table: bytes = b""
    """The float32 that each byte stands for."""

    def decode(self, stored: Dense, out: Dense | None = None) -> Dense:
        return np.frombuffer(self.table, np.float32).take(stored, out=out, mode="wrap")

    def note(self, name: str) -> str:
        return f"{name} holds 8-bit floats, which are read as float32."
