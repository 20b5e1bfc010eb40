"""An open HDF5 file, kept in each process from one read to the next, and the values of its datasets."""

import gc
import math
import threading
import weakref
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from itertools import product, repeat
from operator import add, sub
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.cf_encoding import text_of
from daskjl.sources.chunks.decoding import Decoder
from daskjl.sources.chunks.layout import ChunkLayout, Step, divide_up
from daskjl.sources.files.container import ArrayBytes, Extent, PlainBytes, layout_of
from daskjl.sources.files.stored import HELD_BYTES, LastOpened, LibraryFile, StoredFile
from daskjl.sources.ids import StoredIds
from daskjl.sources.limits import CHUNKS, NAME_BYTES, check_written, is_vast
from daskjl.sources.registry import require
from daskjl.sources.source import ChunkCount
from daskjl.storage.faults import Damage
from daskjl.storage.folder import File

_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates")
_MOST_SOFT_LINKS = 16  # as in HDF5 itself; more are taken for a loop

_SHUFFLE, _DEFLATE = 2, 1
_WORTH_INFLATING = 32 << 10
_PIECE_BYTES = 1 << 20
_MOST_COUNTED_REMOTELY = 512
_CHUNKS_AT_ONCE = 1024  # HDF5 takes some 6 kB for each chunk that one read touches, however small the chunk is


class Handle:
    """h5py reads through our own file: that works on any storage, and takes no lock that a writer would trip over."""

    def __init__(self, file: StoredFile) -> None:
        extra = "netcdf" if file.key.lower().endswith((".nc", ".nc4")) else "hdf5"
        self.h5py, self.location = require("h5py", extra, file.location), file.location
        # No cache of chunks: each is read whole, and once.
        self.root = self.h5py.File(LibraryFile(file, reads_ahead=True).stream(), "r", rdcc_nbytes=0)
        self._nodes: dict[str, Any] = {}
        weakref.finalize(self, self.root.close)  # at exit too, or HDF5 calls into a Python that has ended

    def __getitem__(self, path: str) -> Any:
        if (node := self.get(path)) is None:
            raise Damage(f"it lacks {path}")
        return node

    def get(self, path: str) -> Any:
        """The group or dataset, or None. Never index a group instead: it would follow a link into another file."""
        if path not in self._nodes:
            self._nodes[path] = self._follow(path)
        return self._nodes[path]

    def dataset(self, path: str) -> Any:
        """A dataset whose values are about to be read."""
        settings = (dataset := self[path]).id.get_create_plist()
        if settings.get_layout() == self.h5py.h5d.VIRTUAL or settings.get_external_count():
            raise InputError(
                f"{self.location / path} takes its values from other files, whose loss or change would go unnoticed. "
                "Give those files as the source, or copy the values into one file."
            )
        return dataset

    def is_group(self, path: str) -> bool:
        return isinstance(self.get(path), self.h5py.Group)

    def children(self, path: str) -> dict[str, int | None]:
        """The names in a group, each with the address of its object; None for a soft or external link."""
        group = self[path].id
        links = {text_of(name): group.links.get_info(name) for name in sorted(group)}
        return {name: link.u if link.type == self.h5py.h5l.TYPE_HARD else None for name, link in links.items()}

    def _follow(self, path: str) -> Any:
        """Goes link by link, since HDF5 would look for an external link's target in this very file."""
        node, steps, soft_links = self.root, path.split("/"), 0
        while steps:
            if (step := steps.pop(0)) in ("", "."):
                continue
            if not isinstance(node, self.h5py.Group):
                return None
            links, spellings = node.id.links, (step.encode(errors="surrogateescape"), step.encode("latin-1", "replace"))
            if (name := next(filter(links.exists, spellings), None)) is None:
                return None
            kind = links.get_info(name).type
            if kind == self.h5py.h5l.TYPE_HARD:
                node = node[name]
            elif kind != self.h5py.h5l.TYPE_SOFT:
                other = text_of(links.get_val(name)[0])
                raise InputError(f"{self.location / path} is a link into {other}. Give that file as the source.")
            elif (soft_links := soft_links + 1) > _MOST_SOFT_LINKS:
                return None
            else:
                target = text_of(links.get_val(name))
                node, steps = self.root if target.startswith("/") else node, [*target.split("/"), *steps]
        return node


