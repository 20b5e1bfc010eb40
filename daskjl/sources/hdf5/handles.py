"""Open HDF5 files, kept in each process from one read to the next."""

import gc
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from daskjl.sources.extras import require
from daskjl.sources.files.stored import LastOpened, LibraryFile, StoredFile


class Handle:
    """h5py reads through our own file: that works on any storage, and takes no lock that a writer would trip over."""

    def __init__(self, file: StoredFile) -> None:
        extra = "netcdf" if file.key.lower().endswith((".nc", ".nc4")) else "hdf5"
        self.h5py = require("h5py", extra, file.location)
        # No cache of chunks: each is read whole, and once.
        self.root = self.h5py.File(LibraryFile(file, reads_ahead=True).stream(), "r", rdcc_nbytes=0)
        self._nodes: dict[str, Any] = {}
        weakref.finalize(self, self.root.close)  # at exit too, or HDF5 calls into a Python that has ended

    def __getitem__(self, path: str) -> Any:
        if path not in self._nodes:
            self._nodes[path] = self.root[path]
        return self._nodes[path]


_handle_of = LastOpened(Handle)


@contextmanager
def opened(file: StoredFile) -> Iterator[Handle]:
    """Faults become our errors. Keep none of h5py's objects beyond it."""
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
