"""Opening a list, a folder or a pattern of files. Every file's header is read, and compared with the first's."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import PurePosixPath
from typing import Any

from daskjl.checks import check_deadline
from daskjl.errors import DaskJLError, InputError
from daskjl.sources import registry
from daskjl.sources.content import comes_true
from daskjl.sources.files.joined import (
    Gathered,
    JoinedSource,
    Listed,
    listing_digest,
)
from daskjl.sources.files.listing import (
    Entry,
    Listing,
    holder_of,
    listing_of,
    listing_of_list,
    natural_order,
    version_at,
)
from daskjl.sources.files.stored import Prefetched
from daskjl.sources.limits import NoRows, SeveralMatrices
from daskjl.sources.opening import open_file, open_path
from daskjl.sources.source import ListedFile, Source, SourceOptions
from daskjl.storage.archive import ZipFolder
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import folder_at
from daskjl.storage.folder import Folder
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel

STILL_SECONDS = 0.5
"""An unreadable last file that changes within this time is being written."""

_AT_ONCE = 128
_HEADER_BYTES = 1 << 16


def open_folder(folder: Folder, options: SourceOptions) -> Source | None:
    """Joins the files in a folder, or those that match a pattern. None if there are none."""
    if isinstance(folder, ZipFolder) or folder.location.is_web:
        return None
    list_again = partial(listing_of, folder.location)
    listing = list_again()
    try:
        return _joined(str(folder.location), listing, list_again, options) if listing.entries else None
    except SeveralMatrices as error:
        raise _choice_in_all(error, listing, None if folder.location == listing.root else folder.location) from None
    except InputError as error:
        if len({re.sub(r"\d+", "", entry.location.name) for entry in listing.entries}) == 2:  # as vectors-1 and ids-1
            error.args = (f"{error} To take only some of the files in {listing.root}, give a pattern.",)
        raise


def open_list(places: Sequence[Any], options: SourceOptions) -> Source | None:
    """`open_source` has made Locations of paths. A shell's `parts/*` brings markers along."""
    if not places or not all(isinstance(place, Location) for place in places):
        return None
    listing = listing_of_list(places)
    kept = [entry.location for entry in listing.entries]
    name = f"{kept[0]}{f' and {len(kept) - 1:,} more' * (len(kept) > 1)}"
    try:
        source = _joined(name, listing, partial(Listing, listing.entries), options)
    except SeveralMatrices as error:
        raise _choice_in_all(error, listing) from None
    paths = tuple(map(str, kept))
    if sorted(paths) == list(paths) != sorted(paths, key=natural_order):
        source = source.noted("The list is in a shell's order, with 10 before 2. A folder or a quoted pattern is not.")
    return source.described(files=paths)


def _joined(name: str, listing: Listing, list_again: Callable[[], Listing], options: SourceOptions) -> JoinedSource:
    _refuse_mixed_formats(name, listing)
    versions, options = listing.versions(), replace(options, is_part=True)
    is_remote = not all(entry.location.is_local for entry in listing.entries)
    gathered, taken, notes = Gathered(), list[ListedFile](), list(listing.notes)

    def take(entry: Entry, version: str | None, part: Source | None) -> None:
        if part is not None:
            gathered.add(part)
        taken.append(ListedFile(str(entry.location), version, 0 if part is None else part.rows))

    waiting = zip(listing.entries[:-1], versions, strict=False)
    while batch := list(islice(waiting, _AT_ONCE)):
        check_deadline()
        for opened in (in_parallel if is_remote else map)(lambda at: (*at, _open_part(at[0], at[1], options)), batch):
            take(*opened)
    last, version = listing.entries[-1], versions[-1]
    try:
        take(last, version, _open_part(last, version, options))
    except DaskJLError:
        if gathered.first is None or version is None or not _is_being_written(last.location, version):
            raise
        notes.append(f"{last.location} is still being written, and is left for the next run.")
    if gathered.first is None:
        raise NoRows(f"{name} is empty: none of its {len(versions):,} files has a row. Check that they were written.")
    listed = Listed(taken, listing_digest(listing, versions, len(taken)), list_again)
    source = JoinedSource(name, listing.root, gathered, listed, is_remote)
    if others := listing.passed_over:
        notes.append(f"Passed over, as in no known format: {', '.join(others[:3])}{' and more' * (len(others) > 3)}.")
    if (count := source.description.file_count) > 1:
        notes.insert(
            0, f"Joining the rows of {count:,} files, from {gathered.first.name} to {source.parts[count - 1].name}."
        )
    return source.noted(*notes)


def _choice_in_all(error: SeveralMatrices, listing: Listing, pattern: Location | None = None) -> InputError:
    """The error of one file, with a pattern that makes the same choice in all. `pattern` is the one that was given."""
    entry = next((entry for entry in listing.entries if error.example.startswith(f"{entry.location}/")), None)
    if entry is None or not (pattern or (suffix := PurePosixPath(entry.location.name).suffix)):
        return error
    if pattern is None:
        root = listing.root or holder_of(entry.location)
        is_flat = listing.root is None or all(holder_of(each.location) == root for each in listing.entries)
        pattern = root / f"{'' if is_flat else '**/'}*{suffix}"
    inside = error.example.removeprefix(f"{entry.location / entry.inside}/")
    return InputError(f"{error.cause}. Name one in all the files by a pattern, as in '{pattern}/{inside}'.")


def _refuse_mixed_formats(name: str, listing: Listing) -> None:
    kinds = {registry.kind_by_name(entry.location.name): entry.location for entry in reversed(listing.entries)}
    if len(found := [place for kind, place in kinds.items() if kind]) > 1:
        pattern = holder_of(found[-1]) / f"*.{found[-1].name.rpartition('.')[2]}"
        raise InputError(
            f"{name} has files of several kinds, such as {found[-1]} and {found[-2]}. "
            f"Choose one kind, as by the pattern {pattern}."
        )


def _is_being_written(file: Location, version: str) -> bool:
    """Only a local file is waited for, since an object in a store appears whole or not at all."""
    return comes_true(lambda: version_at(file) != version, STILL_SECONDS if file.is_local else 0)


def _has_no_bytes(version: str | None) -> bool:
    return version is not None and version.startswith("0:")


def _open_part(entry: Entry, version: str | None, options: SourceOptions) -> Source | None:
    """Opens one of the files. None if it has no rows."""
    place, kind = entry.location, registry.kind_by_name(entry.location.name)
    if _has_no_bytes(version):
        return None
    has_footer = kind is not None and kind.has_footer
    try:
        if version is None or place.name.lower().endswith((".npz", ".zip")) or (place.is_local and kind is None):
            return open_path(place / entry.inside, options)
        folder = folder_at(holder_of(place))
        if folder.remote:  # one request for each file
            with storage_faults(place, "read"):
                folder = Prefetched(
                    folder, place.name, slice(-_HEADER_BYTES, None) if has_footer else slice(0, _HEADER_BYTES)
                )
        if kind and has_footer:
            return registry.opener(kind.opener)(folder, place.name, entry.inside, options)  # type: ignore[no-any-return]
        return open_file(folder, place.name, entry.inside, options)
    except NoRows:
        return None
