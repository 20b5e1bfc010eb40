"""A folder for what lets the next verification skip rows. An entry that is not exactly as it was saved is absent.

An entry is a heading in JSON after its length, the bytes of its arrays, and a checksum. Nothing is pickled: a cache may
lie where others can write, and reading it must not run their code.
"""

import dataclasses
import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import google_crc32c
import numpy as np
import scipy.sparse
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from daskjl.arrays import Dense
from daskjl.checks import check_deadline
from daskjl.errors import DaskJLError, warn
from daskjl.storage import files
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import folder_at
from daskjl.storage.location import Location
from daskjl.version import __version__

_OWN_MODULES = ("daskjl.distortion.", "daskjl.operations.verify.")
_ALIGNMENT = 16
_COPIED_BYTES = 2**20


@dataclasses.dataclass(frozen=True)
class Cache:
    folder: Location

    scope: str
    """A digest of all that the entries depend on, apart from the rows."""

    @classmethod
    def for_target(cls, root: Location, target: Location | None, *scope: object) -> "Cache":
        """Targets that share `root` have a folder each."""
        return cls(root / f"daskjl-{digest(str(target))[:12]}", digest(__version__, *scope))

    def of(self, mode: str, *scope: object) -> "Cache":
        return Cache(self.folder / mode, digest(self.scope, *scope))

    def save(self, name: str, value: object) -> bool:
        """Whole or not at all. False if the folder cannot be written."""
        arrays: list[Dense] = []
        heading = json.dumps([self.scope, name, _describe(value, arrays)]).encode()
        heading += b" " * (-(8 + len(heading)) % _ALIGNMENT)
        parts = [np.frombuffer(len(heading).to_bytes(8, "little") + heading, np.uint8), *arrays]
        with _faults_ignored():
            files.write(self.folder / name, *(part.data for part in parts), _checksum(parts))
            return True
        return False

    def load(self, name: str) -> Any:
        """None if it is absent, damaged, or of another scope."""
        with _faults_ignored(AttributeError, ImportError, KeyError, TypeError, ValueError):
            content = _read(self.folder / name)
            if _checksum([body := content[:-4]]) == content[-4:].tobytes():
                start = 8 + int.from_bytes(body[:8].tobytes(), "little")
                *label, described = json.loads(body[8:start].tobytes())
                if label == [self.scope, name]:
                    return _rebuild(described, body[start:])
        return None

    def names(self) -> list[str]:
        with _faults_ignored():
            return files.names(self.folder)
        return []

    def keep_only(self, names: Iterable[str]) -> None:
        if others := sorted(set(self.names()) - set(names)):
            with _faults_ignored():
                files.remove_files(self.folder, others)

    def warn_unwritten(self) -> None:
        warn(
            f"Cannot write the cache at {self.folder}, so the next verification will take longer. "
            "Check its permissions and the free space."
        )


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=str, sort_keys=True).encode()).hexdigest()[:32]


@contextmanager
def _faults_ignored(*others: type[Exception]) -> Iterator[None]:
    faults: tuple[type[Exception], ...] = (DaskJLError, *others)
    try:
        yield
    except faults:
        check_deadline()


def _read(file: Location) -> Dense:
    """Into an array, which the values then lie in: `files.read` would copy hundreds of megabytes."""
    with storage_faults(file, "read"):
        if (found := folder_at(file).open("", whole=True)) is None:
            return np.zeros(0, np.uint8)
        with found:
            found.read_into(0, content := np.empty(found.size, np.uint8))
            return content


def _checksum(parts: Iterable[Dense]) -> bytes:
    total = 0
    for part in parts:
        total = google_crc32c.extend(total, part)
    return total.to_bytes(4, "little")


def _describe(value: Any, arrays: list[Dense]) -> Any:
    """For JSON, in which a list is a kind and its contents. The bytes of arrays are added to `arrays`."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, range):
        return ["range", value.start, value.stop, value.step]
    if isinstance(value, np.ndarray):
        offset = sum(map(len, arrays))
        arrays.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
        arrays.append(np.zeros(-value.nbytes % _ALIGNMENT, np.uint8))
        return ["array", dtype_to_descr(value.dtype), value.shape, offset]
    kind = f"{type(value).__module__}:{type(value).__name__}"
    if isinstance(value, scipy.sparse.csr_array | scipy.sparse.csr_matrix):
        kind, items = "csr", [(value.data, value.indices, value.indptr), value.shape]
    elif isinstance(value, dict):
        kind, items = "dict", list(value.items())
    elif type(value) in (list, tuple):
        kind, items = type(value).__name__, value
    elif not kind.startswith(_OWN_MODULES):
        raise TypeError(f"A cache cannot hold a {kind}.")
    elif isinstance(value, tuple):
        items = list(value)
    else:
        items = [getattr(value, field.name) for field in dataclasses.fields(value)]
    return [kind, *(_describe(item, arrays) for item in items)]


def _rebuild(described: Any, body: Dense) -> Any:
    if not isinstance(described, list):
        return described
    kind, *items = described
    if kind == "array":
        array = np.ndarray(items[1], _plain_dtype(items[0]), body.data, items[2])
        # A small view would keep the whole entry in memory.
        return array.copy() if array.nbytes < _COPIED_BYTES else array
    items = [_rebuild(item, body) for item in items]
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](items)
    module, name = kind.split(":")
    found = getattr(import_module(module), name) if module.startswith(_OWN_MODULES) else None
    if not (isinstance(found, type) and found.__module__ == module):
        raise TypeError(kind)
    if not (dataclasses.is_dataclass(found) or issubclass(found, tuple)):
        raise TypeError(kind)
    return found(*items)


def _plain_dtype(description: Any) -> np.dtype[Any]:
    if (dtype := descr_to_dtype(description)).hasobject:
        raise TypeError(description)
    return dtype


_CONTAINERS: dict[str, Any] = {
    "list": list,
    "tuple": tuple,
    "dict": dict,
    "range": lambda items: range(*items),
    "csr": lambda items: scipy.sparse.csr_array(*items),
}
