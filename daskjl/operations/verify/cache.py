"""A folder for what lets the next verification skip rows. An entry that is not exactly as it was saved is absent.

An entry is an .npz file with some JSON among its arrays, followed by a checksum. Nothing is pickled: a cache may lie
where others can write, and reading it must not run their code.
"""

import hashlib
import io
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from zipfile import BadZipFile

import google_crc32c
import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import check_deadline
from daskjl.errors import DaskJLError, warn
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.version import __version__

_SUFFIX = ".npz"


class Entry(NamedTuple):
    facts: dict[str, Any]
    """Whatever JSON can hold."""

    arrays: dict[str, Dense]


@dataclass(frozen=True)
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

    def save(self, name: str, entry: Entry) -> bool:
        """Whole or not at all. False if the folder cannot be written."""
        heading, file = json.dumps([self.scope, name, entry.facts]).encode(), io.BytesIO()
        np.savez(file, heading=np.frombuffer(heading, np.uint8), allow_pickle=False, **entry.arrays)
        with _storage_faults_ignored():
            files.write(self.folder / (name + _SUFFIX), file.getbuffer(), _checksum(file.getbuffer()))
            return True
        return False

    def load(self, name: str) -> Entry | None:
        """None if it is absent, damaged, or of another scope."""
        content = None
        with _storage_faults_ignored():
            content = files.read(self.folder / (name + _SUFFIX))
        if not content or len(content) <= 4 or _checksum(memoryview(content)[:-4]) != content[-4:]:
            return None
        with suppress(ValueError, KeyError, BadZipFile), np.load(io.BytesIO(content), allow_pickle=False) as stored:
            *label, facts = json.loads(stored["heading"].tobytes())
            if label == [self.scope, name]:
                return Entry(facts, {key: stored[key] for key in stored if key != "heading"})
        return None

    def names(self) -> list[str]:
        return [name.removesuffix(_SUFFIX) for name in self._files() if name.endswith(_SUFFIX)]

    def keep_only(self, names: Iterable[str]) -> None:
        if others := sorted(set(self._files()) - {name + _SUFFIX for name in names}):
            with _storage_faults_ignored():
                files.remove_files(self.folder, others)

    def warn_unwritten(self) -> None:
        warn(
            f"Cannot write the cache at {self.folder}, so the next verification will take longer. "
            "Check its permissions and the free space."
        )

    def _files(self) -> list[str]:
        with _storage_faults_ignored():
            return files.names(self.folder)
        return []


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=str, sort_keys=True).encode()).hexdigest()[:32]


@contextmanager
def _storage_faults_ignored() -> Iterator[None]:
    try:
        yield
    except DaskJLError:
        check_deadline()


def _checksum(content: memoryview) -> bytes:
    return int(google_crc32c.value(np.frombuffer(content, np.uint8))).to_bytes(4, "little")