def attribute(node: Any, name: str) -> Any:
    """Text as `str`, and a single number as a NumPy scalar; None if it is absent or empty."""
    value = node.attrs[name] if name in node.attrs else None  # noqa: SIM401 - a miss in `get` is slow
    if isinstance(value, np.ndarray):
        value = value.reshape(-1)[0] if value.size == 1 else value if value.size else None
    if isinstance(value, str | bytes):
        return text_of(value if isinstance(value, bytes) else value.encode(errors="surrogateescape"))
    return value if isinstance(value, np.ndarray | np.generic) else None


def attributes_of(node: Any) -> dict[str, Any]:
    """The user's own attributes that are text or numbers."""
    found = {}
    for key in node.attrs:
        with suppress(OSError, TypeError):  # of a type that NumPy lacks
            value = None if key in _BOOKKEEPING or isinstance(key, bytes) else attribute(node, key)
            if isinstance(value, str) or (value is not None and value.dtype.kind in "biuf"):
                found[key] = value
    return found


_handle_of = LastOpened(Handle)


@contextmanager
def opened(file: StoredFile) -> Iterator[Handle]:
    """The open file. Faults become our errors. Keep none of h5py's objects after the block has ended."""
    with file.reading(), _NO_COLLECTION if file.folder.remote else nullcontext():
        yield _handle_of(file)


