"""Which of the files that lie side by side really belong to the data.

Table formats never delete a file at once, and a writer that fails leaves its files behind. Only the table's log, in a
folder above them, says which files count. The logs of Delta Lake and of Spark's streaming output are read here. Those
of Iceberg and Hudi are only recognised.
"""

import io
import json
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import unquote

from daskjl.errors import InputError, warn
from daskjl.sources.registry import require
from daskjl.storage import files
from daskjl.storage.faults import DeniedError
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel

LOG_FOLDERS = {"_delta_log": "Delta Lake", "_spark_metadata": "Spark", ".hoodie": "Hudi", "metadata": "Iceberg"}
WORKING_FOLDER = r"(_temporary|_delta_log|_change_data|_spark_metadata|\.hoodie|\.\w+-staging[^/]*|__magic[^/]*)"

_ICEBERG_METADATA = re.compile(r"v?\d.*\.metadata\.json(\.gz)?|version-hint\.text")
_DELTA_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_SHARD = re.compile(r"(.*?)(\d+)([-_]of[-_])(\d+)(?:-[0-9a-f]{8,})?([^/]*)")
_ONE_PAGE = 999


class UnreadableLog(Exception):
    """Says why a table's current files are not known."""


class Table(NamedTuple):
    root: Location
    log: str
    """One of LOG_FOLDERS."""

    def __str__(self) -> str:
        return f"{self.root} is a table with a log ({self.log}, as of {LOG_FOLDERS[self.log]})"

    def members(self, places: Iterable[Location]) -> dict[Location, str]:
        """The files that the log should know, each with its path below the root. Hidden folders are left out."""
        start = self.root.path.rstrip("/") + "/"
        below = {place: place.path.removeprefix(start) for place in places if place.path.startswith(start)}
        return {place: key for place, key in below.items() if not any(map(is_hidden, key.split("/")))}

    def current_files(self) -> dict[str, bool]:
        """The current files' paths below the root, each with whether the log marks some of its rows as deleted."""
        readers: dict[str, Callable[[Location], dict[str, bool]]] = {
            "_delta_log": _delta_files,
            "_spark_metadata": _spark_files,
        }
        if self.log not in readers:
            raise UnreadableLog("daskjl does not read such logs")
        try:
            return readers[self.log](self.root / self.log)
        except InputError:
            raise
        except (LookupError, TypeError, AttributeError, ValueError, OSError, RecursionError) as error:
            raise UnreadableLog(f"the log cannot be read ({type(error).__name__}: {error})") from error

    def stale(self, members: dict[Location, str]) -> list[Location]:
        """The files that were replaced, deleted or never committed."""
        current = self.current_files()
        if marked := next((place for place, key in members.items() if current.get(key)), None):
            raise InputError(
                f"{self}, which marks rows of {marked} as deleted though that file still holds them. "
                "Rewrite those files (REORG TABLE ... APPLY (PURGE)), or export the table as plain Parquet."
            )
        return [place for place, key in members.items() if key not in current and ".parquet" in place.name]


def is_hidden(name: str) -> bool:
    """As Hadoop has it: `_SUCCESS`, `_temporary` and `.part-0.crc`, but not the partition `_id=1`."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("_$folder$")


def uncommitted(places: Sequence[Location], folders: Iterable[Location]) -> set[Location]:
    """Of the files found in a folder or by a pattern, those to leave out. A table's root may be any of `folders`."""
    _refuse_mixed_shards(places)
    left_out = set()
    for table in _tables(folders):
        members = table.members(places)
        try:
            stale = table.stale(members) if members else []
        except UnreadableLog as reason:
            raise InputError(
                f"{table}, so its files may hold rows that were deleted or replaced; and {reason}. "
                "Give the list of its current files, or export it as plain Parquet."
            ) from None
        if stale and len(stale) == len(places):
            raise InputError(
                f"{table}, and none of the chosen files, such as {stale[0]}, is a current part of it. "
                "To read them all the same, give them as a list."
            )
        left_out.update(stale)
    return left_out


def check_list(places: Sequence[Location]) -> None:
    """A list is taken as it is given. But a shell may have made it from a pattern, and shells read no logs."""
    _refuse_mixed_shards(places)
    working = [place for place in places if re.search(f"/{WORKING_FOLDER}/", place.path)]
    if 0 < len(working) < len(places):
        raise InputError(
            f"{working[0]} lies in a writer's own working folder, and is no part of the data. "
            "Give the folder or a quoted pattern in place of the list, which leaves such files out."
        )
    for table in _tables(folders_above(places)):
        members = table.members(places)
        try:
            stale = table.stale(members) if members else []
        except UnreadableLog as reason:
            warn(f"{table}, and {reason}. Make sure that the list names only its current files.")
            continue
        if stale and len(stale) == len(members):  # probably an earlier version, asked for on purpose
            warn(f"{table}, and none of the listed files is a current part of it.")
        elif stale:
            raise InputError(
                f"{table}, by which {stale[0]} was replaced, deleted or never committed. "
                "Give the folder or a quoted pattern in place of the list, which takes only the current files."
            )


def folders_above(places: Iterable[Location]) -> set[Location]:
    parents = {place.path.rpartition("/")[0]: place for place in places if not place.is_web}
    return {folder for place in parents.values() for folder in place.ancestors}


