"""The files that `append` is given: which of them are new, which were taken before, and which must wait."""

import os
import signal
import sys
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from daskjl.errors import InputError
from daskjl.operations.changes import Snapshot, compare
from daskjl.sources.content import combined, comes_true
from daskjl.sources.files.listing import Entry, Listing, holder_of, listing_of, listing_of_list
from daskjl.sources.files.opening import STILL_SECONDS
from daskjl.sources.source import ListedFile
from daskjl.storage import files
from daskjl.storage.archive import ZipFolder
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import find, folder_at
from daskjl.storage.location import Location
from daskjl.storage.nodes import read_node
from daskjl.targets.ledger import Batch, find_batch, key_of, read_batches
from daskjl.targets.record import Record

WRITING_SECONDS = 600
"""A file that looks unfinished counts as still being written until it has not been touched for this long."""

# Up to here, looking each file up by its name is quicker than reading a long list of batches.
_FEW_FILES = 16


class SpoolFile(NamedTuple):
    """A file or a Zarr store."""

    entry: Entry
    version: str
    path_in_folder: str

    @property
    def place(self) -> Location:
        return self.entry.location / self.entry.inside if self.entry.inside else self.entry.location

    @property
    def name(self) -> str:
        return str(self.place)

    @property
    def age(self) -> float:
        """Seconds since it was last written. An object in a store appears whole or not at all, and counts as old."""
        written = self.version.split(":")[1] if self.place.is_local and self.version else ""
        return time.time() - int(written) / 1e9 if written.isdecimal() else float("inf")

    @property
    def size(self) -> str:
        return self.version.partition(":")[0]

    def as_file_of(self, batch: Batch, *, is_same: bool) -> Batch:
        """The batch with this file's path. If the file has the same rows, its version too, so it is not read again."""
        key = key_of(self.name)
        later_key = batch.later_key if key == batch.key else key
        return batch._replace(later_key=later_key, version=self.version if is_same else batch.version)

    def has_changed(self) -> bool:
        return _versions(Listing([self.entry])) != [self.version]


@dataclass(frozen=True)
class Spool:
    files: list[SpoolFile]

    folder: Location | None
    """The folder or pattern that was given; None if the files were named one by one."""

    @classmethod
    def of(cls, given: object, storage_options: Mapping[str, Any] | None) -> "Spool | None":
        """None unless `given` is a path or a list of paths."""
        paths: Any = given if isinstance(given, list | tuple) else [given]
        if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
            return None
        places, folder = [Location.parse(path, storage_options) for path in paths], None
        if paths is not given and (entry := _single_entry(places[0])) is None:
            folder, listing = places[0], listing_of(places[0])
            if folder.is_local and not files.exists(listing.root or folder):
                raise InputError(f"The source {folder} does not exist, and matches no file. Check the path.")
        elif paths is not given:
            listing = Listing([entry or Entry(places[0])])
        else:
            kept = dict.fromkeys(entry.location for entry in listing_of_list(places).entries)
            listing = Listing([_single_entry(place) or Entry(place) for place in kept])
        found = []
        for entry, version in zip(listing.entries, _versions(listing), strict=True):
            root = listing.root or holder_of(entry.location)
            if version or folder is None:  # Otherwise it has expired since the folder was listed.
                path = f"{entry.location.path.removeprefix(root.path)}/{entry.inside}"
                found.append(SpoolFile(entry, version, path))
        return cls(found, folder)

    def against(self, target: Location, record: Record | None, *, relocate: bool = False) -> "Sorted":
        """With `relocate`, a file is also known by its path below the folder."""
        count, last_folder = (record.batches or 0, record.source.get("folder")) if record else (0, None)
        is_elsewhere = self.folder is not None and last_folder != str(self.folder)
        by_path = defaultdict[str | None, list[Batch]](list)
        if len(self.files) <= _FEW_FILES and not (relocate or is_elsewhere):
            found = {file: find_batch(target, count, file.name) for file in self.files}
        else:
            ledger = read_batches(target, range(count))
            by_name = {key: batch for batch in ledger for key in (batch.later_key, batch.key)}
            found = {file: by_name.get(key_of(file.name)) for file in self.files}
            for batch in ledger if relocate or is_elsewhere else ():
                by_path[batch.key_in_folder].append(batch)
        namesakes = {file: by_path[key_of(file.path_in_folder)] for file, batch in found.items() if batch is None}
        if relocate:
            found |= {file: batches[-1] for file, batches in namesakes.items() if batches}
        taken = {file: batch for file, batch in found.items() if batch}
        before = Snapshot(files=tuple(ListedFile(file.name, batch.version, 0) for file, batch in taken.items()))
        plan = compare(before, Snapshot(files=tuple(ListedFile(file.name, file.version, 0) for file in self.files)))
        return Sorted({file: namesakes[file] for file in self.files if file not in taken}, taken, plan.replaced)


class Sorted(NamedTuple):
    """A spool's files, by what the target's list of batches says of them."""

    new: dict[SpoolFile, list[Batch]]
    """Each with the batches that had the same path below another folder, which it may be a copy of."""

    taken: dict[SpoolFile, Batch]

    touched: tuple[str, ...]
    """The names of those that were taken, and have another version now."""


def being_written(new: list[SpoolFile]) -> set[SpoolFile]:
    """The files that have no bytes yet, are open for writing, or change before they have been still for a moment."""
    begun = {file for file in new if file.size == "0" or (file.age < WRITING_SECONDS and _has_writer(file.place))}
    young = [file for file in new if abs(file.age) < STILL_SECONDS and file not in begun]
    if young:
        comes_true(lambda: all(map(SpoolFile.has_changed, young)), STILL_SECONDS - max(min(f.age for f in young), 0))
    return begun | set(filter(SpoolFile.has_changed, young))


def _has_writer(file: Location) -> bool:
    """A file that is made at its full size and filled later looks finished. Linux tells this to the file's owner."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        with Path(file.path).open("rb") as opened:
            # A writer that comes just now is announced by a signal, and the usual one would end this process.
            fcntl.fcntl(opened, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(opened, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _single_entry(place: Location) -> Entry | None:
    """None if the place is a folder of files, a pattern, or absent."""
    found = find(place)
    if found.file is not None or isinstance(found.folder, ZipFolder):
        file = found.folder.on_disk if isinstance(found.folder, ZipFolder) else found.folder.location / str(found.file)
        return Entry(file, place.path[len(file.path) + 1 :])
    with storage_faults(place, "read"):
        is_one = place.is_web or read_node(found.folder) is not None or files.is_file(place)
    return Entry(place) if is_one else None


def _versions(listing: Listing) -> list[str]:
    """Empty for what does not exist."""
    found = zip(listing.entries, listing.versions(), strict=True)
    return [version or _store_version(entry.location / entry.inside) for entry, version in found]


def _store_version(store: Location) -> str:
    """In the form of a file's: the size of all its files, the latest time among them, and a digest."""
    if store.is_web or not files.exists(store):
        return ""
    with storage_faults(store, "list"):
        listed = list(folder_at(store).walk())
    sizes, times = ([version.split(":")[at] for _, version in listed] for at in (0, -1))
    size, latest = sum(map(int, filter(str.isdecimal, sizes))), max(times, key=lambda at: (len(at), at), default="")
    return f"{size}:{latest}:{combined(repr(listed))}"
