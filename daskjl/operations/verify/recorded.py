"""What a target's record adds to a verification: defaults, a sign of staleness, and the last report."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.errors import InputError, warn
from daskjl.execution.runner import Runner
from daskjl.operations.absent_chunks import count_chunks, warn_of_absent_chunks
from daskjl.operations.preprocessed import preprocessed
from daskjl.operations.scan import open_rows
from daskjl.operations.verify.changes import Watch
from daskjl.operations.verify.operation import check_same_rows, verify_sources
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings
from daskjl.sources.source import Source
from daskjl.storage.location import Location
from daskjl.storage.nodes import node_at
from daskjl.targets.array import TargetArray, read_record
from daskjl.targets.receipts import honoured_receipts
from daskjl.targets.record import Record
from daskjl.transforms.preprocess import parse_steps


def open_with_record(target: object, storage_options: Mapping[str, Any] | None) -> tuple[Source, Record | None]:
    """The record is that of the array which is opened: `target` may name the group or the zip file around it."""
    opened = open_rows(target, storage_options, role="target")
    record = None
    if opened.location is not None:
        inside = opened.name.partition(f"{opened.location}/")[2]
        record = read_record(opened.location / inside if inside else opened.location)
    if record is None and not isinstance(target, str | os.PathLike):
        record = read_record(target)
    if record is not None and not record.complete:
        raise InputError(
            f"The target {opened.name} is incomplete: its run failed or is still going. "
            "To finish it, run daskjl project on it again."
        )
    return opened, record


def places_of(target: object, opened: Source) -> list[Location]:
    """Where its values lie, and what the caller named, which may be the group around them."""
    return opened.reads_from() + ([Location.parse(target)] if isinstance(target, str | os.PathLike) else [])


def open_as_recorded(
    source: object, storage_options: Mapping[str, Any] | None, record: Record | None, **selection: str | None
) -> Source:
    """With the recorded column, ids and row dimension, unless others are given or this source has no such thing."""
    given = {name: value for name, value in selection.items() if value is not None}
    options = (record.source.get("options") if record else None) or {}
    recorded = {name: options[name] for name in selection if name in options}
    try:
        return open_rows(source, storage_options, **recorded | given)
    except InputError:
        # The same values may have been copied to another format, or without their names.
        for dropped in ({"ids"} & recorded.keys(), recorded.keys()):
            with suppress(InputError):
                if dropped := set(dropped) - given.keys():
                    kept = {name: value for name, value in (recorded | given).items() if name not in dropped}
                    opened = open_rows(source, storage_options, **kept)
                    if all(getattr(opened, name) is None for name in dropped - {"ids"}):
                        return opened
        raise


def with_steps(source: Source, target: Source, record: Record | None, preprocess: object) -> Source:
    """None stands for the recorded steps. No steps at all are for a source that has been through them already."""
    recorded = parse_steps(record.projection.get("preprocess") if record else None)
    steps = recorded if preprocess is None else parse_steps(preprocess)
    if steps and recorded and steps != recorded:
        warn(f"The target was projected after {', '.join(recorded)}, not after {', '.join(steps)}.")
    return preprocessed(source, steps, np.float64 if target.dtype == np.float64 else None)


def verify_as_recorded(
    source: Source,
    target: Source,
    record: Record | None,
    settings: VerifySettings,
    runner: Runner,
    non_finite: str | None,
) -> Verification:
    if record is not None:
        settings, non_finite = replace(settings, eps=settings.eps or record.eps), non_finite or record.non_finite
    projection = record.projection if record else None
    check_same_rows(source, target)
    watches = [Watch(array, runner) for array in (source, target)]
    try:
        report = verify_sources(
            source, target, settings, runner, projection=projection, non_finite=non_finite or "error"
        )
    except InputError:
        for watch in watches:
            watch.refuse_if_rewritten()
        raise
    for watch in watches:
        watch.refuse_if_rewritten(report)
    for array in (source, target):
        warn_of_absent_chunks(array, count_chunks(array).absent)
    if record is None or (row := _changed_worst_row(report, source, target, record)) is None:
        return report
    warn(f"The target is stale: the files of {source.name} that hold row {row}, of the worst pair, have changed.")
    return replace(report, diagnosis="stale", suggested_k=None)


def stored_verification(stored: Any, verified_with: Any, settings: VerifySettings) -> Verification | None:
    """None if it was made with other settings, lacks a figure or is malformed: verifying again invents nothing."""
    if not settings.matches(verified_with):
        return None
    try:
        report = Verification.from_dict(stored)
        str(report)
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    # Release 1 could store each of these.
    empty_certificate = report.verdict == "certified" and report.worst is None
    overlooked_split = report.split_zero_pairs and report.verdict not in ("violated", "measured")
    useless_advice = (report.suggested_k or 0) >= report.d
    return None if empty_certificate or overlooked_split or useless_advice else report


def _changed_worst_row(report: Verification, source: Source, target: Source, record: Record) -> int | None:
    """Without this, the report would blame the matrix, and suggest a larger k."""
    if report.verdict != "violated" or report.worst is None or source.location is None or target.location is None:
        return None
    node = node_at(target.location) if source.is_known_as(record.source["identity"]) else None
    if node is None or (array := TargetArray.from_node(target.location, node)) is None:
        return None
    for row in (report.worst.i, report.worst.j):
        band = row // array.band_rows
        (receipt,) = honoured_receipts(array, [band], thorough=False)
        if receipt is not None and receipt.source_files != source.fingerprints([array.rows_of(band)])[0].digest:
            return row
    return None
