"""From the arguments of `append` to the batches that are to be added. Nothing here writes."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import google_crc32c
import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import spans
from daskjl.errors import DaskJLError, InputError, RunError, warn
from daskjl.operations.append.spool import WRITING_SECONDS, Spool, SpoolFile, being_written
from daskjl.operations.changes import bands_per_reading_task
from daskjl.operations.preflight import require_shared
from daskjl.operations.preprocessed import unprocessed
from daskjl.operations.project.request import Existing, Keywords
from daskjl.operations.project.run import Run, existing_target
from daskjl.operations.recorded import open_as_recorded
from daskjl.sources.ids import HeldIds, RowIds, as_text
from daskjl.sources.limits import NoRows
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.storage.faults import Damage
from daskjl.storage.location import Location
from daskjl.targets.guard import target_location
from daskjl.targets.ledger import Batch, find_batch
from daskjl.transforms.precision import arithmetic_dtype

# Up to here, a digest takes less time than handing the rows to a worker.
_BYTES_WITHOUT_WORKERS = 2**27


class NewBatch(NamedTuple):
    name: str

    rows: range
    """Of the run's source."""

    file: SpoolFile | None = None


@dataclass
class Intake:
    """What a call of `append` brings, compared with the target."""

    target: Location
    found: Existing | None

    run: Run | None = None
    """It reads the new batches, or the one that was given again. None if there is nothing to read."""

    new: list[NewBatch] = field(default_factory=list)

    repeated: Batch | None = None
    """The batch that was given again, with the same rows."""

    names: RowIds | None = None
    spool: Spool | None = None

    changed: list[str] = field(default_factory=list)
    """Files that were taken before, and hold other rows now."""


def take_in(asked: Keywords, batch: object, names: object) -> Intake:
    """`names` is a sequence of names for the rows, or None."""
    target = target_location(asked.target, asked.target_options)
    intake = Intake(target, existing_target(target, asked))
    count = (intake.found.record.batches or 0) if intake.found else 0
    spool = Spool.of(asked.source, asked.storage_options)
    if spool is not None and batch is None and (spool.folder is not None or len(spool.files) > 1):
        return _with_names(_take_files(replace(intake, spool=spool), spool, asked, count), names)
    file = spool.files[0] if spool and spool.folder is None and len(spool.files) == 1 else None
    if batch is not None and (isinstance(batch, bool) or not isinstance(batch, str | int | np.integer) or batch == ""):
        raise InputError(f"{option('batch')} must be a name, such as 'step-17', not {batch!r}.")
    name = str(batch) if batch is not None else file.name if file else f"#{count + 1}"
    # As one of a list, a file is read as it would be in a folder.
    intake.run = run = Run.of(replace(asked, source=[file.place]) if file and file.version else asked)
    intake.new = [NewBatch(name, range(run.source.rows), file if batch is None else None)]
    intake = _with_names(intake, names)
    if (batch is not None or file) and (earlier := find_batch(target, count, name)):
        if not _has_same_rows(run, intake.names, earlier):
            raise InputError(
                f"The target {target} has a batch {name!r} already, with other rows or row names. Appended rows are "
                f"never replaced. To add these as well, give them another name with {option('batch')}."
            )
        intake.new, intake.repeated = [], earlier
    return intake


def _take_files(intake: Intake, spool: Spool, asked: Keywords, count: int) -> Intake:
    new, doubted = spool.against(intake.target, count, relocate=asked.relocate, doubt_all=asked.checksum)
    waiting = being_written(new) if spool.folder else set()
    try:
        intake.run = _run_on([file for file in new if file not in waiting], asked)
    except DaskJLError:
        if not spool.folder or not (cut_short := {file for file in new if _is_cut_short(file, asked, intake.found)}):
            raise
        waiting |= cut_short
        intake.run = _run_on([file for file in new if file not in waiting], asked)
    if waiting:
        which = _few(sorted(file.name for file in waiting), "is", "are")
        warn(f"{which} still being written, and must wait for the next run.")
    if intake.run is not None:
        by_name, start = {file.name: file for file in new}, 0
        for listed in intake.run.source.listed_files():
            if listed.rows:
                intake.new.append(NewBatch(listed.name, range(start, start + listed.rows), by_name[listed.name]))
            start += listed.rows
    elif intake.found is None:
        kind = RunError if waiting else InputError
        raise kind(f"{spool.folder or 'The list'} holds no finished file with rows, so there is nothing to begin with.")
    intake.changed = [file.name for file, batch in doubted.items() if not _is_as_taken(file, batch, asked)]
    if intake.changed:
        warn(
            f"{_few(intake.changed, 'has', 'have')} changed since being appended. The target keeps the earlier rows. "
            f"To add the new ones as well, append the file under another name, with {option('batch')}."
        )
    return intake


def _few(names: Sequence[str], singular: str, plural: str) -> str:
    """The first few, and the verb that suits them."""
    return (
        ", ".join(names[:3])
        + f" and {len(names) - 3:,} more" * (len(names) > 3)
        + f" {plural if names[1:] else singular}"
    )


