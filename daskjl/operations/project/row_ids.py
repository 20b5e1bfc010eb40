"""Keeping the names of a target's rows in step with its source's."""

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import spans
from daskjl.errors import warn
from daskjl.execution.runner import Runner, with_retries
from daskjl.operations.changes import overlaps
from daskjl.operations.recorded import files_of
from daskjl.sources.content import combined
from daskjl.sources.ids import RowIds, as_text
from daskjl.sources.source import Source
from daskjl.storage import files
from daskjl.targets.claim import Claim
from daskjl.targets.ids import ROWS_PER_FILE, ids_folder, stored_ids, write_ids

# Looking at this many takes less time than starting a cluster, which a run with nothing to project does not need.
_FILES_WITHOUT_WORKERS = 32

# The client holds 24 bytes for each name that it compares.
_MOST_NAMES_COMPARED = 2**24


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
        keys = {position: name_keys(with_retries(_store, *job)) for position, job in enumerate(jobs)}
    else:
        with runner.progress.stage("Storing the rows' names", source.rows) as advance:
            for position, names in runner.map(_store, jobs):
                keys[position] = name_keys(names)
                advance(len(runs[position]))
    if repeated := first_repeated(np.concatenate([keys[position] for position in range(len(runs))])):
        count, *rows = repeated
        by_file = files_of(source).rows_by_file().items()
        first, second = (
            f"row {row:,}" + "".join(f" (in {name})" for name, own in by_file if row in own) for row in rows
        )
        warn_of_repeated_names(count, as_text(ids.take(np.array(rows[:1])))[0], first, second)


def _store(claim: Claim, identity: str, ids: RowIds, rows: range, doubted: bool, returns_names: bool) -> Dense:
    number = rows.start // ROWS_PER_FILE
    origin = combined(identity, ids.name, str(len(rows)), ids.version(rows.start, rows.stop))
    stored = None if origin is None or doubted else stored_ids(claim.target, number)
    if stored is not None and stored.origin == origin:
        return stored.parsed()[1] if returns_names else np.empty(0)
    write_ids(claim, number, ids.name, names := ids.read(rows.start, rows.stop), origin)
    return names if returns_names else np.empty(0)


def name_keys(names: Dense) -> Dense:
    """A number for each name, which is equal for equal names within this process."""
    if names.dtype.kind == "O":
        return np.fromiter(map(hash, names), np.int64, len(names))
    return (names.astype(np.float64) if names.dtype.kind == "f" else names.astype(np.int64)).view(np.int64)


def first_repeated(keys: Dense, start: int = 0) -> tuple[int, int, int] | None:
    """How many keys from `start` on have come before, and both places of the first that has."""
    order = keys.argsort(kind="stable")
    repeats = np.flatnonzero((np.diff(keys[order]) == 0) & (order[1:] >= start))
    if not len(repeats):
        return None
    first = repeats[order[repeats + 1].argmin()]
    return len(repeats), int(order[first]), int(order[first + 1])


def warn_of_repeated_names(count: int, name: str, first: str, second: str) -> None:
    warn(
        f"{count:,} {'row has' if count == 1 else 'rows have'} the same name as an earlier row: {name!r} comes twice, "
        f"as {first} and as {second}. Files may overlap. All rows are kept, but a name may not find the one you mean."
    )
