"""netCDF 3: the classic, 64-bit offset and 64-bit data formats.

The header is parsed here, as the NetCDF User Guide's "File Format Specification" lays it out: the netCDF library
cannot read from an object store or from two threads, and SciPy's reader lacks the 64-bit data format.
"""

import io
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.cf_encoding import text_of
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.files.container import Array, ArrayBytes, Container, Extent, PlainBytes, layout_of
from daskjl.sources.files.stored import LibraryFile, StoredFile
from daskjl.sources.limits import AXES, HEADER_BYTES
from daskjl.sources.source import Source, SourceOptions
from daskjl.storage.faults import Damage
from daskjl.storage.folder import Folder, ends_early

_TYPES = dict(enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"), 1))
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_MOST_ENTRIES = 2**18


def open_classic(folder: Folder, file: str, inside: str, options: SourceOptions) -> Source:
    return _ClassicFile(StoredFile.at(folder, file)).open(inside, options)


class _ClassicFile(Container):
    def __init__(self, file: StoredFile) -> None:
        super().__init__(file)
        with file.reading(), LibraryFile(file, reads_ahead=True) as opened:
            header = _Header(self.name, io.BufferedReader(opened.stream()), file.size)
            self._arrays, self._extents = header.variables()
            # The netCDF library would make up zeros for what is missing.
            if (end := max((extent.end for extent in self._extents.values()), default=0)) > file.size:
                raise ends_early(file.size, end)
        if header.is_streamed:
            raise InputError(f"{self.name} does not say how many records it has. Copy it with nccopy.")

    def arrays(self) -> Mapping[str, Array]:
        return self._arrays

    def stored(self, array: Array) -> tuple[ArrayBytes, ChunkLayout]:
        return PlainBytes(self.file, array.path, self._extents[array.path]), layout_of(array.shape, array.dtype)


class _Header:
    def __init__(self, file_name: str, stream: io.BufferedIOBase, size: int) -> None:
        self._file_name, self._stream, self._size = file_name, stream, size
        self._position = self._entries = 0
        magic = self._bytes(4)
        if magic not in (b"CDF\1", b"CDF\2", b"CDF\5"):
            raise Damage("it does not begin as a netCDF file does")
        self._count_bytes, self._offset_bytes = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[magic[3]]
        records = self._number()
        self.is_streamed = records == 256**self._count_bytes - 1
        self._records = 0 if self.is_streamed else records

    def variables(self) -> tuple[dict[str, Array], dict[str, Extent]]:
        dimensions = [(self._name(), self._number()) for _ in self._list(_DIMENSIONS)]
        self._attributes()
        arrays, extents, in_records = {}, {}, []
        for _ in self._list(_VARIABLES):
            name = self._name()
            AXES.check(f"{self._file_name}/{name}", axes := self._number())
            own = [dimensions[self._number()] for _ in self._counted(axes)]
            if not all(length for _, length in own[1:]):
                raise Damage(f"the unlimited dimension of {name} is not its first")
            attributes, dtype = self._attributes(), self._type()
            self._number()  # its size, which overflows for large variables
            shape = tuple(length or self._records for _, length in own)
            arrays[name] = Array(
                name, shape, dtype, tuple(dimension for dimension, _ in own), attributes, is_netcdf=True
            )
            size = math.prod(length or 1 for _, length in own) * dtype.itemsize
            extents[name] = Extent(self._number(self._offset_bytes), size)
            in_records += [name] if own and not own[0][1] else []
        stride = sum(extents[name].size + -extents[name].size % 4 for name in in_records)
        for name in in_records:
            extent = extents[name]
            # The records of a lone variable are not padded.
            alone = replace(extent, size=extent.size * self._records, count=min(self._records, 1))
            extents[name] = alone if len(in_records) == 1 else replace(extent, stride=stride, count=self._records)
        return arrays, extents

    def _attributes(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for _ in self._list(_ATTRIBUTES):
            name, dtype = self._name(), self._type()
            content = self._bytes(self._number() * dtype.itemsize)
            if dtype.kind == "S":
                found[name] = text_of(content.rstrip(b"\0"))
            elif content:
                found[name] = np.frombuffer(content, dtype).squeeze()[()]
        return found

    def _list(self, tag: int) -> range:
        found, length = self._number(4), self._number()
        if found != tag and (found or length):
            raise Damage("its header is out of order")
        return self._counted(length)

    def _counted(self, entries: int) -> range:
        self._entries += entries
        if self._entries > _MOST_ENTRIES:
            raise InputError(
                f"The header of {self._file_name} lists more dimensions, variables, axes and attributes than the limit "
                f"of {_MOST_ENTRIES:,}. If the file is sound, save the matrix in a file of its own."
            )
        return range(entries)

    def _type(self) -> np.dtype[Any]:
        if (code := self._number(4)) not in _TYPES:
            raise Damage(f"its header has the unknown type {code}")
        return np.dtype(_TYPES[code])

    def _name(self) -> str:
        return text_of(self._bytes(self._number()))

    def _number(self, width: int = 0) -> int:
        return int.from_bytes(self._bytes(width or self._count_bytes))

    def _bytes(self, count: int) -> bytes:
        padded = count + -count % 4
        self._position += padded
        if self._position > self._size:
            raise ends_early(self._size, self._position)
        HEADER_BYTES.check(self._file_name, self._position)
        return self._stream.read(padded)[:count]
