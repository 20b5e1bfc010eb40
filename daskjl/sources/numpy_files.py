"""NumPy's files: `.npy`, the raw file of a memory map, and `.npz`.

An `.npz` holds dense arrays from `numpy.savez`, or a sparse matrix from `scipy.sparse.save_npz`.
"""

import io
import math
import mmap
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from daskjl.errors import InputError
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.chunks.source import ChunkedSource
from daskjl.sources.chunks.versions import type_text
from daskjl.sources.content import combined
from daskjl.sources.limits import SeveralMatrices, few, flattening_notes, matrix_shape, real_type
from daskjl.sources.origins import origin_of
from daskjl.sources.source import Source, SourceOptions
from daskjl.storage.archive import ZipFolder
from daskjl.storage.faults import Damage, changed, storage_faults
from daskjl.storage.finding import folder_at
from daskjl.storage.folder import Folder, ends_early
from daskjl.storage.location import Location

MAGIC = npy_format.MAGIC_PREFIX
_LONGEST_HEADER = 16_384

_MAPS = Path("/proc/self/maps")
_COMPARED_AT_ONCE = 1 << 24
_RAW_IDENTITY = re.compile(r"(.+) as \(\(([\d, ]+)\), (True|False), dtype\('([<>]?\w+)'\), (\d+)\)", re.DOTALL)

_COMPRESSED = ("indptr", "indices", "data")
_MOST_ROWS_LOADED = 2**26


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
        self.description = replace(self.description, notes=flattening_notes(name, shape))
        self._check_size()

    def identity(self) -> str:
        header = self._header
        described = f"({header.shape}, {header.fortran_order}, {type_text(header.dtype)}, {header.size})"
        return f"{self.name} as {described}" if self._raw else self.name

    def files_digest(self) -> str | None:
        return combined(str(self.rows), self.fingerprints([range(1)])[0].digest)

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


def open_memmap(array: Any, options: SourceOptions) -> Source | None:
    """None for a view, a private copy, or a file that is gone or replaced."""
    origin = origin_of(array)
    if origin is None or not isinstance(array.base, mmap.mmap) or array.mode == "c" or array.dtype.kind == "V":
        return None
    matrix_shape(str(origin), array.shape)
    if array.mode != "r":
        array.flush()
    if not _still_maps(array, origin.path):
        return None
    return _open(Path(origin.path), Header(array.shape, not array.flags.c_contiguous, array.dtype, array.offset))


def reopen_raw(identity: str) -> Source | None:
    """The source that has this identity, if it is that of a raw file."""
    parsed = _parsed(identity)
    return _open(*parsed) if parsed and parsed[0].is_file() else None


def _open(path: Path, header: Header) -> Source:
    folder = folder_at(Location.parse(path.parent))
    is_raw = read_header(folder, path.name) != header
    return (_RawSource if is_raw else NpySource)(folder, path.name, header, raw=is_raw)


class _RawSource(NpySource):
    def is_known_as(self, identity: str) -> bool:
        """A map of more rows, or of fewer, is the same source, as an array that was resized is."""
        own, other = _parsed(self.identity()), _parsed(identity)
        return own == other or bool(
            own and other and own[0] == other[0] and (own[1].extends(other[1]) or other[1].extends(own[1]))
        )


def _parsed(identity: str) -> tuple[Path, Header] | None:
    if (parts := _RAW_IDENTITY.fullmatch(identity)) is None:
        return None
    shape = tuple(int(length) for length in parts[2].split(","))
    return Path(parts[1]), Header(shape, parts[3] == "True", np.dtype(parts[4]), int(parts[5]))


def _still_maps(array: Any, path: str) -> bool:
    """NumPy remembers only the name. Linux tells which file is mapped; elsewhere the bytes are compared."""
    with suppress(OSError, ValueError):
        again = np.memmap(path, np.uint8, "r", array.offset, array.nbytes)
        if _MAPS.exists():
            return _mapped_file(array) == _mapped_file(again)
        held = array.ravel("K").view(np.uint8)
        pieces = (slice(start, start + _COMPARED_AT_ONCE) for start in range(0, len(held), _COMPARED_AT_ONCE))
        return all(np.array_equal(held[piece], again[piece]) for piece in pieces)
    return False


