"""From whatever the user names to a Source, through the formats in the registry."""

import os
from collections.abc import Mapping
from itertools import islice
from typing import Any

from daskjl.errors import InputError
from daskjl.sources import registry
from daskjl.sources.limits import refuse_unwritten
from daskjl.sources.numpy_files import reopen_raw
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.zarr.opening import choice_among, matrices_below
from daskjl.spelling import option
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import Found, find, find_unmarked
from daskjl.storage.folder import File, Folder
from daskjl.storage.location import Location

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LACKS = {"column": "no columns with names", "ids": "no names for its rows", "row_dimension": "no named dimensions"}


def open_source(
    source: Any,
    storage_options: Mapping[str, Any] | None = None,
    *,
    column: str | None = None,
    ids: str | None = None,
    row_dimension: str | None = None,
    recorded_rows: str | None = None,
    role: str = "source",
) -> Source:
    """Reads metadata only. A Source passes through. `role` is what to call one that does not exist.

    `recorded_rows` is for the source of an existing target, as SourceOptions explains.
    """
    if isinstance(source, Source):
        return source
    options = SourceOptions(column, ids, row_dimension, recorded_rows=recorded_rows)
    if isinstance(source, str | os.PathLike):
        source = Location.parse(source, storage_options)
    elif isinstance(source, list | tuple) and all(isinstance(path, str | os.PathLike) for path in source):
        source = [Location.parse(path, storage_options) for path in source]
    opened = open_path(source, options, role) if isinstance(source, Location) else open_object(source, options)
    refuse_unwritten(opened)
    for name, value in options.given().items():
        if getattr(opened.description, name) is None:
            raise InputError(f"{opened.name} has {_LACKS[name]}, so {option(name, value)} cannot apply. Leave it out.")
    return opened.described(options=options.given())


def open_path(location: Location, options: SourceOptions, role: str = "source") -> Source:
    if source := _open_found(found := find(location), options):
        return source
    if (unmarked := find_unmarked(location)) and (source := _open_found(unmarked, options)):
        return source
    if source := reopen_raw(str(location)):
        return source
    raise _nothing_there(location, found.folder, role)


def _open_found(found: Found, options: SourceOptions) -> Source | None:
    if found.file is not None:
        return open_file(found.folder, found.file, found.inside, options)
    return next(filter(None, (registry.opener(name)(found.folder, options) for name in registry.FOLDERS)), None)


def open_object(value: Any, options: SourceOptions) -> Source:
    for module, classes, name in registry.OBJECTS:
        if registry.is_instance(value, module, *classes) and (source := registry.opener(name)(value, options)):
            return source  # type: ignore[no-any-return]
    raise InputError(f"A source cannot be a {type(value).__name__}. Give a path, an array, a data frame or an AnnData.")


def open_file(folder: Folder, file: str, inside: str, options: SourceOptions) -> Source:
    kinds = []
    with storage_faults(folder.location / file, "read"):
        if opened := folder.open(file):
            with opened:
                kinds = _kinds_of(opened)
    for kind in kinds or [kind for kind in registry.FILES if file.lower().endswith(kind.suffixes)]:
        return registry.opener(kind.opener)(folder, file, inside, options)  # type: ignore[no-any-return]
    raise InputError(
        f"{folder.location / file} is damaged, or is in none of the formats that can be read: Zarr, zipped Zarr, "
        f"{', '.join(kind.label for kind in registry.FILES)}. Convert it to one of these."
    )


def _kinds_of(file: File) -> list[registry.FileFormat]:
    """By its content. HDF5 may begin after a user block, whose size is a power of two from 512 up."""
    if kinds := registry.kinds_by_content(file.read(0, min(file.size, 16))):
        return kinds
    starts = (2**power for power in range(9, (file.size - 8).bit_length()))
    return [registry.HDF5] if any(file.read(start, 8) == _HDF5_SIGNATURE for start in starts) else []


def _nothing_there(location: Location, folder: Folder, role: str) -> InputError:
    with storage_faults(location, "list"):
        names = folder.children()
    if not names and not (location.is_local and os.path.isdir(location.path)):  # noqa: PTH112 - never raises
        unmatched = ", and matches no file" * (role == "source" and not set("*?[").isdisjoint(location.path))
        return InputError(f"The {role} {location} does not exist{unmatched}. Check the path.")
    start = f"{location} is a folder, but no Zarr array or group: it has no zarr.json, .zarray or .zgroup."
    start += " Nor does it hold files in a format that can be read." * (role == "source")
    inside = list(islice(matrices_below(folder, depth=1), 5)) if len(names) <= 100 else []
    return choice_among(folder, inside, f"{start} It holds") if inside else InputError(f"{start} Check the path.")
