"""Storing the names of a target's rows, and warning of names that come twice."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import spans
from daskjl.errors import InputError, warn
from daskjl.execution.runner import Runner, with_retries
from daskjl.operations.changes import overlaps
from daskjl.operations.recorded import files_of
from daskjl.sources.content import combined
from daskjl.sources.ids import RowIds, as_text
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel
from daskjl.targets.claim import Claim
from daskjl.targets.ids import APPENDED_ROWS_PER_FILE, ROWS_PER_FILE, ids_folder, stored_ids, take_ids, write_ids

# Looking at this many takes less time than starting a cluster, which a run with nothing to project does not need.
_FILES_WITHOUT_WORKERS = 32

# The client holds 24 bytes for each name that it compares.
_MOST_NAMES_COMPARED = 2**24

# For each appended name. Comparing it with all earlier ones would make each append dearer than the last.
_EARLIER_NAMES_COMPARED = 32


def store_ids(source: Source, claim: Claim, runner: Runner, written: list[range], *, doubt_all: bool) -> None:
    """Names may change while the values stay, so every run calls this, before the target says `complete`.

    They are read again if their files have changed, if their rows were `written`, or under `doubt_all`.
    """
    ids, folder = source.ids, ids_folder(claim.target)
    runs = [] if ids is None else list(spans(source.rows, ROWS_PER_FILE))
    if surplus := set(files.names(folder)) - set(map(str, range(len(runs)))):
        claim.require()
        files.remove_files(folder, sorted(surplus))
    if ids is None:
        return
    compares = bool(written) and source.rows <= _MOST_NAMES_COMPARED
    jobs = (
        (
            claim,
            source.identity(),
            ids.part(rows.start, rows.stop),
            rows,
            doubt_all or overlaps(written, rows),
            compares,
        )
        for rows in runs
    )
    keys: dict[int, Dense] = {}
    if len(runs) <= _FILES_WITHOUT_WORKERS:
        keys = {position: _name_keys(with_retries(_store, *job)) for position, job in enumerate(jobs)}
    else:
        with runner.progress.stage("Storing the rows' names", source.rows) as advance:
            for position, names in runner.map(_store, jobs):
                keys[position] = _name_keys(names)
                advance(len(runs[position]))

    def file_of(row: int) -> str | None:
        return files_of(source).place_of(row)[0] if source.listed_files() else None

    _warn_of_repeated_names(np.concatenate([keys[at] for at in range(len(runs))]), range(source.rows), ids, file_of)


class AppendedIds(RowIds):
    """The names that a target of `append` holds."""

    def __init__(self, target: Location) -> None:
        self._target = target

    def read(self, start: int, stop: int) -> Dense:
        return self.take(np.arange(start, stop))

    def take(self, rows: Dense) -> Dense:
        if (found := take_ids(self._target, rows, appended=True)) is None:
            folder = ids_folder(self._target)
            raise InputError(f"Some names in {folder} are missing or damaged. Restore that folder from a good copy.")
        self.name, names = found
        return names


def append_ids(claim: Claim, kept_rows: int, title: str, new: Dense, batch_of: Callable[[int], str]) -> None:
    """Rewrites the last file of names, and adds more."""
    stored, size, names = AppendedIds(claim.target), APPENDED_ROWS_PER_FILE, new
    first = max(kept_rows - _EARLIER_NAMES_COMPARED * len(new), 0) // size * size
    if kept_rows:
        earlier = stored.read(first, kept_rows)
        title, names = stored.name, np.concatenate([earlier, _of_same_type(new, earlier, claim.target)])

    def write(number: int) -> None:
        write_ids(claim, number, title, names[number * size - first :][:size], None, durable=True)

    numbers = range(kept_rows // size, -(-(kept_rows + len(new)) // size))
    list((map if claim.target.is_local else in_parallel)(write, numbers))
    _warn_of_repeated_names(_name_keys(names), range(kept_rows, kept_rows + len(new)), stored, batch_of)


def _of_same_type(new: Dense, earlier: Dense, target: Location) -> Dense:
    """Earlier names never change, so the new ones must fit their type."""
    if earlier.dtype.kind == "O":
        return new if new.dtype.kind == "O" else as_text(new)
    if {new.dtype.kind, earlier.dtype.kind} <= set("iuf") or new.dtype.kind == earlier.dtype.kind:
        # Newer NumPy raises OverflowError for a date that the earlier unit of time cannot reach.
        with np.errstate(invalid="ignore"), suppress(OverflowError):
            converted = new.astype(earlier.dtype)
            # A cast there and back misses a change of sign, and a comparison misses the rounding of large integers.
            comes_back = np.array_equal(converted.astype(new.dtype), new, equal_nan=True)
            if comes_back and np.array_equal(converted, new, equal_nan=True):
                return converted
    raise InputError(
        f"The rows of {target} have names of the type {earlier.dtype}, which cannot hold such names as "
        f"{as_text(new[:1])[0]!r}. Give names of that type with {option('ids')}."
    )


def _store(claim: Claim, identity: str, ids: RowIds, rows: range, doubted: bool, returns_names: bool) -> Dense:
    number = rows.start // ROWS_PER_FILE
    origin = combined(identity, ids.name, str(len(rows)), ids.version(rows.start, rows.stop))
    stored = None if origin is None or doubted else stored_ids(claim.target, number)
    if stored is not None and stored.origin == origin:
        return stored.parsed()[1] if returns_names else np.empty(0)
    write_ids(claim, number, ids.name, names := ids.read(rows.start, rows.stop), origin)
    return names if returns_names else np.empty(0)


def _name_keys(names: Dense) -> Dense:
    """A number for each name, which is equal for equal names within this process."""
    if names.dtype.kind == "O":
        return np.fromiter(map(hash, names), np.int64, len(names))
    return (names.astype(np.float64) if names.dtype.kind == "f" else names.astype(np.int64)).view(np.int64)


def _warn_of_repeated_names(keys: Dense, new: range, ids: RowIds, origin_of: Callable[[int], str | None]) -> None:
    """`keys` are of the last rows up to the end of `new`. A row in `new` counts if its name has come before."""
    order = keys.argsort(kind="stable")
    rows = order + new.stop - len(keys)
    repeats = np.flatnonzero((np.diff(keys[order]) == 0) & (rows[1:] >= new.start))
    if not len(repeats):
        return
    pair = rows[repeats[rows[repeats + 1].argmin()] :][:2]
    first, second = (f"row {row:,}" + (f" (in {name})" if (name := origin_of(row)) else "") for row in pair.tolist())
    warn(
        f"{len(repeats):,} {'row has' if len(repeats) == 1 else 'rows have'} the same name as an earlier row: "
        f"{as_text(ids.take(pair[:1]))[0]!r} comes twice, as {first} and as {second}. Files may overlap. All rows are "
        "kept, but a name may not find the one you mean."
    )
