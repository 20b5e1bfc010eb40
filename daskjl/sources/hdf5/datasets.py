"""The values of an HDF5 dataset.

h5py runs one call at a time in a process. So it only finds contiguous values and deflated chunks, which are then read
or inflated outside it, on all threads at once. Everything else it decodes itself.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.chunks.decoding import Decoder
from daskjl.sources.chunks.layout import ChunkLayout, Step, divide_up
from daskjl.sources.extras import require
from daskjl.sources.files.array import ArrayBytes, Extent, PlainBytes, layout_of
from daskjl.sources.files.stored import HELD_BYTES, StoredFile
from daskjl.sources.hdf5.handles import Handle, opened
from daskjl.sources.source import ChunkCount
from daskjl.storage.faults import Damage
from daskjl.storage.folder import File

_SHUFFLE, _DEFLATE = 2, 1
_WORTH_INFLATING = 32 << 10
_PIECE_BYTES = 1 << 20
_MOST_COUNTED_REMOTELY = 512


def stored_values(file: StoredFile, path: str) -> tuple[ArrayBytes, ChunkLayout]:
    with opened(file) as handle:
        dataset, h5py = handle[path], handle.h5py
        shape, dtype, settings = dataset.shape, np.dtype(dataset.dtype.str), dataset.id.get_create_plist()
        if settings.get_layout() == h5py.h5d.VIRTUAL or settings.get_external_count():
            raise InputError(
                f"{file.location / path} takes its values from other files, whose loss or change would go unnoticed. "
                "Give those files as the source, or copy the values into one file."
            )
        as_in_numpy = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True)
        size = math.prod(shape) * dtype.itemsize
        if as_in_numpy and settings.get_layout() == h5py.h5d.CONTIGUOUS and dataset.id.get_storage_size() == size > 0:
            return PlainBytes(file, path, Extent(dataset.id.get_offset(), size)), layout_of(shape, dtype)
        filters = [settings.get_filter(position)[0] for position in range(settings.get_nfilters())]
        chunk = dataset.chunks or (1,) * len(shape)
        _load_filters(handle, filters, file.location / path)
        counts = _count_chunks(dataset, file.folder.remote)
    steps: tuple[Step, ...] = ()
    if (
        as_in_numpy
        and filters in ([_DEFLATE], [_SHUFFLE, _DEFLATE])
        and math.prod(chunk) * dtype.itemsize >= _WORTH_INFLATING
    ):
        steps = ({"id": "zlib"}, {"id": "shuffle", "elementsize": dtype.itemsize})[: len(filters)]
    else:
        chunk = _grown(chunk, shape, _PIECE_BYTES // dtype.itemsize)
    values = _Chunks(file, path, dtype, chunk, filters, steps)
    values.counts = counts
    return values, layout_of(shape, dtype, chunk)


def _count_chunks(dataset: Any, is_remote: bool) -> ChunkCount:
    """Walks the whole index of chunks, which over a network is worth it only if that is short."""
    if dataset.chunks is None:
        return ChunkCount(0, int(dataset.size and not dataset.id.get_storage_size()))
    expected = math.prod(map(divide_up, dataset.shape, dataset.chunks))
    present = expected if is_remote and expected > _MOST_COUNTED_REMOTELY else dataset.id.get_num_chunks()
    return ChunkCount(present, max(expected - present, 0))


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


class _Chunks(ArrayBytes):
    """Each of its files is a decoded chunk, or a block of small ones."""

    def __init__(
        self,
        file: StoredFile,
        path: str,
        dtype: np.dtype[Any],
        chunk: tuple[int, ...],
        filters: list[int],
        steps: tuple[Step, ...],
    ) -> None:
        super().__init__(file, path)
        self._dtype, self._chunk, self._filters = dtype, chunk, filters
        self._layout = ChunkLayout(chunk, dtype, chunk, chunk, tuple(range(len(chunk))), "", steps)
        self.chunk_bytes = self._layout.chunk_bytes
        self.working_memory = 4 * self.chunk_bytes + (4 << 20) + HELD_BYTES * file.folder.remote

    @property
    def remote(self) -> bool:
        """Requests could not overlap, and the file under h5py reads ahead by itself."""
        return False

    @property
    def seeks(self) -> bool:
        return False

    def open(self, key: str, *, whole: bool = False) -> File:
        return _Chunk(self, tuple(int(at) * size for at, size in zip(key.split("."), self._chunk, strict=False)))

    def decode(self, corner: tuple[int, ...], out: Dense) -> None:
        with opened(self.file) as handle:
            dataset = handle[self.path]
            if self._layout.steps and self._inflated(dataset, corner, out):
                return
            _load_filters(handle, self._filters, self.location)
            # Through h5py's low level, since its slices cost more than copying a megabyte.
            stored, wanted = dataset.id.get_space(), handle.h5py.h5s.create_simple(self._chunk)
            sizes = tuple(min(size, end - at) for at, size, end in zip(corner, self._chunk, stored.shape, strict=True))
            stored.select_hyperslab(corner, sizes)
            wanted.select_hyperslab((0,) * len(sizes), sizes)
            dataset.id.read(wanted, stored, out.view(self._dtype).reshape(self._chunk))

    def _inflated(self, dataset: Any, corner: tuple[int, ...], out: Dense) -> bool:
        """False for a chunk that is absent, stored as it is, or damaged: h5py knows which."""
        with suppress(OSError, RuntimeError, Damage):
            skipped_filters, encoded = dataset.id.read_direct_chunk(corner)
            if not skipped_filters:
                Decoder(self._layout, str(self.location)).decode(np.frombuffer(encoded, np.uint8), out)
                return True
        return False


class _Chunk(File):
    """Decoded when it is read, which is always whole."""

    def __init__(self, chunks: _Chunks, corner: tuple[int, ...]) -> None:
        self._chunks, self._corner = chunks, corner
        self.size, self.version = chunks.chunk_bytes, chunks.file.version

    def read_into(self, offset: int, out: Dense) -> None:
        self._chunks.decode(self._corner, out)
