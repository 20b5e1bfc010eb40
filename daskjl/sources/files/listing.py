"""Which files a folder or a pattern stands for, and in what order."""

# Paths are plain text here, since there may be very many.
# ruff: noqa: PTH112, PTH122, RUF071

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import NamedTuple

from daskjl.checks import check_deadline
from daskjl.sources import registry
from daskjl.sources.files.commits import LOG_FOLDERS, WORKING_FOLDER, check_list, folders_above, is_hidden, uncommitted
from daskjl.storage import files
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import folder_at
from daskjl.storage.local import refuse_broken_link
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel

_WILDCARD = re.compile(r"[*?]|\[.+\]")
_ZARR_MARKS = {"zarr.json", ".zarray", ".zgroup"}
_MOST_SNIFFED = 20


class Entry(NamedTuple):
    """A file or a Zarr store, and the path of an array in it."""

    location: Location
    inside: str = ""


@dataclass(frozen=True)
class Listing:
    entries: list[Entry]
    root: Location | None = None
    """The folder that holds them all; None for a list."""

    passed_over: Sequence[str] = ()
    """Files that are not hidden, but in no known format."""

    notes: Sequence[str] = ()
    """What else the user should know about the choice of files."""

    def versions(self) -> list[str | None]:
        """The version of each entry, or None for an entry that is no file."""
        places = [entry.location for entry in self.entries]
        if all(place.is_local for place in places):
            return list(map(version_at, places))
        if (root := self.root) is None:
            return in_parallel(version_at, places)
        keys = [place.path[len(root.path) + 1 :] for place in places]
        with storage_faults(root, "list"):
            return folder_at(root).versions(keys, [os.path.commonprefix(keys)])


def version_at(place: Location) -> str | None:
    if place.is_local and os.path.isdir(place.path):
        return None
    with storage_faults(place, "look at"):
        return folder_at(holder_of(place)).versions([place.name])[0]


def holder_of(place: Location) -> Location:
    return place.parent or replace(place, path="/")


def listing_of(place: Location) -> Listing:
    """Of a folder, or else of a pattern. A name that exists is taken literally, at every level of the path."""
    root, steps = place, list[str]()
    while _WILDCARD.search(root.path) and not root.is_web and not files.exists(root):
        root, steps = holder_of(root), [root.name, *steps]
    if steps:
        found = dict.fromkeys(_matching(root, "", steps))
    else:
        everything = _keys_below(root)
        found = dict.fromkeys((key, "") for key in _shown(everything))
    stores = {key for key, _ in found if key.endswith("/")}
    known = _in_known_formats(root, [key for key, _ in found if key not in stores])
    # A Zarr store beside other files is likely their target, and run[1].zarr is no way to spell run1.zarr.
    wanted = known or (stores if re.search(r"[*?]", "".join(steps)) else set())
    chosen = sorted((pair for pair in found if pair[0] in wanted), key=lambda pair: [*map(natural_order, pair)])
    passed_over = sorted(key for key, _ in found if key not in wanted and key not in stores)
    entries = [Entry(root / key.rstrip("/"), inside) for key, inside in chosen]
    places = [entry.location for entry in entries]
    # A folder's keys show where the logs below it are, which spares a look into each of its folders.
    roots = folders_above(places) if steps else {*root.ancestors, *_holders_of_logs(root, everything)}
    stale = uncommitted(places, roots) if places else set()
    note = f"Left out {len(stale):,} of the files: by the table's log they were replaced, deleted or never committed."
    return Listing([entry for entry in entries if entry.location not in stale], root, passed_over, [note] * bool(stale))


def listing_of_list(places: Sequence[Location]) -> Listing:
    """In the order given. A shell's `parts/*` brings markers such as `_SUCCESS` along, which are left out."""
    kept = [place for place in places if registry.kind_by_name(place.name) or not _is_marker(place)] or places
    check_list(kept)
    return Listing([Entry(place) for place in kept])


def _is_marker(place: Location) -> bool:
    return is_hidden(place.name) and (bool(re.fullmatch(WORKING_FOLDER, place.name)) or version_at(place) is not None)


def _holders_of_logs(root: Location, keys: Iterable[str]) -> set[Location]:
    log = re.compile(rf"(.*?)(?:^|/)(?:{'|'.join(map(re.escape, LOG_FOLDERS))})(?:/|$)")
    return {root / above for above in {match[1] for match in map(log.match, keys) if match}}


