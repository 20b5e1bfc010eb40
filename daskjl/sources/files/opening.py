"""Opening a list, a folder or a pattern of files. Every file's header is read, and compared with the first's."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from daskjl.checks import check_deadline
from daskjl.errors import DaskJLError, InputError
from daskjl.sources import registry
from daskjl.sources.content import comes_true
from daskjl.sources.files.joined import PER_PACK, JoinedIds, JoinedSource, Parts, listing_digest, packed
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
from daskjl.sources.limits import NoRows, matrix_shape
from daskjl.sources.opening import open_file, open_path
from daskjl.sources.schema import Schema
from daskjl.sources.source import ListedFile, Source, SourceOptions
from daskjl.sources.strips import usual_chunk_rows
from daskjl.sources.views import matched
from daskjl.storage.archive import ZipFolder
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import folder_at
from daskjl.storage.folder import Folder
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel

STILL_SECONDS = 0.5
"""An unreadable last file that changes within this time is being written."""

_CURE = "Files that are joined must be alike: mend that one, or leave it out."
_AT_ONCE = 128
_HEADER_BYTES = 1 << 16


def open_folder(folder: Folder, options: SourceOptions) -> Source | None:
    """Or a pattern."""
    if isinstance(folder, ZipFolder) or folder.location.is_web:
        return None
    list_again = partial(listing_of, folder.location)
    listing = list_again()
    try:
        return _joined(str(folder.location), listing, list_again, options) if listing.entries else None
    except InputError as error:
        if len({re.sub(r"\d+", "", entry.location.name) for entry in listing.entries}) == 2:  # as vectors-1 and ids-1
            error.args = (f"{error} To take only some of the files in {listing.root}, give a pattern.",)
        raise


def open_list(places: Sequence[Any], options: SourceOptions) -> Source | None:
    """`open_source` has made Locations of paths. A shell's `parts/*` brings markers along."""
    if not places or not all(isinstance(place, Location) for place in places):
        from daskjl.sources.objects.arrays import open_objects

        return open_objects(places, options)
    listing = listing_of_list(places)
    kept = [entry.location for entry in listing.entries]
    name = f"{kept[0]}{f' and {len(kept) - 1:,} more' * (len(kept) > 1)}"
    source = _joined(name, listing, partial(Listing, listing.entries), options)
    source.files = tuple(map(str, kept))
    if sorted(source.files) == list(source.files) != sorted(source.files, key=natural_order):
        source.notes += ("The list is in a shell's order, with 10 before 2. A folder or a quoted pattern is not.",)
    return source


def _joined(name: str, listing: Listing, list_again: Callable[[], Listing], options: SourceOptions) -> JoinedSource:
    _refuse_mixed_formats(name, listing)
    versions, headers, options = listing.versions(), _Headers(), replace(options, is_part=True)
    source = JoinedSource()
    source.is_remote = not all(entry.location.is_local for entry in listing.entries)
    waiting = zip(listing.entries[:-1], versions, strict=False)
    while batch := list(islice(waiting, _AT_ONCE)):
        check_deadline()
        for part in (in_parallel if source.is_remote else map)(lambda at: _open_part(at[0], at[1], options), batch):
            headers.add(part)
    notes = []
    try:
        headers.add(_open_part(last := listing.entries[-1], versions[-1], options))
    except DaskJLError:
        if headers.first is None or versions[-1] is None or not _is_being_written(last.location, versions[-1]):
            raise
        notes.append(f"{last.location} is still being written, and is left for the next run.")
    taken = zip(listing.entries, versions, headers.rows, strict=False)
    source.listed = [ListedFile(str(entry.location), version, rows) for entry, version, rows in taken]
    if headers.first is None:
        raise NoRows(f"{name} is empty: none of its {len(versions):,} files has a row. Check that they were written.")
    source.name, source.list_again = name, list_again
    source.listed_digest = listing_digest(listing, versions, len(source.listed))
    source.location = listing.root or headers.first.location
    headers.describe(source)
    if listing.passed_over:
        count = len(listing.passed_over)
        notes.append(
            f"Passed over, as in no known format: {', '.join(listing.passed_over[:3])}{' and more' * (count > 3)}."
        )
    ends = f"from {headers.first.name} to {source.parts[source.file_count - 1].name}"
    order = [f"Joining the rows of {source.file_count:,} files, {ends}."] * (source.file_count > 1)
    source.notes = (*order, *listing.notes, *notes, *headers.first.notes)
    return source


def _refuse_mixed_formats(name: str, listing: Listing) -> None:
    kinds = {registry.kind_by_name(entry.location.name): entry.location for entry in reversed(listing.entries)}
    if len(found := [place for kind, place in kinds.items() if kind]) > 1:
        pattern = holder_of(found[-1]) / f"*.{found[-1].name.rpartition('.')[2]}"
        raise InputError(
            f"{name} has files of several kinds, such as {found[-1]} and {found[-2]}. "
            f"Choose one kind, as by the pattern {pattern}."
        )


def _is_being_written(file: Location, version: str) -> bool:
    """An object appears whole or not at all."""
    return comes_true(lambda: version_at(file) != version, STILL_SECONDS if file.is_local else 0)


