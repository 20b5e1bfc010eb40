"""The function `project`."""

import logging
import os
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from numpy.typing import DTypeLike

from daskjl.distortion.bounds import min_dim, supported_eps
from daskjl.errors import InputError, warn
from daskjl.execution.choose import ClientLike, runner_for
from daskjl.operations.absent_chunks import refuse_absent_chunks, warn_of_absent_chunks
from daskjl.operations.project import isometry
from daskjl.operations.project.attempts import verify_and_retry
from daskjl.operations.project.existing import continued_target
from daskjl.operations.project.report import Projected
from daskjl.operations.project.request import ISOMETRY, Request, checked_request
from daskjl.operations.project.update import Updater
from daskjl.operations.sizing import eps_text, warn_unless_shrinking
from daskjl.projection import Projection
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.storage.location import Location
from daskjl.targets import files
from daskjl.targets.array import read_record
from daskjl.targets.claim import claimed
from daskjl.targets.groups import ParentGroups
from daskjl.targets.guard import refuse_overlap, target_location
from daskjl.targets.record import Record
from daskjl.targets.writer import TargetWriter

log = logging.getLogger("daskjl")


def project(
    source: object,
    target: str | os.PathLike[str],
    eps: float | None = None,
    *,
    k: int | None = None,
    like: object = None,
    projection: Projection | None = None,
    method: str | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    bound: str = "exact",
    delta: float | None = None,
    expected_rows: int | None = None,
    non_finite: str = "error",
    strict: bool = False,
    checksum: bool = False,
    verify: bool | Mapping[str, Any] = False,
    attempts: int = 1,
    overwrite: bool = False,
    client: ClientLike = None,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Projected:
    """Project the rows of `source` into the Zarr array `target`.

    `eps` sizes the target, unless `k`, `projection` or `like` (another target) does. `method` defaults to `srht` and
    `seed` to 0. Calling it again finishes an interrupted target, or projects only the rows that have changed.
    `verify` may be a mapping of `verify`'s keywords. Further keywords are the method's own options.
    """
    started = time.perf_counter()
    if like is not None:
        projection, eps = _followed(like, projection, eps, attempts, storage_options)
    if projection is not None and not isinstance(projection, Projection):
        raise InputError(f"projection must be a daskjl.Projection, not {type(projection).__name__}.")
    request = checked_request(
        given=projection,
        method=method,
        seed=seed,
        options=options,
        k=k,
        eps=eps,
        bound=bound,
        delta=delta,
        expected_rows=expected_rows,
        dtype=dtype,
        non_finite=non_finite,
        attempts=attempts,
        verify=verify,
    )
    runner = runner_for(client)
    place = target_location(target, storage_options)
    opened = open_source(source, storage_options)
    for note in opened.notes:
        log.info("%s", note)
    refuse_overlap(place, opened.reads_from())
    if continued_target(request, opened, place, overwrite=overwrite) is None:
        request.new_spec(opened)  # for its refusals, which must come before the lock is written
    _check_fit(request, opened)
    if strict:
        refuse_absent_chunks(opened)
    parents = ParentGroups.of(place, opened.rows)

    with claimed(place) as claim:
        updater = Updater(request, opened, TargetWriter(claim, parents, _dimensions(opened, place)), runner, checksum)
        # Asked again, since another run may have written the target while this one waited for its claim.
        existing = continued_target(request, opened, place, overwrite=overwrite)
        updated = updater.resume(*existing) if existing else updater.create(request.new_record(opened))
        _warn_about(updated.record, opened)
        attempted = verify_and_retry(updater, updated, request.verify) if request.verify else None

    updated = attempted.updated if attempted else updated
    array, record = updated.array, updated.record
    notes = attempted.notes if attempted else ()
    if request.method == ISOMETRY:
        notes += ("isometry depends on the data: new rows cannot be added to this target or mapped into its space.",)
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
        notes=notes,
    )


def _followed(
    like: object, projection: object, eps: float | None, attempts: int, storage_options: Mapping[str, Any] | None
) -> tuple[Projection, float | None]:
    """The projection of another target, and its eps unless one is given."""
    if projection is not None:
        raise InputError("Give either like or projection, not both.")
    if attempts != 1:
        raise InputError("Another seed would leave the space of the target to follow: like allows no further attempts.")
    followed = Projection.from_store(like, storage_options)
    record = read_record(like, storage_options)
    return followed, record.eps if eps is None and record is not None else eps


def _check_fit(request: Request, source: Source) -> None:
    request.dtype_for(source)
    if request.method == ISOMETRY:
        isometry.refuse_too_large(source)
    if request.verify is not None:
        request.verify.check_budget(source.rows)
    if request.k is not None:
        warn_unless_shrinking(request.k, source.columns)


def _dimensions(source: Source, target: Location) -> tuple[str, str]:
    """xarray wants one length for each name in a group, so only the source's own group shares the rows' name."""
    name = files.base_name(target).removesuffix(".zarr")
    beside = source.location is not None and source.location.parent == target.parent
    return (source.row_dimension if beside else None) or f"{name}_row", f"{name}_component"


def _warn_about(record: Record, source: Source) -> None:
    warn_of_absent_chunks(source, record.missing_chunks, " --strict refuses it.")
    if record.non_finite_values:
        fate = f"their {record.rows_skipped} rows are NaN in the target" if record.rows_skipped else "they count as 0"
        warn(f"{source.name} holds {record.non_finite_values} NaN or infinite values; {fate}.")
    if record.bound is None or record.eps is None:
        return
    k, rows = record.projection["k"], max(source.rows, 2)
    if (needed := min_dim(rows, record.eps, bound=record.bound, delta=record.delta)) > k:
        supported = supported_eps(rows, k, bound=record.bound, delta=record.delta)
        instead = f"; it supports eps {eps_text(supported)}" if supported else ""
        warn(
            f"The {rows} rows have outgrown k = {k}: eps {record.eps:g} now needs k = {needed}{instead}. "
            "To make room, project anew with --overwrite and --expected-rows."
        )
