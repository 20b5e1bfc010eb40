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
from daskjl.operations.absent_chunks import count_chunks
from daskjl.operations.append.spool import WRITING_SECONDS, Sorted, Spool, SpoolFile, being_written
from daskjl.operations.changes import bands_per_reading_task
from daskjl.operations.preflight import require_shared
from daskjl.operations.preprocessed import unprocessed
from daskjl.operations.project.report import first_few
from daskjl.operations.project.request import Existing, Keywords
from daskjl.operations.project.run import Run, existing_target
from daskjl.operations.recorded import files_of, open_as_recorded
from daskjl.sources.ids import HeldIds, RowIds, as_text
from daskjl.sources.limits import NoRows
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.storage.faults import Damage
from daskjl.storage.location import Location
from daskjl.targets.guard import target_location
from daskjl.targets.ledger import Batch, find_batch
from daskjl.targets.record import Record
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

    renewed: list[Batch] = field(default_factory=list)
    """Batches whose files have been touched or moved, with their present versions and paths."""


def take_in(asked: Keywords, batch: object, names: object) -> Intake:
    """`names` is a sequence of names for the rows, or None."""
    target = target_location(asked.target, asked.target_options)
    intake = Intake(target, existing_target(target, asked))
    count = (intake.found.record.batches or 0) if intake.found else 0
    spool = Spool.of(asked.source, asked.storage_options)
    if spool is not None and batch is None and (spool.folder is not None or len(spool.files) > 1):
        return _with_names(_take_files(replace(intake, spool=spool), spool, asked), names)
    file = spool.files[0] if spool and spool.folder is None and len(spool.files) == 1 else None
    if batch is not None and (isinstance(batch, bool) or not isinstance(batch, str | int | np.integer) or batch == ""):
        raise InputError(f"{option('batch')} must be a name, such as 'step-17', not {batch!r}.")
    name = str(batch) if batch is not None else file.name if file else f"#{count + 1}"
    # As one of a list, a file is read as it would be in a folder.
    intake.run = run = Run.of(replace(asked, source=[file.place]) if file and file.version else asked)
    intake.new = [NewBatch(name, range(run.source.rows), file if batch is None else None)]
    intake = _with_names(intake, names)
    if (batch is not None or file) and (earlier := find_batch(target, count, name)):
        if _with_same_rows(run, intake.names, [earlier]) is None:
            raise InputError(
                f"The target {target} has a batch {name!r} already, with other rows or row names. Appended rows are "
                f"never replaced. To add these as well, give them another name with {option('batch')}."
            )
        intake.new, intake.repeated = [], earlier
    return intake


def _take_files(intake: Intake, spool: Spool, asked: Keywords) -> Intake:
    record = intake.found.record if intake.found else None
    listed = spool.against(intake.target, record, relocate=asked.relocate)
    waiting = being_written(list(listed.new)) if spool.folder else set()
    ready = [file for file in listed.new if not (file in waiting or _is_copy(intake, file, listed.new[file], asked))]
    if spool.folder:
        intake.run = _run_on_finished(ready, waiting, asked, record)
    else:
        intake.run = _run_on(ready, asked)
    if names := sorted(file.name for file in waiting):
        warn(f"{first_few(names)} {'are' if names[1:] else 'is'} still being written, and must wait for the next run.")
    if copied := first_few([batch.name for batch in intake.renewed]):
        warn(f"{spool.folder} has the rows of {copied} again, under the same file name. They are not added twice.")
    if intake.run is not None:
        by_name = {file.name: file for file in ready}
        rows_by_file = files_of(intake.run.source).rows_by_file()
        intake.new = [NewBatch(name, rows, by_name[name]) for name, rows in rows_by_file.items() if rows]
    elif record is None:
        kind = RunError if waiting else InputError
        raise kind(f"{spool.folder or 'The list'} holds no finished file with rows, so there is nothing to begin with.")
    _look_at_taken(intake, listed, asked)
    return intake


def _look_at_taken(intake: Intake, listed: Sorted, asked: Keywords) -> None:
    """Reads the files that may have changed. Without new rows, `verify` is for the last batch, if its file is there."""
    touched, last = set(listed.touched), (intake.found.record.batches or 0) - 1 if intake.found else None
    for file, batch in listed.taken.items():
        is_same = not (asked.checksum or file.name in touched) or _same_batch(file, [batch], asked) is not None
        if not is_same:
            intake.changed.append(file.name)
        elif asked.verify and intake.run is None and batch.number == last:
            intake.run, intake.repeated = _run_on([file], asked), batch
        if (renewed := file.as_file_of(batch, is_same=is_same)) != batch:
            intake.renewed.append(renewed)
    if names := intake.changed:
        warn(
            f"{first_few(names)} {'have' if names[1:] else 'has'} changed since being appended. The target keeps the "
            f"earlier rows. To add the new ones as well, append the file by itself, and name it with {option('batch')}."
        )


def _is_copy(intake: Intake, file: SpoolFile, namesakes: Sequence[Batch], asked: Keywords) -> bool:
    """Whether it is a file that was taken before its folder moved. If so, its batch is renewed."""
    batch = _same_batch(file, [each for each in namesakes if (each.version or "").startswith(f"{file.size}:")], asked)
    if batch is not None:
        intake.renewed.append(file.as_file_of(batch, is_same=True))
    return batch is not None


def _run_on_finished(
    files: list[SpoolFile], waiting: set[SpoolFile], asked: Keywords, record: Record | None
) -> Run | None:
    """Adds those that it leaves out to `waiting`. They are opened one by one only if something is amiss."""
    try:
        run = _run_on(files, asked)
        if run is None or not count_chunks(run.source).absent:
            return run
    except DaskJLError:
        pass  # It is raised again below, unless an unfinished file was the cause.
    waiting |= {file for file in files if file.age < WRITING_SECONDS and _is_unfinished(file, asked, record)}
    finished = [file for file in files if file not in waiting]
    try:
        return _run_on(finished, asked)
    except InputError:
        # Files that differ from each other: the one to name is the one that does not fit the target.
        for file in finished if record else ():
            _run_on([file], asked)
        raise


def _run_on(files: Sequence[SpoolFile], asked: Keywords) -> Run | None:
    try:
        return Run.of(replace(asked, source=[file.place for file in files])) if files else None
    except NoRows:
        return None


def _is_unfinished(file: SpoolFile, asked: Keywords, record: Record | None) -> bool:
    """Whether it is cut short, or lacks chunks."""
    try:
        source = open_as_recorded([file.place], asked.storage_options, asked.selection, record)
    except DaskJLError as error:
        return isinstance(error, RunError) or isinstance(error.__cause__, Damage) or "damaged" in str(error)
    return count_chunks(source).absent > 0


def _same_batch(file: SpoolFile, batches: Sequence[Batch], asked: Keywords) -> Batch | None:
    """The first of them that has just the file's rows."""
    try:
        run = _run_on([file], replace(asked, verify=False, strict=False)) if batches else None
        return None if run is None else _with_same_rows(run, _kept_names(run, run.source.ids), batches)
    except InputError:
        return None


def _with_same_rows(run: Run, names: RowIds | None, batches: Sequence[Batch]) -> Batch | None:
    if not (batches := [batch for batch in batches if batch.stop - batch.start == run.source.rows]):
        return None
    require_shared(run.runner, run.source)
    run.source.compute_shared(run.runner.compute, run.runner.memory)
    (content,) = content_digests(run, names, [range(run.source.rows)])
    return next((batch for batch in batches if batch.content == content), None)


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