def _mapped_file(array: Any) -> list[bytes]:
    """Its device and inode."""
    for line in _MAPS.read_bytes().splitlines():
        start, end = (int(address, 16) for address in line.split()[0].split(b"-"))
        if start <= array.ctypes.data < end:
            return line.split()[3:5]
    raise ValueError


def open_npz(folder: Folder, options: SourceOptions) -> Source | None:
    names = folder.children() if isinstance(folder, ZipFolder) else []
    if not (members := [name.removesuffix(".npy") for name in names if name.endswith(".npy")]):
        return None
    if {"shape", "data"} <= set(members) and ("format" in members or "indptr" in members):
        return _open_sparse(folder, members)
    headers = {name: header for name in members if (header := read_header(folder, f"{name}.npy"))}
    matrices = [name for name, header in headers.items() if len(header.shape) >= 2]
    if len(matrices) != 1:
        listed = few(f"{name} {header.shape}" for name, header in headers.items())
        cause = f"{folder.location} holds {len(matrices)} arrays with two or more dimensions: it has {listed}"
        raise SeveralMatrices.such_as(f"{folder.location}/{(matrices or ['NAME'])[0]}", cause)
    return open_npy(folder, f"{matrices[0]}.npy", "", options)


def _open_sparse(folder: Folder, members: list[str]) -> Source:
    from daskjl.sources.sparse.by_rows import CsrSource
    from daskjl.sources.sparse.scanned import CooSource, CscSource

    name = str(folder.location)
    if "format" not in members:
        raise InputError(f"{name} does not say whether it is CSR or CSC. Save it with scipy.sparse.save_npz.")
    form, shape = _load(folder, "format").tolist(), _load(folder, "shape").reshape(-1).tolist()
    form = form.decode(errors="replace") if isinstance(form, bytes) else form
    if not all(isinstance(length, int) for length in shape):
        raise InputError(f"{name} is damaged: {shape} is no shape. Save it again.")
    if form in ("csr", "csc") and len(shape) == 2:
        vectors = [_vector(folder, member) for member in _COMPRESSED]
        return (CsrSource if form == "csr" else CscSource)(name, folder.on_disk, shape, vectors)
    if form == "coo" and "row" in members and len(shape) == 2:
        return CooSource(name, folder.on_disk, shape, [_vector(folder, member) for member in ("col", "row", "data")])
    matrix_shape(name, shape)
    return _load_whole(folder, form, tuple(shape))


def _load_whole(folder: Folder, form: str, shape: tuple[int, ...]) -> Source:
    """The rare formats, which SciPy converts in this process."""
    import scipy.sparse

    from daskjl.sources.sparse.by_rows import open_scipy

    name = str(folder.location)
    needed = {"bsr": _COMPRESSED[::-1], "dia": ("data", "offsets"), "coo": ("data", "coords")}.get(form)
    if needed is None:
        raise InputError(f"{name} holds a sparse matrix in the unknown format {form!r}. Save it as CSR.")
    if shape[0] > _MOST_ROWS_LOADED:
        raise InputError(
            f"{name} has {shape[0]:,} rows, past the limit of {_MOST_ROWS_LOADED:,} for a matrix in {form.upper()} "
            "format, which is loaded whole. Save it as CSR."
        )
    parts = tuple(_load(folder, member) for member in needed)
    try:
        matrix = getattr(scipy.sparse, f"{form}_array")(parts, shape=shape)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"The sparse matrix {name} is invalid ({error}). Save it again.") from error
    note = f"{name} is in {form.upper()} format and was loaded whole. Saved as CSR, it is read in bands."
    return open_scipy(matrix, name, [folder.on_disk]).noted(note)


def _vector(folder: Folder, member: str) -> Source:
    header = read_header(folder, f"{member}.npy")
    if header is None or len(header.shape) != 1:
        raise _lacks(folder, member)
    return NpySource(folder, f"{member}.npy", header)


def _load(folder: Folder, member: str) -> Any:
    header = read_header(folder, f"{member}.npy")
    content = header and folder.read(f"{member}.npy")
    # NumPy would first set aside all the memory that the header asks for.
    if not header or not content or len(content) < math.prod(header.shape) * max(header.dtype.itemsize, 1):
        raise _lacks(folder, member)
    try:
        return np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise _lacks(folder, member) from error


def _lacks(folder: Folder, member: str) -> InputError:
    return InputError(f"The sparse matrix {folder.location} lacks a readable {member!r}. Save it again.")
