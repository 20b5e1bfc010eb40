"""What a target records of its source, and how that source is found and read again."""

import json
import posixpath
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from daskjl.errors import InputError
from daskjl.operations.absent_chunks import count_chunks
from daskjl.operations.changes import Snapshot
from daskjl.operations.preprocessed import unprocessed
from daskjl.operations.scan import open_rows
from daskjl.sources import registry
from daskjl.sources.schema import Schema
from daskjl.sources.source import ListedFile, Source, SourceOptions
from daskjl.sources.views import matched
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.targets.attached import attached_text, text_digest
from daskjl.targets.record import Record
from daskjl.variables import digest, sealed, unsealed

_DEEPEST_JOB_FOLDER = 3


def describe(source: Source, target: Location) -> dict[str, Any]:
    """The record's `source`."""
    source = unprocessed(source)
    described = {
        "identity": source.identity(),
        "name": source.name,
        "stored": source.location is not None,
        "shape": [source.rows, source.columns],
        "dtype": source.dtype.name,
        "stamp": source.stamp(),
    }
    optional = {
        **_way_of_reading(source),
        "files": list(source.description.files),
        "file_count": source.description.file_count,
        "listing": source.description.file_count and text_digest(listing_text(source)),
        "seen_from": source.location and str(target),
    }
    # The stores behind an object give no fingerprints, so their chunks are counted instead.
    if source.location is None and any(count := count_chunks(source)):
        described["chunks_present"] = count.present
    return described | {key: value for key, value in optional.items() if value}


def describe_batches(first: Source) -> dict[str, Any]:
    """The record's `source` under `append`. Only the way to read the first batch applies to later ones."""
    described = {"identity": "appended batches", "name": "appended batches", "stored": False, "stamp": None}
    return described | {"dtype": unprocessed(first).dtype.name} | _way_of_reading(first)


def _way_of_reading(source: Source) -> dict[str, Any]:
    told = source.description
    ways = {"options": dict(told.options), "column": told.column, "row_dimension": told.row_dimension}
    return {key: value for key, value in ways.items() if value}


def is_described(source: Source, described: Mapping[str, Any]) -> bool:
    identity = described["identity"]
    if "sealed" in described:
        return bool(described["sealed"][identity] == digest(source.identity()))
    return source.is_known_as(identity)


def open_as_recorded(
    source: object,
    storage_options: Mapping[str, Any] | None,
    given: SourceOptions,
    record: Record | None,
    *,
    verifies: bool = False,
) -> Source:
    """With the target's column, ids and row dimension, unless others are given or this source has no such thing.

    A run that writes must not drop them for the target's own source. One that `verifies` can do without names, but
    must not compare another column than the recorded one.
    """
    if record is None:
        return open_rows(source, storage_options, **given.given())
    recorded = record.source.get("options", {})

    def opened(*dropped: str) -> Source:
        options = {name: value for name, value in recorded.items() if name not in dropped} | given.given()
        return open_rows(source, storage_options, **options, recorded_rows=record.source.get("row_dimension") or "")

    try:
        return opened()
    except InputError:
        # The same values may have been copied to another format, or without their names.
        for dropped in ({"ids"}, {"ids", "column", "row_dimension"}):
            with suppress(InputError):
                if dropped & recorded.keys() - given.given().keys():
                    other = opened(*dropped)
                    has_none = all(
                        getattr(other.description, name) is None for name in dropped & recorded.keys() - {"ids"}
                    )
                    if has_none if verifies else not is_described(other, record.source):
                        return other
        raise


def in_recorded_order(source: Source, columns: str | None, target: object, cure: str = "") -> Source:
    """Refuses a source whose columns are not the target's. `columns` is the text that the target has attached."""
    return source if columns is None else matched(source, Schema.from_text(columns, target), target, cure)


