"""An array in one plain file: `.npy`, a member of an `.npz`, or the raw file of a memory map."""

import io
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from daskjl.errors import InputError
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.chunks.source import ChunkedSource
from daskjl.sources.chunks.value_rules import type_text
from daskjl.sources.content import combined
from daskjl.sources.limits import flattening_notes, matrix_shape, real_type
from daskjl.sources.source import Source, SourceOptions
from daskjl.storage.archive import ZipFolder
from daskjl.storage.faults import Damage, changed, storage_faults
from daskjl.storage.folder import Folder, ends_early

MAGIC = npy_format.MAGIC_PREFIX
_LONGEST_HEADER = 16_384


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]
    size: int
    """Bytes before the values."""

    def extends(self, other: "Header") -> bool:
        """Whether it has more rows, and the other's still lie where they did."""
        same_rows = (self.shape[1:], *self[1:]) == (other.shape[1:], *other[1:])
        return same_rows and not self.fortran_order and self.shape > other.shape


def read_header(folder: Folder, key: str) -> Header | None:
    """None if the file is absent or is no `.npy` file."""
    with storage_faults(folder.location / key, "read"):
        if (file := folder.open(key)) is None:
            return None
        with file:
            start = io.BytesIO(file.read(0, min(file.size, _LONGEST_HEADER)))
        if not start.getvalue().startswith(MAGIC):
            return None
        try:
            is_first = npy_format.read_magic(start) == (1, 0)
            fields = (npy_format.read_array_header_1_0 if is_first else npy_format.read_array_header_2_0)(start)
        except Exception as error:  # the header is parsed as Python source
            raise Damage(f"its header cannot be read ({error})") from error
        if not all(type(length) is int and length >= 0 for length in fields[0]):
            raise Damage(f"its shape {fields[0]} has a length that is negative or no number")
        return Header(*fields, start.tell())


def open_npy(folder: Folder, file: str, inside: str, options: SourceOptions) -> Source:
    if (header := read_header(folder, file)) is None:
        with storage_faults(folder.location / file, "read"):
            raise Damage("it does not begin as a .npy file does")
    if inside:
        raise InputError(f"{folder.location / file} is a single array, and holds no {inside}. Name the file itself.")
    matrix_shape(str(folder.location / file), header.shape)
    return NpySource(folder, file, header)


class NpySource(ChunkedSource):
    def __init__(self, folder: Folder, key: str, header: Header, *, raw: bool = False) -> None:
        """`raw` says that the file itself does not hold the header."""
        name = str(folder.location / key)
        shape = header.shape if len(header.shape) > 1 else (*header.shape, 1)
        chunk, axes = tuple(max(length, 1) for length in shape), tuple(range(len(shape)))
        layout = ChunkLayout(
            shape=shape,
            stored_type=real_type(name, header.dtype),
            chunk=chunk,
            file=chunk,
            order=axes[::-1] if header.fortran_order else axes,
            key=key.replace("{", "{{").replace("}", "}}"),
            header=header.size,
        )
        super().__init__(name, folder, layout)
        self._key, self._header, self._raw = key, header, raw
        if not isinstance(folder, ZipFolder):
            self.location = folder.location / key
        self.notes = flattening_notes(name, shape)
        self._check_size()

    def identity(self) -> str:
        header = self._header
        described = f"({header.shape}, {header.fortran_order}, {type_text(header.dtype)}, {header.size})"
        return f"{self.name} as {described}" if self._raw else self.name

    def files_digest(self) -> str | None:
        return combined(str(self.rows), self.fingerprints([range(1)])[0].digest)

    def check_unchanged(self) -> None:
        self.has_grown()

    def has_grown(self) -> bool:
        with storage_faults(self._folder.location / self._key, "read"):
            if self._folder.versions([self._key]) == [None]:
                raise changed(self.name, "vanished")
        try:
            self._check_size()
            now = self._header if self._raw else read_header(self._folder, self._key)
        except InputError as error:
            if not isinstance(error.__cause__, Damage):
                raise
            now = None
        if now != self._header and not (now and now.extends(self._header)):
            raise changed(self.name, "changed")
        return now != self._header

    def _check_size(self) -> None:
        with storage_faults(self._folder.location / self._key, "read"):
            if (file := self._folder.open(self._key)) is None:
                raise changed(self.name, "vanished")
            with file:
                if file.size < (needed := self._header.size + self.nbytes):
                    raise ends_early(file.size, needed)