class _NoCollection:
    """h5py holds its lock while it waits for fsspec's thread, where collecting an h5py object would wait for that lock.

    Its manual warns of this deadlock, and advises to pause the garbage collector.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._was_enabled = threading.Lock(), 0, True

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._was_enabled = gc.isenabled()
                gc.disable()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._was_enabled:
                gc.enable()


_NO_COLLECTION = _NoCollection()


def stored_values(
    file: StoredFile, path: str, shape: tuple[int, ...], fill: float | None = None
) -> tuple[ArrayBytes, ChunkLayout]:
    """A netCDF variable's `shape` may be larger than its dataset's. The values beyond the dataset read as `fill`."""
    name = str(file.location / path)
    with opened(file) as handle:
        dataset, h5py = handle.dataset(path), handle.h5py
        dtype, settings = np.dtype(dataset.dtype.str), dataset.id.get_create_plist()
        as_in_numpy = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True)
        size = math.prod(shape) * dtype.itemsize
        if as_in_numpy and settings.get_layout() == h5py.h5d.CONTIGUOUS and dataset.id.get_storage_size() == size > 0:
            return PlainBytes(file, path, Extent(dataset.id.get_offset(), size)), layout_of(shape, dtype)
        filters = [settings.get_filter(position)[0] for position in range(settings.get_nfilters())]
        chunk = dataset.chunks or (1,) * len(shape)
        is_chunked, is_short = dataset.chunks is not None, dataset.shape != shape
        _load_filters(handle, filters, name)
        counts = checked_chunks(name, dataset, file.folder.remote)
        is_filled = settings.get_fill_time() != h5py.h5d.FILL_TIME_NEVER and settings.fill_value_defined()
        beyond = np.array(dataset.fillvalue if fill is None else fill).astype(dtype) if is_short else None
    if is_short:
        counts = ChunkCount(counts.present, math.prod(map(divide_up, shape, chunk)) - counts.present)
        check_written(name, size, counts)
    at_once = _grown(chunk, shape, _CHUNKS_AT_ONCE * math.prod(chunk) if is_chunked else _PIECE_BYTES)
    steps: tuple[Step, ...] = ()
    if (
        as_in_numpy
        and filters in ([_DEFLATE], [_SHUFFLE, _DEFLATE])
        and math.prod(chunk) * dtype.itemsize >= _WORTH_INFLATING
    ):
        steps = ({"id": "zlib"}, {"id": "shuffle", "elementsize": dtype.itemsize})[: len(filters)]
    else:
        chunk = _grown(chunk, shape, _PIECE_BYTES // dtype.itemsize)
    values = _Dataset(file, path, dtype, chunk, filters, steps)
    values.counts, values.is_filled = counts, bool(is_filled)
    values.at_once, values.beyond = at_once, beyond
    values.revision = " cleared" if counts.absent and not is_filled else ""
    return values, layout_of(shape, dtype, chunk)


def checked_chunks(name: str, dataset: Any, is_remote: bool = False) -> ChunkCount:
    """Counts a dataset's chunks, and applies the limits.

    That walks the whole index of chunks. Over a network it is done only if the index is short, or a limit needs it.
    """
    size = math.prod(dataset.shape) * dataset.dtype.itemsize
    if dataset.chunks is None:
        counts = ChunkCount(0, int(size and not dataset.id.get_storage_size()))
    else:
        CHUNKS.check(name, expected := math.prod(map(divide_up, dataset.shape, dataset.chunks)))
        is_skipped = is_remote and expected > _MOST_COUNTED_REMOTELY and not is_vast(size, expected)
        present = expected if is_skipped else dataset.id.get_num_chunks()
        counts = ChunkCount(present, max(expected - present, 0))
    check_written(name, size, counts)
    return counts


def _load_filters(handle: Handle, filters: list[int], name: object) -> None:
    for code in filters:
        if not handle.h5py.h5z.filter_avail(code):
            require("hdf5plugin", None, f"{name}, compressed by the HDF5 filter {code},")
        if not handle.h5py.h5z.filter_avail(code):
            raise InputError(f"{name} needs the HDF5 filter {code}, which is not installed. Write it with gzip.")


def _grown(chunk: tuple[int, ...], shape: tuple[int, ...], values: int) -> tuple[int, ...]:
    """Whole chunks that hold about that many values together, widened before they are made taller."""
    grown = list(chunk)
    for axis in reversed(range(len(shape))):
        grown[axis] *= max(min(values // math.prod(grown), divide_up(shape[axis], chunk[axis])), 1)
    return tuple(grown)


class DecodedChunks(ArrayBytes):
    """Each of its files is a decoded chunk, or a block of small ones."""

    def __init__(self, file: StoredFile, path: str, dtype: np.dtype[Any], chunk: tuple[int, ...]) -> None:
        super().__init__(file, path)
        self.dtype, self.chunk, self.chunk_bytes = dtype, chunk, math.prod(chunk) * dtype.itemsize
        self.working_memory = 4 * self.chunk_bytes + (4 << 20) + HELD_BYTES * file.folder.remote

    @property
    def remote(self) -> bool:
        """Never, since h5py makes one request at a time, and the file under it reads ahead by itself."""
        return False

    @property
    def seeks(self) -> bool:
        return False

    def open(self, key: str, *, whole: bool = False) -> File:
        return _Chunk(self, tuple(int(at) * size for at, size in zip(key.split("."), self.chunk, strict=False)))

    @abstractmethod
    def decode(self, handle: Handle, corner: tuple[int, ...], out: Dense) -> None:
        """Fills `out`, which has the chunk's shape and type, with the values from `corner` on."""