def _has_no_bytes(version: str | None) -> bool:
    return version is not None and version.startswith("0:")


def _open_part(entry: Entry, version: str | None, options: SourceOptions) -> Source | None:
    """None if it has no rows."""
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


class _Headers:
    """What the joined source needs to know of its parts, gathered without holding them."""

    def __init__(self) -> None:
        self.first: Source | None = None
        self.rows: list[int] = []
        self._masks_default_fill, self._schema_owner = False, ""
        self._schema: Schema | None = None
        self._packs: list[bytes] = []
        self._unpacked: list[Source] = []
        self._sizes: list[tuple[int, ...]] = []
        self._types: dict[np.dtype[Any], int] = {}
        self._id_types: set[np.dtype[Any] | None] = set()

    def add(self, part: Source | None) -> None:
        if part is None:
            self.rows.append(0)
            return
        if self.first is None:
            self.first = part
        else:
            part = self._alike(part, self.first)
        if part.schema is not None and part.schema is not self._schema:
            self._schema, self._schema_owner = part.schema, part.name
        self.rows.append(part.rows)
        self._masks_default_fill |= part.masks_default_fill
        self._types.setdefault(part.dtype, len(self._sizes))
        self._id_types.add(None if part.ids is None else part.ids.dtype())
        strip, memory = part.strip_rows(part.rows), part.tile_memory(part.rows)
        self._sizes.append((part.rows, part.nbytes, part.nonzeros or 0, part.chunk_rows, strip, memory))
        self._unpacked.append(part)
        if len(self._unpacked) == PER_PACK:
            self._packs.append(packed(self._unpacked))
            self._unpacked.clear()

    def describe(self, source: JoinedSource) -> None:
        first = self.first
        assert first is not None
        rows, nbytes, nonzeros, chunk_rows, strips, memory = np.array(self._sizes, np.int64).T
        source.rows, source.columns = matrix_shape(source.name, (rows.sum(), first.columns))
        source.parts = Parts(np.cumsum([0, *rows.tolist()]), [*self._packs, packed(self._unpacked)])
        source.offsets, source.file_count = np.cumsum([0, *nbytes.tolist()]), len(rows)
        source.dtype, source.nonzeros = np.result_type(*self._types), int(nonzeros.sum()) if first.sparse else None
        source.chunk_rows, source.chunk_columns = usual_chunk_rows(chunk_rows), first.chunk_columns
        source.row_dimension, source.row_shape, source.column = first.row_dimension, first.row_shape, first.column
        source.schema, source.beside, source.caution = self._schema, first.beside, first.caution
        source.attributes = first.attributes if len(rows) == 1 else {}
        source.masks_default_fill = self._masks_default_fill
        source.tallest_strip = int(strips.max())
        demanding = {0, int(memory.argmax()), int(rows.argmax()), *self._types.values()}
        source.demanding_numbers = sorted(demanding)
        source.demanding = [source.parts[number] for number in source.demanding_numbers]
        if first.ids is not None and len(types := [kind for kind in self._id_types if kind is not None]) == len(
            self._id_types
        ):
            common = _common_type(types, source.parts)
            source.ids = JoinedIds(first.ids.name, source.parts, common, source.is_remote)

    def _alike(self, part: Source, first: Source) -> Source:
        """`part` with its columns in the order of the earlier files'. Refuses one that cannot be joined to them."""
        variables = [schema and schema.variable for schema in (part.schema, self._schema)]
        if part.sparse != first.sparse:
            fault = f"is {'sparse' if part.sparse else 'dense'}, unlike {first.name}"
        elif part.columns != first.columns:
            fault = f"has {part.columns:,} columns, but {first.name} has {first.columns:,}"
        elif all(variables) and variables[0] != variables[1]:
            fault = f"has other columns than {first.name}: it holds {variables[0]}, not {variables[1]}"
        else:
            part = matched(part, self._schema, self._schema_owner, _CURE)
            if part.row_shape == first.row_shape or min(len(part.row_shape or ()), len(first.row_shape or ())) <= 1:
                return part
            fault = f"has rows of shape {part.row_shape}, but those of {first.name} are {first.row_shape}"
        raise InputError(f"{part.name} {fault}. {_CURE}")


def _common_type(types: Sequence[np.dtype[Any]], parts: Parts) -> np.dtype[Any]:
    """Text, unless one type holds all the names."""
    if len(types) > 1 and all(kind.kind == "M" for kind in types):
        # The finest unit may not reach every date: nanoseconds end in 2262.
        times = [part.ids.read(0, part.rows) for part, *_ in parts.stretches(0, parts.edges[-1]) if part.ids]
        for kind in sorted(types, key=lambda kind: sum(np.result_type(kind, other) != kind for other in types)):
            if all(np.array_equal(some.astype(kind).astype(some.dtype), some, equal_nan=True) for some in times):
                return kind
        return np.dtype(object)
    are_short_numbers = all(kind.kind == "f" or (kind.kind in "iu" and kind.itemsize < 8) for kind in types)
    return np.result_type(*types) if len({kind.kind for kind in types}) == 1 or are_short_numbers else np.dtype(object)
