"""A run of `project`, from its keywords to its result."""

import time
from contextlib import ExitStack
from datetime import UTC, datetime
from types import SimpleNamespace

from daskjl.errors import warn
from daskjl.operations.absent_chunks import count_chunks, warn_of_absent_chunks
from daskjl.operations.preprocessed import unprocessed
from daskjl.operations.project.attempts import Attempted, verify_and_retry
from daskjl.operations.project.existing import continued, existing_target
from daskjl.operations.project.isometry import IsometryUpdater
from daskjl.operations.project.report import Projected
from daskjl.operations.project.request import IsometryRequest
from daskjl.operations.project.run import Run, rows_in
from daskjl.operations.project.update import Updater
from daskjl.operations.sizing import Sizing, eps_text
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.targets.claim import claimed
from daskjl.targets.record import Record
from daskjl.transforms.registry import rotation_advice


def project_as_asked(asked: SimpleNamespace) -> Projected:
    """`asked` holds the keywords of `daskjl.project`."""
    started, run = time.perf_counter(), Run.of(asked)
    request, source = run.request, run.source
    with claimed(run.target) as claim, ExitStack() as ending:
        updater = (IsometryUpdater if isinstance(request, IsometryRequest) else Updater)(run, claim)
        ending.callback(updater.drop_stream)
        # Asked again, since another run may have written the target while this one waited for its claim.
        found = existing_target(run.target, request.overwrite)
        updated = updater.resume(*continued(request, source, found)) if found else updater.create(run.new_record())
        _warn_about(updated.record, source)
        done = verify_and_retry(updater, updated, request.verify) if request.verify else Attempted(updated)

    array, record = done.updated.array, done.updated.record
    rows_projected, notes = rows_in(array, done.updated.written), [*done.notes, *request.notes]
    if not (found or request.given or request.notes):
        notes += filter(None, [rotation_advice(request.method, source.columns, array.k, source.sparse)])
    return Projected(
        source=source.name,
        target=str(run.target),
        rows=array.rows,
        d=source.columns,
        k=array.k,
        method=request.method,
        seed=record.projection["seed"],
        dtype=array.dtype.name,
        eps=record.eps if record.eps_fixed else None,
        rows_projected=rows_projected,
        rows_reused=array.rows - rows_projected,
        rows_skipped=record.rows_skipped,
        non_finite_values=record.non_finite_values,
        missing_chunks=record.missing_chunks,
        source_bytes=unprocessed(source).nbytes,
        target_bytes=array.rows * array.k * array.dtype.itemsize,
        attempts=done.seeds_tried,
        seconds=time.perf_counter() - started,
        finished_at=datetime.now(UTC).isoformat(timespec="seconds"),
        verification=done.verification,
        notes=tuple(notes),
        non_finite=record.non_finite,
        preprocess=request.preprocess,
    ).stored_at(run.target)


def _warn_about(record: Record, source: Source) -> None:
    absent = record.missing_chunks if source.location else count_chunks(source).absent
    warn_of_absent_chunks(source, absent, f" {option('strict', True)} refuses it.")
    if record.non_finite_values:
        fate = f"their {record.rows_skipped} rows are NaN in the target" if record.rows_skipped else "they count as 0"
        warn(f"{source.name} holds {record.non_finite_values} NaN or infinite values; {fate}.")
    if record.bound is None or record.eps is None:
        return
    k, sizing, shape = (
        record.projection["k"],
        Sizing(None, record.eps, record.bound, record.delta, 0),
        (source.rows, source.columns),
    )
    if (needed := sizing.needed_k(*shape, record.eps)) > k:
        instead = f"; it supports eps {eps_text(least)}" if (least := sizing.least_eps(*shape, k)) else ""
        warn(
            f"The {source.rows} rows have outgrown k = {k}: eps {record.eps:g} now needs k = {needed}{instead}. "
            f"To make room, project anew with {option('overwrite', True)} and {option('expected_rows')}."
        )