def _tables(folders: Iterable[Location]) -> list[Table]:
    """On an object store each look costs a request, so a partition such as `day=1` is not taken for a root."""
    ordered = sorted((folder for folder in folders if folder.is_local or "=" not in folder.name), key=str)
    found = (map if all(folder.is_local for folder in ordered) else in_parallel)(_table_at, ordered)
    return [table for table in found if table is not None]


def _table_at(folder: Location) -> Table | None:
    with suppress(DeniedError):  # Permission often ends at the folder that holds the data.
        if folder.is_local:
            names = [log for log in LOG_FOLDERS if os.path.isdir(f"{folder.path}/{log}")]  # noqa: PTH112 - never raises
        elif len(names := files.names(folder, _ONE_PAGE)) == _ONE_PAGE:
            names = [log for log in LOG_FOLDERS if files.names(folder / log, 1)]
        for log in [log for log in LOG_FOLDERS if log in names]:
            if log != "metadata" or any(map(_ICEBERG_METADATA.fullmatch, files.names(folder / log))):
                return Table(folder, log)
    return None


def _delta_files(log: Location) -> dict[str, bool]:
    """Replays the newest whole checkpoint and the commits after it, as Delta's PROTOCOL.md describes."""
    names, checkpoints = files.names(log), defaultdict[tuple[int, int], list[str]](list)
    for match in filter(None, map(_DELTA_CHECKPOINT.fullmatch, names)):
        checkpoints[int(match[1]), int(match[2] or 1)].append(match[0])
    start, pieces = max((key for key, found in checkpoints.items() if len(found) == key[1]), default=(-1, 0))
    newest = max((int(name[:20]) for name in names if re.match(r"\d{20}\.json$", name)), default=start)
    commits = [f"{version:020}.json" for version in range(start + 1, min(newest, start + len(names) + 1) + 1)]
    checkpoint = _read(log, checkpoints[start, pieces])
    steps = [[action for piece in checkpoint for action in _checkpoint_actions(log, piece)]]
    steps += [[json.loads(line) for line in commit.splitlines() if line.strip()] for commit in _read(log, commits)]
    if not any(action.get("protocol") or action.get("add") for actions in steps for action in actions):
        raise UnreadableLog("the log is empty")
    current: dict[str, bool] = {}
    for actions in steps:
        if any(action.get("sidecar") for action in actions):
            raise UnreadableLog("daskjl does not read its kind of checkpoint")
        # One commit may remove a file and add it again with more of its rows marked as deleted.
        for removed in filter(None, (action.get("remove") for action in actions)):
            current.pop(unquote(removed["path"]), None)
        for added in filter(None, (action.get("add") for action in actions)):
            current[unquote(added["path"])] = bool(added.get("deletionVector"))
    if any(re.match(r"/|\w+:/", path) for path in current):
        raise UnreadableLog("the log names files by absolute paths, as that of a shallow clone does")
    return current


def _checkpoint_actions(log: Location, content: bytes) -> list[dict[str, Any]]:
    parquet = require("pyarrow.parquet", "parquet", log)
    wanted = ["protocol.minReaderVersion", "add.path", "add.deletionVector", "sidecar.path"]
    return list(parquet.ParquetFile(io.BytesIO(content)).read(wanted, use_threads=False).to_pylist())


def _spark_files(log: Location) -> dict[str, bool]:
    """Each batch has a file: a version, and a line of JSON for each data file. `9.compact` sums up batches 0 to 9."""
    batches = {int(name.partition(".")[0]): name for name in files.names(log) if re.fullmatch(r"\d+(\.compact)?", name)}
    first = max((number for number, name in batches.items() if name.endswith(".compact")), default=0)
    names = [batches.get(number, str(number)) for number in range(first, first + sum(at >= first for at in batches))]
    current = {}
    for entry in (json.loads(line) for content in _read(log, names) for line in content.splitlines()[1:] if line):
        # Its paths are absolute, and the table may have moved. Below the root there are only partitions.
        key = re.sub(r"^.*?/((?:[^/]*=[^/]*/)*[^/]*)$", r"\1", unquote(entry["path"]))
        current[key] = entry.get("action", "add") == "add"
    return {key: False for key, is_added in current.items() if is_added}


def _read(log: Location, names: Sequence[str]) -> Iterator[bytes]:
    for name, content in zip(names, files.read_many([log / name for name in names]), strict=True):
        if not content:
            raise UnreadableLog(f"the log lacks {name}")
        yield content


def _refuse_mixed_shards(places: Collection[Location]) -> None:
    """Writing a data set again in another number of shards overwrites none of the old ones."""
    series: dict[tuple[str, str], tuple[int, Location]] = {}
    shards: dict[tuple[str, str, int], Location] = {}
    for given in places:
        place = replace(given, path=given.as_given or given.path)  # A link's own name tells, not that of its file.
        if "of" not in place.name or not (match := _SHARD.fullmatch(place.name)):
            continue
        prefix, number, of, total, suffix = match.groups()
        start = place.path.removesuffix(place.name) + prefix
        count, other = series.setdefault((start, suffix), (int(total), place))
        if count != int(total):
            cure = f"Delete the older ones, or choose by a pattern such as {prefix}*{of}{total}*"
        elif (other := shards.setdefault((start, suffix, int(number)), place)) != place:
            cure = "Delete the older ones"
        else:
            continue
        raise InputError(f"{other} and {place} are shards from two writings of the same data. {cure}.")