def _run_on(files: Sequence[SpoolFile], asked: Keywords) -> Run | None:
    try:
        return Run.of(replace(asked, source=[file.place for file in files])) if files else None
    except NoRows:
        return None


def _is_cut_short(file: SpoolFile, asked: Keywords, found: Existing | None) -> bool:
    """Whether it cannot be read yet, and its writer may still be at work."""
    try:
        if file.age < WRITING_SECONDS:
            open_as_recorded([file.place], asked.storage_options, asked.selection, found.record if found else None)
    except DaskJLError as error:
        return isinstance(error, RunError) or isinstance(error.__cause__, Damage) or "damaged" in str(error)
    return False


def _is_as_taken(file: SpoolFile, batch: Batch, asked: Keywords) -> bool:
    try:
        run = _run_on([file], replace(asked, verify=False, strict=False))
        return run is not None and _has_same_rows(run, _kept_names(run, run.source.ids), batch)
    except InputError:
        return False


def _has_same_rows(run: Run, names: RowIds | None, batch: Batch) -> bool:
    if run.source.rows != batch.stop - batch.start:
        return False
    require_shared(run.runner, run.source)
    run.source.compute_shared(run.runner.compute, run.runner.memory)
    return content_digests(run, names, [range(run.source.rows)]) == [batch.content]


def _with_names(intake: Intake, given: Any) -> Intake:
    """Either all rows of a target have names, or none has."""
    if (run := intake.run) is None:
        return intake
    names = run.source.ids
    if given is not None:
        if intake.spool is not None:
            raise InputError(f"For a folder or list of files, {option('ids')} must be the column that names the rows.")
        if (values := np.asarray(given)).shape != (run.source.rows,):
            raise InputError(
                f"{option('ids')} must be a sequence of {run.source.rows:,} names, one for each row, "
                f"but it has the shape {values.shape}."
            )
        names = HeldIds(name if isinstance(name := getattr(given, "name", None), str) else "id", values)
    if run.found is not None and run.found.array.rows:
        is_named = bool(run.found.record.source.get("named"))
        if is_named and names is None:
            raise InputError(f"The rows of {run.target} have names, but these have none. Give {option('ids')}.")
        if not is_named and (given is not None or run.asked.ids is not None):
            raise InputError(
                f"The rows of {run.target} have no names, so these can have none. Leave {option('ids')} out."
            )
    intake.names = _kept_names(run, names)
    return intake


def _kept_names(run: Run, names: RowIds | None) -> RowIds | None:
    is_unnamed = run.found is not None and run.found.array.rows and not run.found.record.source.get("named")
    return None if is_unnamed else names


def content_digests(run: Run, names: RowIds | None, batches: Sequence[range]) -> list[str]:
    """For consecutive batches of the run's source. They do not depend on its format or on how it is chunked."""
    source, dtype = unprocessed(run.source), arithmetic_dtype(run.request.dtype_for(run.source))
    first, rows, height = batches[0].start, batches[-1].stop - batches[0].start, source.chunk_rows
    if source.nbytes * rows / source.rows <= _BYTES_WITHOUT_WORKERS:
        sums = _row_checksums(source, range(first, first + rows), dtype)
    else:
        step = height * bands_per_reading_task(-(-rows // height), source.nbytes * height / source.rows, run.runner)
        pieces = (range(first + piece.start, first + piece.stop) for piece in spans(rows, step))
        sums = np.concatenate(
            run.runner.gather(_row_checksums, ((source.part(p.start, p.stop), p, dtype) for p in pieces))
        )
    digests = []
    for batch in batches:
        digest = hashlib.sha256(sums[batch.start - first : batch.stop - first].tobytes())
        for piece in [] if names is None else spans(len(batch), 2**16):
            assert names is not None
            read = names.read(batch.start + piece.start, batch.start + piece.stop)
            digest.update(repr(as_text(read).tolist()).encode())
        digests.append(digest.hexdigest()[:32])
    return digests


def _row_checksums(source: Source, rows: range, dtype: np.dtype[Any]) -> Dense:
    """A CRC-32C of each row. It is several times faster than a cryptographic hash, and goes on from tile to tile."""
    sums = [0] * len(rows)
    for top, _, block in source.tiles(rows.start, rows.stop):
        for row, piece in enumerate(_bytes_of_rows(block, dtype.newbyteorder("<")), top - rows.start):
            sums[row] = google_crc32c.extend(sums[row], piece)
    return np.array(sums, "<u4")


def _bytes_of_rows(block: Any, dtype: np.dtype[Any]) -> Iterator[Dense]:
    with np.errstate(over="ignore"):
        if isinstance(block, np.ndarray):
            return iter(block.astype(dtype, copy=False).view(np.uint8))
        entries = np.empty(block.nnz, [("column", "<i8"), ("value", dtype)])
        entries["column"], entries["value"] = block.indices[: block.nnz], block.data[: block.nnz]
    return iter(np.split(entries.view(np.uint8), block.indptr[1:-1] * np.int64(entries.itemsize)))
