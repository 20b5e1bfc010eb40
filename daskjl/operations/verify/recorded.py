"""What a target's record adds to a verification: defaults, a sign of staleness, and the last report."""

import copy
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError, RunError, warn
from daskjl.execution.runner import Runner
from daskjl.operations import recorded
from daskjl.operations.absent_chunks import count_chunks, warn_of_absent_chunks
from daskjl.operations.changes import Snapshot, UpdatePlan, Version, Watch, compare, file_versions
from daskjl.operations.preprocessed import preprocessed
from daskjl.operations.scan import RowReader, is_skipped, open_rows
from daskjl.operations.verify.operation import check_same_rows, verify_sources
from daskjl.operations.verify.report import Pair, Verification
from daskjl.operations.verify.settings import VerifySettings
from daskjl.operations.verify.summary import with_present_names as with_present_names
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.weights import read_weights
from daskjl.storage.location import Location
from daskjl.storage.nodes import node_at
from daskjl.targets.array import TargetArray, read_record
from daskjl.targets.attached import required_text
from daskjl.targets.receipts import honoured_receipts
from daskjl.targets.record import Record
from daskjl.transforms.codes import Codes
from daskjl.transforms.preprocess import Weights, parse_steps


def open_pair(
    source: object,
    target: object,
    storage_options: Mapping[str, Any] | None,
    target_options: Mapping[str, Any] | None,
    selection: SourceOptions,
    preprocess: object,
    weights: object = None,
) -> tuple[Source, Source, Record | None]:
    """The source as the target was made from it, the target, and its record if it has one.

    None stands for the recorded steps or weights. No steps at all are for a source that has been through them.
    """
    projected, record, texts = _open_target(target, target_options)
    raw = recorded.open_as_recorded(source, storage_options, selection, record, verifies=True)
    raw = recorded.in_recorded_order(raw, texts.get("columns"), projected.name)
    if weights is None and (text := texts.get("weights")):
        weights = Weights.from_text(text)
    return (
        with_steps(raw, projected, record, preprocess, read_weights(weights, raw, storage_options)),
        projected,
        record,
    )


def with_steps(
    raw: Source, projected: Source, record: Record | None, preprocess: object, weights: Weights | None = None
) -> Source:
    made_with = parse_steps(record.projection.get("preprocess") if record else None)
    steps = made_with if preprocess is None else parse_steps(preprocess)
    if steps and made_with and steps != made_with:
        warn(f"The target was projected after {', '.join(made_with)}, not after {', '.join(steps)}.")
    return preprocessed(raw, steps, np.float64 if projected.dtype == np.float64 else None, weights)


def _open_target(target: Any, options: Mapping[str, Any] | None) -> tuple[Source, Record | None, dict[str, str | None]]:
    """With its attached texts. `target` may name the group or zip file around the array, or a saved copy of it."""
    opened, holder, record = open_rows(target, options, role="target"), target, None
    if opened.location is not None:
        inside = opened.name.partition(f"{opened.location}/")[2]
        record = read_record(place := opened.location / inside if inside else opened.location)
        holder = target if record is None else place
    if record is None and not isinstance(target, str | os.PathLike):
        record = read_record(target)
    record = record or Record.from_attributes(opened.description.attributes, opened.name)
    if record is None:
        return opened, None, {}
    if not record.complete:
        raise InputError(
            f"The target {opened.name} is incomplete: its run failed or is still going. "
            "To finish it, run daskjl project on it again."
        )
    if record.bits and opened.codes is None:  # An array from open_target holds the decoded rows.
        opened = copy.copy(opened)
        opened.codes = Codes(opened.columns, record.bits)
    attributes = {**getattr(target, "attrs", {}), **opened.description.attributes}
    texts = {
        kind: attributes.get(f"daskjl_{kind}") or required_text(holder, kind, digest)
        for kind, digest in record.attached.items()
    }
    return opened, record, texts


def places_of(target: object, opened: Source) -> list[Location]:
    """Where its values lie, and what the caller named, which may be the group around them."""
    return opened.reads_from() + ([Location.parse(target)] if isinstance(target, str | os.PathLike) else [])


def verify_as_recorded(
    source: Source,
    target: Source,
    record: Record | None,
    settings: VerifySettings,
    runner: Runner,
    non_finite: str | None,
) -> Verification:
    if record is not None:
        settings = replace(
            settings, eps=settings.eps or record.eps, min_distance=settings.min_distance or record.min_distance
        )
        non_finite = non_finite or record.non_finite
    projection = record.projection if record else None
    check_same_rows(source, target)

    def measure() -> Verification:
        return verify_sources(source, target, settings, runner, projection=projection, non_finite=non_finite or "error")

    report = _undisturbed(measure, (source, target), runner)
    for array in (source, target):
        warn_of_absent_chunks(array, count_chunks(array).absent)
    if record is None or (row := _changed_worst_row(report, source, target, record)) is None:
        return report
    warn(f"The target is stale: the files of {source.name} that hold row {row}, of the worst pair, have changed.")
    return replace(report, diagnosis="stale", suggested_k=None)


