"""An array inside a larger file. Its bytes are dressed as a folder of chunks, so that it is read as Zarr's are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.cf_encoding import CfEncoding
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.chunks.seeking import SPAN_BYTES
from daskjl.sources.chunks.source import ChunkedSource
from daskjl.sources.content import by_content
from daskjl.sources.files.stored import StoredFile
from daskjl.sources.source import ChunkCount, Fingerprint
from daskjl.storage.folder import File, Folder
from daskjl.storage.location import Location


class ArrayBytes(Folder):
    """A subclass says in `open` where a chunk's bytes come from."""

    counts = ChunkCount(0, 0)
    """Of the format's own chunks. One that was never written reads as the fill value."""

    has_gaps = False
    """Whether some values are known never to have been written."""

    revision = ""
    """Part of the fingerprint. It is set where an earlier release read other values from the same bytes."""

    working_memory = 0
    """Bytes that it needs beside the chunk that it fills."""

    def __init__(self, file: StoredFile, path: str) -> None:
        self.file, self.path, self.location = file, path, file.location / path

    @property
    def on_disk(self) -> Location:
        return self.file.on_disk

    def __truediv__(self, name: str) -> Folder:
        return self.file.folder / f"{self.file.key}/{self.path}/{name}"

    def versions(self, keys: Sequence[str], prefixes: Sequence[str] = ()) -> list[str | None]:
        return self.file.folder.versions([self.file.key]) * len(keys)

    def walk(self) -> Iterator[tuple[str, str]]:
        return iter(())

    def children(self, limit: int | None = None) -> list[str]:
        return []


@dataclass(frozen=True)
class Extent:
    """Where uncompressed values lie: `count` records of `size` bytes, one every `stride`."""

    offset: int
    size: int
    stride: int = 0
    count: int = 1

    @property
    def end(self) -> int:
        return self.offset + (self.count - 1) * self.stride + self.size if self.count else 0


class PlainBytes(ArrayBytes):
    def __init__(self, file: StoredFile, path: str, extent: Extent) -> None:
        super().__init__(file, path)
        self._extent = extent
        self.working_memory = SPAN_BYTES * (extent.count > 1)

    def open(self, key: str, *, whole: bool = False) -> File:
        return _Records(self.file.open_to_read(), self._extent, widest_gap=1 << 20 if self.remote else 16 << 10)


class _Records(File):
    """The records of an extent, without what lies between them."""

    def __init__(self, file: File, extent: Extent, widest_gap: int) -> None:
        self._file, self._extent = file, extent
        self.size, self.version = extent.size * extent.count, file.version
        self._at_once = SPAN_BYTES // extent.stride if 0 < extent.stride - extent.size <= widest_gap else 1

    def read_into(self, offset: int, out: Dense) -> None:
        size, stride = self._extent.size, self._extent.stride
        while len(out):
            record, within = divmod(offset, size)
            start = self._extent.offset + record * stride + within
            if not within and (count := min(len(out) // size, self._at_once)) > 1:
                span, done = np.empty((count, stride), np.uint8), count * size
                self._file.read_into(start, span.reshape(-1)[: span.size - stride + size])
                out[:done].reshape(count, size)[...] = span[:, :size]
            else:
                done = min(size - within, len(out))
                self._file.read_into(start, out[:done])
            offset, out = offset + done, out[done:]

    def close(self) -> None:
        self._file.close()


def layout_of(shape: tuple[int, ...], dtype: np.dtype[Any], chunk: tuple[int, ...] | None = None) -> ChunkLayout:
    """Without `chunk`, of values that lie in one piece."""
    padding = (1,) * (2 - len(shape))
    shape, axes = shape + padding, tuple(range(len(shape + padding)))
    if chunk is None:
        whole = tuple(max(length, 1) for length in shape)
        return ChunkLayout(shape, dtype, whole, whole, axes, key="", header=0)
    return ChunkLayout(shape, dtype, chunk + padding, chunk + padding, axes, key=".".join(["{}"] * len(shape)))


class ArrayInFile(ChunkedSource):
    def __init__(self, values: ArrayBytes, layout: ChunkLayout, cf: CfEncoding | None = None) -> None:
        super().__init__(str(values.location), values, layout, cf)
        self._values = values

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        return super().tile_memory(rows, min_rows) + self._values.working_memory

    def fingerprints(self, bands: Sequence[range], *, checksum: bool = False) -> list[Fingerprint]:
        """Every band depends on the whole file."""
        digest = self.files_digest()
        found = [Fingerprint(digest, self._values.counts.absent if 0 in band else 0) for band in bands]
        return by_content(self, bands, found) if checksum else found

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        yield self._values.counts

    def files_digest(self) -> str | None:
        return self._values.file.digest(f"{self._values.path} {self._meaning}{self._values.revision}")

    def check_unchanged(self) -> None:
        self._values.file.check_unchanged()