class _Dataset(DecodedChunks):
    is_filled: bool
    """Whether HDF5 gives a fill value for what was never written. Otherwise it leaves the buffer as it was."""

    at_once: tuple[int, ...]
    """The shape of what one call of HDF5 reads."""

    beyond: Dense | None
    """The value of what lies beyond the dataset's extent; None if nothing does."""

    def __init__(
        self,
        file: StoredFile,
        path: str,
        dtype: np.dtype[Any],
        chunk: tuple[int, ...],
        filters: list[int],
        steps: tuple[Step, ...],
    ) -> None:
        super().__init__(file, path, dtype, chunk)
        self._filters = filters
        self._layout = ChunkLayout(chunk, dtype, chunk, chunk, tuple(range(len(chunk))), "", steps)

    def decode(self, handle: Handle, corner: tuple[int, ...], out: Dense) -> None:
        dataset = handle[self.path]
        extent = dataset.shape
        sizes = tuple(max(min(size, end - at), 0) for at, size, end in zip(corner, self.chunk, extent, strict=True))
        if all(sizes) and not (self._layout.steps and self._inflated(dataset, corner, out)):
            _load_filters(handle, self._filters, self.location)
            if not self.is_filled:
                out[...] = np.zeros((), self.dtype)
            self._read(handle, corner, sizes, out)
        for axis, size in enumerate(sizes if self.beyond is not None else ()):
            out.swapaxes(0, axis)[size:] = self.beyond

    def _read(self, handle: Handle, corner: tuple[int, ...], sizes: tuple[int, ...], out: Dense) -> None:
        """Uses h5py's low-level calls, since one of its slices costs more than copying a megabyte."""
        dataset = handle[self.path]
        stored, wanted = dataset.id.get_space(), handle.h5py.h5s.create_simple(self.chunk)
        for offset in product(*map(range, repeat(0), sizes, self.at_once)):
            if sizes:  # a scalar has nothing to select
                counts = tuple(map(min, self.at_once, map(sub, sizes, offset)))
                stored.select_hyperslab(tuple(map(add, corner, offset)), counts)
                wanted.select_hyperslab(offset, counts)
            dataset.id.read(wanted, stored, out)

    def _inflated(self, dataset: Any, corner: tuple[int, ...], out: Dense) -> bool:
        """Inflates a chunk into `out`. False if it is absent, uncompressed or damaged, and so left to h5py."""
        with suppress(OSError, RuntimeError, Damage):
            skipped_filters, encoded = dataset.id.read_direct_chunk(corner)
            if not skipped_filters:
                decoder = Decoder(self._layout, str(self.location))
                decoder.decode(np.frombuffer(encoded, np.uint8), out.reshape(-1).view(np.uint8))
                return True
        return False


class _Chunk(File):
    """Decoded when it is read, which is always whole."""

    def __init__(self, chunks: DecodedChunks, corner: tuple[int, ...]) -> None:
        self._chunks, self._corner = chunks, corner
        self.size, self.version = chunks.chunk_bytes, chunks.file.version

    def read_into(self, offset: int, out: Dense) -> None:
        chunks = self._chunks
        with opened(chunks.file) as handle:
            chunks.decode(handle, self._corner, out.view(chunks.dtype).reshape(chunks.chunk))


class Hdf5Ids(StoredIds):
    """A dataset of names, or one field of a dataset of records."""

    def __init__(self, name: str, file: StoredFile, path: str, field: str | None = None) -> None:
        self.name, self._file, self._path, self._field = name, file, path, field

    def stored(self, start: int, stop: int) -> Dense:
        with opened(self._file) as handle:
            dataset = handle.dataset(self._path)
            values = dataset.fields(self._field) if self._field else dataset
            return np.atleast_1d(values[slice(start, stop) if dataset.ndim else ...])

    def width(self) -> int:
        with opened(self._file) as handle:
            dataset = handle.dataset(self._path)
            dtype = dataset.dtype[self._field] if self._field else dataset.dtype
            return NAME_BYTES.check(self._file.location / self._path, math.prod(dataset.shape[1:]) * dtype.itemsize)

    def version(self, start: int, stop: int) -> str | None:
        return self._file.digest(f"{self._path} {self._field}")