def _undisturbed(measure: Callable[[], Verification], arrays: Sequence[Source], runner: Runner) -> Verification:
    """The report, unless rows were rewritten meanwhile.

    In some formats an append touches the files of many earlier rows. Those are then measured a second time, and
    watched by their values.
    """
    doubted: Sequence[list[range]] = [[] for _ in arrays]
    first: Verification | None = None
    while True:
        watches = [Watch(array, runner, rows) for array, rows in zip(arrays, doubted, strict=True)]
        try:
            report = measure()
        except InputError:  # A row that cannot be read may be due to a writer.
            for watch in watches:
                _refuse_changed(watch.source, watch.look().touched)
            raise
        looks = [watch.look() for watch in watches]
        for array, look, earlier in zip(arrays, looks, doubted, strict=True):
            is_append = first is None and len(look.touched) == 1 and look.touched[0].stop == array.rows
            _refuse_changed(array, look.changed or ([] if is_append else look.doubted))
            _refuse_changed(array, [] if first in (None, report) else earlier)
        if not any(doubted := [look.doubted for look in looks]):
            return replace(report, source_rows_read=(report.source_rows_read or 0) + watches[0].rows_read)
        first = report


def _refuse_changed(array: Source, rows: list[range]) -> None:
    if rows:
        raise RunError(
            f"{array.name} changed during the verification, in rows {rows[0].start:,} to {rows[-1].stop - 1:,}, "
            "so there is no verdict. Bring the target up to date, and verify again."
        )


def recorded_settings(record: Record) -> VerifySettings | None:
    """Those of the stored verification, without its cache, whose place is not recorded."""
    names = {each.name for each in fields(VerifySettings)} - {"cache"}
    try:
        return VerifySettings(**{name: value for name, value in (record.verified_with or {}).items() if name in names})
    except InputError:
        return None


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
        before = Snapshot((Version(array.rows_of(band), receipt.source_files),) if receipt else ())
        if compare(before, file_versions(source, [array.rows_of(band)]), trust_unknown=True).changed:
            return row
    return None


def remaining_violation(
    record: Record, source: Source, target: Source, runner: Runner, plan: UpdatePlan
) -> dict[str, Any] | None:
    """The stored violation as it is after an update; None if its rows have changed or are gone."""
    try:
        report = Verification.from_dict(record.verification or {})
    except (AttributeError, KeyError, TypeError, ValueError):
        return record.verification
    listed = [pair for pair in report.worst_pairs if pair.distortion > (report.eps or 0)]
    for pair in listed:
        i, j = sorted(_number_now(row, plan) for row in (pair.i, pair.j))
        if i < j < source.rows and (now := measured_again(report, i, j, source, target, runner)):
            if (
                (i, j) == (pair.i, pair.j)
                and pair == report.worst
                and math.isclose(now.ratio, pair.ratio, rel_tol=1e-4)
            ):
                return record.verification
            return with_present_names(replace(report, worst_pairs=(now,), frequent_rows=()), source).to_dict()
    # The report lists only the worst pairs. The others stand as long as there are rows that have not changed.
    has_unlisted = (report.violations or 0) > len(listed) or report.split_zero_pairs
    return record.verification if has_unlisted and plan.outdated != [range(source.rows)] else None


def _number_now(row: int, plan: UpdatePlan) -> int:
    return next((now[row - was.start] for was, now in plan.kept.items() if row in was), row)


def measured_again(report: Verification, i: int, j: int, source: Source, target: Source, runner: Runner) -> Pair | None:
    """Reads two rows of both arrays. None unless they violate the report's eps."""
    policy = "skip" if report.non_finite == "error" else report.non_finite
    jobs = [(RowReader(array.part(row, row + 1), policy), row) for array in (source, target) for row in (i, j)]
    x_i, x_j, y_i, y_j = runner.gather(_read_row, jobs)
    before, after = float(np.square(x_i - x_j).sum()), float(np.square(y_i - y_j).sum())
    scale = max(before, (report.min_distance or 0) ** 2)
    if not (scale > 0 and abs(after - before) > (report.eps or 0) * scale):
        return None
    return Pair(i, j, after / before if before else math.inf, abs(after - before) / scale)


def _read_row(reader: RowReader, row: int) -> Dense:
    """In float64. A row that is skipped is NaN."""
    tile = reader.read(range(row, row + 1))
    values = tile.values if isinstance(tile.values, np.ndarray) else tile.values.toarray()
    return np.asarray(values[0], np.float64) * (np.nan if is_skipped(reader.non_finite, tile.non_finite)[0] else 1)


def open_with_record(target: object, storage_options: Mapping[str, Any] | None) -> tuple[Source, Record | None]:
    return _open_target(target, storage_options)[:2]
