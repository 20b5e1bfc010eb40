"""Open HDF5 files, kept in each process from one read to the next."""

import gc
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.extras import require
from daskjl.sources.files.stored import LastOpened, LibraryFile, StoredFile
from daskjl.sources.netcdf.conventions import text_of
from daskjl.storage.faults import Damage

_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates")
_MOST_SOFT_LINKS = 16  # as in HDF5 itself; more are taken for a loop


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
        """Link by link. HDF5 would open an external link's file through our stream, which is that of this file."""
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
    """The user's own that are text or numbers."""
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
