"""A run of `project`, from its keywords to its result."""

import time
from datetime import UTC, datetime
from types import SimpleNamespace

from daskjl.errors import warn
from daskjl.execution.choose import runner_for
from daskjl.operations.absent_chunks import refuse_absent_chunks, warn_of_absent_chunks
from daskjl.operations.project.attempts import verify_and_retry
from daskjl.operations.project.existing import continued_target
from daskjl.operations.project.isometry import IsometryRequest, IsometryUpdater
from daskjl.operations.project.report import Projected
from daskjl.operations.project.request import Request
from daskjl.operations.project.update import Updater
from daskjl.operations.scan import open_rows
from daskjl.operations.sizing import Sizing, eps_text
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.storage.location import Location
from daskjl.targets import files
from daskjl.targets.claim import claimed
from daskjl.targets.groups import ParentGroups
from daskjl.targets.guard import refuse_overlap, target_location
from daskjl.targets.record import Record
from daskjl.targets.writer import TargetWriter


def project_as_asked(asked: SimpleNamespace) -> Projected:
    """`asked` holds the keywords of `daskjl.project`."""
    started = time.perf_counter()
    kind, updating = (IsometryRequest, IsometryUpdater) if asked.method == "isometry" else (Request, Updater)
    request, runner = kind.of(asked), runner_for(asked.client, asked.progress)
    place = target_location(asked.target, asked.storage_options)
    opened = open_rows(asked.source, asked.storage_options)
    refuse_overlap(place, opened.reads_from())
    if continued_target(request, opened, place) is None:
        request.spec(opened)  # for its refusals, which must come before the lock is written
    request.dtype_for(opened)
    if request.verify is not None:
        request.verify.check_budget(opened.rows)
    request.sizing.warn_unless_shrinking(opened.columns)
    if asked.strict:
        refuse_absent_chunks(opened)
    parents = ParentGroups.of(place, opened.rows)

    with claimed(place) as claim:
        updater = updating(request, opened, TargetWriter(claim, parents, _dimensions(opened, place)), runner)
        # Asked again, since another run may have written the target while this one waited for its claim.
        existing = continued_target(request, opened, place)
        updated = updater.resume(*existing) if existing else updater.create(request.new_record(opened))
        _warn_about(updated.record, opened)
        attempted = verify_and_retry(updater, updated, request.verify) if request.verify else None

    updated = attempted.updated if attempted else updated
    array, record = updated.array, updated.record
    return Projected(
        source=opened.name,
        target=str(place),
        rows=array.rows,
        d=opened.columns,
        k=array.k,
        method=request.method,
        seed=record.projection["seed"],
        dtype=array.dtype.name,
        eps=record.eps,
        rows_projected=updated.rows_projected,
        rows_reused=array.rows - updated.rows_projected,
        rows_skipped=record.rows_skipped,
        non_finite_values=record.non_finite_values,
        missing_chunks=record.missing_chunks,
        source_bytes=opened.nbytes,
        target_bytes=array.rows * array.k * array.dtype.itemsize,
        attempts=attempted.seeds_tried if attempted else 1,
        seconds=time.perf_counter() - started,
        finished_at=datetime.now(UTC).isoformat(timespec="seconds"),
        verification=attempted.verification if attempted else None,
        notes=(attempted.notes if attempted else ()) + request.notes,
    )


def _dimensions(source: Source, target: Location) -> tuple[str, str]:
    """xarray wants one length for each name in a group, so only the source's own group shares the rows' name."""
    name = files.base_name(target).removesuffix(".zarr")
    beside = source.location is not None and source.location.parent == target.parent
    return (source.row_dimension if beside else None) or f"{name}_row", f"{name}_component"


def _warn_about(record: Record, source: Source) -> None:
    warn_of_absent_chunks(source, record.missing_chunks, f" {option('strict', True)} refuses it.")
    if record.non_finite_values:
        fate = f"their {record.rows_skipped} rows are NaN in the target" if record.rows_skipped else "they count as 0"
        warn(f"{source.name} holds {record.non_finite_values} NaN or infinite values; {fate}.")
    if record.bound is None or record.eps is None:
        return
    k, sizing = record.projection["k"], Sizing(None, record.eps, record.bound, record.delta, 0)
    if (needed := sizing.needed_k(source.rows, record.eps)) > k:
        instead = f"; it supports eps {eps_text(least)}" if (least := sizing.least_eps(source.rows, k)) else ""
        warn(
            f"The {source.rows} rows have outgrown k = {k}: eps {record.eps:g} now needs k = {needed}{instead}. "
            f"To make room, project anew with {option('overwrite', True)} and {option('expected_rows')}."
        )
