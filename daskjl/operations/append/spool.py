"""The files that `append` is given: which of them are new, which were taken before, and which must wait."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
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

WRITING_SECONDS = 600
"""A file that is cut short counts as still being written until it has not been touched for this long."""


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
            found.append(SpoolFile(entry, version, f"{entry.location.path.removeprefix(root.path)}/{entry.inside}"))
        return cls(found, folder)

    def against(
        self, target: Location, batches: int, *, relocate: bool = False, doubt_all: bool = False
    ) -> tuple[list[SpoolFile], dict[SpoolFile, Batch]]:
        """The files that are not among the target's batches, and those that are but may have changed.

        With `relocate`, a file is also known by its path below the folder.
        """
        if len(self.files) == 1 and not relocate:
            found = [find_batch(target, batches, self.files[0].name)]
        else:
            ledger = read_batches(target, range(batches))
            by_name, by_path = {each.key: each for each in ledger}, {each.key_in_folder: each for each in ledger}
            found = [
                by_name.get(key_of(file.name)) or (by_path.get(key_of(file.path_in_folder)) if relocate else None)
                for file in self.files
            ]
        taken = {file: batch for file, batch in zip(self.files, found, strict=True) if batch}
        before = Snapshot(files=tuple(ListedFile(file.name, batch.version, 0) for file, batch in taken.items()))
        plan = compare(before, Snapshot(files=tuple(ListedFile(file.name, file.version, 0) for file in self.files)))
        added, replaced = set(plan.added), set(plan.replaced)
        doubted = {file: batch for file, batch in taken.items() if doubt_all or file.name in replaced}
        return [file for file in self.files if file.name in added], doubted


def being_written(new: list[SpoolFile]) -> set[SpoolFile]:
    """The files that have no bytes yet, or change before they have been still for a moment."""
    empty = {file for file in new if file.version.startswith("0:")}
    young = [file for file in new if abs(file.age) < STILL_SECONDS and file not in empty]
    if young:
        comes_true(lambda: all(map(SpoolFile.has_changed, young)), STILL_SECONDS - max(min(f.age for f in young), 0))
    return empty | set(filter(SpoolFile.has_changed, young))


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
