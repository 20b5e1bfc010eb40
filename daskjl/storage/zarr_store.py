"""A Folder as a read-only store for zarr-python."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any, TypeVar

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from daskjl.storage.faults import storage_faults
from daskjl.storage.folder import Folder

T = TypeVar("T")


class FolderStore(Store):
    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, folder: Folder) -> None:
        super().__init__(read_only=True)
        self.folder = folder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FolderStore) and other.folder.location == self.folder.location

    def __repr__(self) -> str:
        return str(self.folder.location)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await self._in_thread(key, lambda: self._read(key, byte_range))
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> Any:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self._in_thread(key, lambda: self.folder.versions([key])[0] is not None)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key, _ in await self._in_thread(prefix, lambda: [*self.folder.walk()]):
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self.folder / prefix.rstrip("/") if prefix else self.folder
        for name in await self._in_thread(prefix, folder.children):
            yield name

    async def _in_thread(self, key: str, work: Callable[[], T]) -> T:
        with storage_faults(self.folder.location / key, "read"):
            return await asyncio.to_thread(work)

    def _read(self, key: str, wanted: ByteRequest | None) -> bytes | None:
        if (file := self.folder.open(key, whole=wanted is None)) is None:
            return None
        with file:
            if wanted is None:
                return file.read(0, file.size)
            if isinstance(wanted, RangeByteRequest):
                return file.read(wanted.start, wanted.end - wanted.start)
            start = wanted.offset if isinstance(wanted, OffsetByteRequest) else max(file.size - wanted.suffix, 0)
            return file.read(start, max(file.size - start, 0))