def files_of(source: Source) -> Snapshot:
    """Those of a list, folder or pattern, or the source's only file. A Zarr store counts as no file."""
    if source.description.file_count:
        return Snapshot(files=tuple(source.listed_files()))
    place = source.location
    is_file = place is not None and (files.is_file(place) if place.is_local else registry.kind_by_name(place.name))
    return Snapshot(files=(ListedFile(str(place), None, source.rows),) if is_file else ())


def listing_text(source: Source) -> str:
    """Names are stored without their folder, so that they still apply after it has moved."""
    folder = _folder_of(source)
    short = [file._replace(name=file.name.removeprefix(folder)) for file in source.listed_files()]
    (folder, *names), digests = sealed([folder, *(file.name for file in short)])
    listed = Snapshot(files=tuple(file._replace(name=name) for file, name in zip(short, names, strict=True)))
    return json.dumps({"folder": folder, **listed.to_json(), "sealed": digests})


def recorded_files(record: Record, target: Location, source: Source | None = None) -> Snapshot | None:
    """The files that the target was last brought up to date with; None if it did not record them.

    They are named as they would be in `source`. Without one, a job's values from the environment stay concealed.
    """
    if (listing := record.source.get("listing")) == "":  # The target's first run has not ended.
        return Snapshot()
    if listing is None or (text := attached_text(target, listing)) is None:
        return None
    stored = json.loads(text)
    folder, digests = (stored["folder"], {}) if source is None else (_folder_of(source), stored["sealed"])
    listed = Snapshot.from_json(stored)
    names = unsealed([file.name for file in listed.files], digests) if digests else [f.name for f in listed.files]
    whole = (folder + name if stored["folder"] else name for name in names)
    return replace(
        listed, files=tuple(file._replace(name=name) for file, name in zip(listed.files, whole, strict=True))
    )


def _folder_of(source: Source) -> str:
    return "" if source.description.files or not source.description.file_count else f"{source.location}/"


def recorded_paths(described: Mapping[str, Any]) -> list[str]:
    return list(described.get("files") or [described["identity"]])


def moved_paths(described: Mapping[str, Any], target: Location) -> list[str] | None:
    """Where the source lies if it was moved or copied together with the target; None if it was not."""
    paths = recorded_paths(described)
    origin = described.get("seen_from") or _former_place(paths[0], target)
    if origin is None or origin == str(target):
        return None
    moved = [_beside(path, origin, target) for path in paths]
    return moved if moved != paths and is_there(moved[0], target.options) else None


def is_there(path: str, options: Mapping[str, Any] | None) -> bool:
    """Whether anything is at a source's path, which may end in a pattern or in a place inside a file."""
    place = Location.parse(path.partition(" as (")[0], options)  # what follows describes a raw file
    if files.is_file(place) or files.names(place, 1):
        return True
    if not _is_literal(place):
        return any(files.names(folder, 1) for folder in [*filter(_is_literal, place.ancestors)][:1])
    return any(map(files.is_file, place.ancestors[:_DEEPEST_JOB_FOLDER]))


def _is_literal(place: Location) -> bool:
    return not set("*?[") & set(place.path)


def _beside(path: str, origin: str, target: Location) -> str:
    """The place that is to `target` what `path` was to `origin`."""
    if path.rpartition("://")[0] != origin.rpartition("://")[0]:
        return path
    way = posixpath.relpath(*(f"/{each.rpartition('://')[2]}" for each in (path, origin)))
    return str(target).removesuffix(target.path) + posixpath.normpath(f"{target.path}/{way}")


def _former_place(path: str, target: Location) -> str | None:
    """Release 1 did not record where a target was written. A source of the same name nearby gives it away."""
    if not target.is_local or "://" in path:
        return None
    for old in Location.parse(path).ancestors[:_DEEPEST_JOB_FOLDER]:
        for new in target.ancestors[:_DEEPEST_JOB_FOLDER]:
            former = old / target.path.removeprefix(f"{new.path}/")
            if old == new:
                return None
            if is_there(new.path + path.removeprefix(old.path), None) and (
                files.exists(former) or not is_there(path, None)
            ):
                return str(former)
    return None
