"""What a target records of its source, and how that source is found again."""

import posixpath
from collections.abc import Mapping
from typing import Any

from daskjl.operations.absent_chunks import count_chunks
from daskjl.operations.preprocessed import unprocessed
from daskjl.sources.source import Source
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.variables import digest

_DEEPEST_JOB_FOLDER = 3


def describe(source: Source, target: Location) -> dict[str, Any]:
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
        "options": dict(source.options),
        "column": source.column,
        "row_dimension": source.row_dimension,
        "files": list(source.files),
        "file_count": source.file_count,
        "seen_from": source.location and str(target),
    }
    # The stores behind an object give no fingerprints, so their chunks are counted instead.
    if source.location is None and any(count := count_chunks(source)):
        described["chunks_present"] = count.present
    return described | {key: value for key, value in optional.items() if value}


def is_described(source: Source, described: Mapping[str, Any]) -> bool:
    identity = described["identity"]
    if "sealed" in described:
        return bool(described["sealed"][identity] == digest(source.identity()))
    return source.is_known_as(identity)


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