def natural_order(path: str) -> list[tuple[list[str | int], str]]:
    """Folder by folder, with runs of digits as numbers: `part-2` comes before `part-10`."""
    pieces = ((re.split(r"([0-9]+)", name), name) for name in path.split("/"))
    return [([int(run) if at % 2 else run for at, run in enumerate(runs)], name) for runs, name in pieces]


def _matching(root: Location, key: str, steps: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Paths below the root, each with the steps that are left for its inside. A Zarr store's ends with a slash."""
    check_deadline()
    place = root / key.rstrip("/")
    if key and _is_file(place, may_be_folder=not steps):
        if not steps or (registry.kind_by_name(key) and not any(map(_WILDCARD.search, steps))):
            yield key, "/".join(steps)
        return
    names, above = files.names(place), f"{key}/".lstrip("/")
    if _ZARR_MARKS.intersection(names) and key and not any(map(_WILDCARD.search, steps)):
        yield above, "/".join(steps)
    elif not steps:
        yield from ((above + found, "") for found in _shown(_keys_below(place)))
    elif steps[0] == "**":
        yield from _matching(root, key, steps[1:])
        for name in names if steps[1:] and not _ZARR_MARKS.intersection(names) else ():
            if not is_hidden(name) and not _is_file(root / (above + name), may_be_folder=True):
                yield from _matching(root, above + name, steps)
    else:
        step = steps[0]
        shown = (name for name in names if not is_hidden(name) or name[0] == step[0])
        for name in [step] if step in names else [name for name in shown if fnmatchcase(name, step)]:
            yield from _matching(root, above + name, steps[1:])


def _is_file(place: Location, *, may_be_folder: bool) -> bool:
    """On an object store, where asking costs a request, a name tells. But Spark calls a folder `x.parquet`."""
    if place.is_local or not registry.kind_by_name(place.name):
        return files.is_file(place)
    is_numbered = re.search(r"\d", place.name)
    return not may_be_folder or bool(is_numbered) or files.is_file(place)


def _keys_below(folder: Location) -> list[str]:
    with storage_faults(folder, "list"):
        return list(_walk(folder.path, "", set()) if folder.is_local else (key for key, _ in folder_at(folder).walk()))


def _shown(keys: Sequence[str]) -> list[str]:
    """The keys that are not hidden and do not belong to a Zarr store."""
    stores = tuple(key[: key.rfind("/") + 1] for key in keys if key.rpartition("/")[2] in _ZARR_MARKS)
    shown = (key for key in keys if key and not key.endswith("/") and not any(map(is_hidden, key.split("/"))))
    return [key for key in shown if not key.startswith(stores)]


def _walk(top: str, below: str, above: set[str]) -> Iterator[str]:
    """Follows links, but not round a loop. Names hidden folders without entering them."""
    check_deadline()
    if not os.path.isdir(folder := f"{top}/{below}") or (real := os.path.realpath(folder)) in above:
        return
    with os.scandir(folder) as scanned:
        entries = list(scanned)
    if any(entry.name in _ZARR_MARKS for entry in entries):
        return
    for entry in entries:
        if entry.is_symlink() and not is_hidden(entry.name):
            refuse_broken_link(entry.path)
        if entry.is_dir() and not is_hidden(entry.name):
            yield from _walk(top, f"{below}{entry.name}/", above | {real})
        else:
            yield below + entry.name


def _in_known_formats(root: Location, keys: Iterable[str]) -> set[str]:
    """The keys with a known suffix. Hive's files have none, so a few are sniffed for all that are named alike."""
    known, alike = set(), defaultdict[tuple[str, bool], list[str]](list)
    for key in keys:
        if registry.kind_by_name(key):
            known.add(key)
        else:
            stem, suffix = os.path.splitext(key.rpartition("/")[2])
            alike[re.sub(r"\d+", "0", suffix), bool(re.search(r"\d", stem + suffix))].append(key)
    has_named = bool(known)
    for (suffix, _), group in sorted(alike.items())[:_MOST_SNIFFED]:
        if not (suffix and has_named):  # part-3.parquet.tmp is not yet a part
            starts = (files.read(root / key, 0, 16) or b"" for key in sorted(group)[:3])
            known.update(group if any(map(registry.kinds_by_content, starts)) else ())
    return known
