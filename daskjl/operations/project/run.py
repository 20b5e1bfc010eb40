"""A run of `project` or `append` that is opened and checked. Nothing here writes."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from daskjl.distortion.bounds import effective_delta
from daskjl.errors import InputError, RunError
from daskjl.execution.choose import runner_for
from daskjl.execution.runner import Runner
from daskjl.operations.absent_chunks import refuse_absent_chunks
from daskjl.operations.partition import Partition, appended_band_rows, choose_band_rows, partition_work
from daskjl.operations.preprocessed import preprocessed, preprocessing_of, unprocessed
from daskjl.operations.project.request import Existing, IsometryRequest, Keywords, Request, differences
from daskjl.operations.project.tasks import Work
from daskjl.operations.recorded import describe, describe_batches, in_recorded_order, is_described, open_as_recorded
from daskjl.operations.scan import open_rows
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.sources.weights import read_weights
from daskjl.spelling import option
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.targets.array import TargetArray, read_record, record_of
from daskjl.targets.attached import read_attached, required_text, text_digest
from daskjl.targets.groups import ParentGroups
from daskjl.targets.guard import (
    existing_array,
    refuse_overlap,
    refuse_strangers_in_array,
    target_location,
    warn_of_misleading_name,
)
from daskjl.targets.ledger import as_committed
from daskjl.targets.record import Record
from daskjl.transforms.preprocess import Weights
from daskjl.units import size_text


@dataclass(frozen=True)
class Run:
    asked: Keywords
    request: Request

    source: Source
    """In the target's order of columns, and with its preprocessing steps."""

    target: Location
    parents: ParentGroups
    runner: Runner

    found: Existing | None
    """The target to go on with, as it was before any claim."""

    remade: Record | None
    """The target's own record, if it is overwritten `like` itself."""

    texts: dict[str, str]
    """What the target is to have attached."""

    @classmethod
    def of(cls, asked: Keywords) -> "Run":
        runner, target = runner_for(asked.client, asked.progress), target_location(asked.target, asked.target_options)
        try:
            found = existing_target(target, asked)
        except InputError:
            # This is the likelier cause.
            refuse_overlap(
                target, open_as_recorded(asked.source, asked.storage_options, asked.selection, None).reads_from()
            )
            raise
        asked, record = (asked, None) if found is None else (asked.completed_from(found), found.record)
        request = (IsometryRequest if asked.method == "isometry" else Request).of(asked, record)
        source = _opened(asked, record)
        refuse_overlap(target, source.reads_from())
        if record is not None:
            _refuse_other_source(asked, source, target, record)
        source, texts = _with_known_columns(asked, source, target, record)
        if (weights := _weights(asked, request, source, target, record)) is not None:
            texts["weights"] = weights.text
        source = preprocessed(source, request.preprocess, request.dtype_for(source), weights)
        if found is None:
            request.spec(source)  # Its refusals must come before the lock is written.
        else:
            refuse_other_parameters(asked, request, source, found)
        if request.verify is not None:
            request.verify.check_budget(source.rows)
            request = replace(request, verify=request.verify.located(source, [target], asked.target_options))
        if found is None:
            request.sizing.warn_unless_smaller(unprocessed(source), request.dtype_for(source))
        if asked.strict:
            refuse_absent_chunks(source)
        parents = ParentGroups.of(target, found.array.rows if found and asked.appends else source.rows)
        if found is None and not parents.in_anndata:
            warn_of_misleading_name(asked.source, target)
        is_remade = isinstance(asked.like, str | os.PathLike) and Location.parse(asked.like) == target
        return cls(
            asked, request, source, target, parents, runner, found, read_record(target) if is_remade else None, texts
        )

    def found_now(self) -> Existing | None:
        """Asked again under the claim, since another run may have written the target in the meantime."""
        found = existing_target(self.target, self.asked)
        if found is not None and found != self.found:
            if found.record.attached not in (self.attached, self.found and self.found.record.attached):
                raise RunError(f"Another run has just changed the columns of {self.target}. Run this one again.")
            _refuse_other_source(self.asked, self.source, self.target, found.record)
            refuse_other_parameters(self.asked, self.request, self.source, found)
        return found

    @property
    def attached(self) -> dict[str, str]:
        return {kind: text_digest(text) for kind, text in self.texts.items()}

    @cached_property
    def described(self) -> dict[str, Any]:
        """The source as a record tells of it. Taken before any row is read, so that a change meanwhile shows later."""
        return describe_batches(self.source) if self.asked.appends else describe(self.source, self.target)

    def source_anew(self) -> Source:
        """For a pass over rows that may have changed since the last, whose sums for the steps it must not use."""
        steps, weights = preprocessing_of(self.source)
        return preprocessed(self.source, steps, self.request.dtype_for(self.source), weights)

    def new_record(self) -> Record:
        request, sizing = self.request, self.request.sizing
        record = Record(
            projection=request.spec(self.source),
            source=self.described | {"listing": ""},
            requested_seed=request.seed,
            bound=sizing.bound if request.sized_by_eps else None,
            delta=effective_delta(sizing.bound, sizing.delta) if request.sized_by_eps else None,
            non_finite=request.non_finite,
            retrying=request.may_retry,
            attached=self.attached,
            bits=sizing.bits,
        )
        if (old := self.remade) is not None and old.eps == sizing.eps:  # so that the job that made it goes on with it
            record = replace(
                record, bound=old.bound, delta=old.delta, requested_seed=old.requested_seed, seed_settled=True
            )
        return request.with_eps(record)

    def new_array(self, k: int) -> TargetArray:
        source, dtype = self.source, self.request.dtype_for(self.source)
        band_rows = choose_band_rows(source, k, dtype, max(source.rows, self.request.sizing.expected_rows))
        if self.asked.appends:
            band_rows = appended_band_rows(source, k, dtype)
        return TargetArray(
            self.target, self.parents.zarr_format, source.rows, k, band_rows, dtype, self.request.sizing.bits
        )

    def partition(self, work: Work, runs: list[range], reserved: int = 0) -> Partition:
        """For runs of bands. Refuses work that does not fit a task's memory, of which a listener takes `reserved`."""
        return partition_work(
            self.source,
            Projection.from_dict(work.spec).transform,
            work.dtype,
            work.array.band_rows,
            slots=self.runner.slots,
            memory=self.runner.memory - reserved,
            rows_to_do=sum(len(work.source_rows(bands)) for bands in runs),
            cleans=work.non_finite != "error",
            remote=not self.target.is_local,
        )

    def require_space(self, array: TargetArray, runs: list[range]) -> None:
        """Refuses to write these runs of bands if they would fill the disk."""
        free, band_bytes = files.free_space(array.location), array.chunk_bytes + 4
        if self.asked.accept_low_space or free is None or sum(map(len, runs)) * band_bytes <= free:
            return
        # Chunks that are there already are replaced.
        held = sum(
            Path(folder, name).lstat().st_size for folder, _, names in os.walk(array.location.path) for name in names
        )
        if (needed := array.bands * band_bytes - held) > free:
            raise InputError(
                f"The target {array.location} needs {size_text(needed)}, but its disk has only {size_text(free)} free. "
                f"Make room, choose another place or a smaller k, or insist with {option('accept_low_space', True)}."
            )


def existing_target(target: Location, asked: Keywords) -> Existing | None:
    """None if the run starts afresh. Refuses a place that holds something else."""
    node = existing_array(target)
    if node is None:
        return None
    if asked.overwrite:
        refuse_strangers_in_array(target)
        return None
    record, array = record_of(node, str(target)), TargetArray.from_node(target, node)
    if record is None or array is None or array.k != record.projection["k"]:
        cause = "that daskjl did not write" if record is None else "that another program has rewritten"
        raise _refusal(target, f"holds an array {cause}")
    if asked.appends and record.batches is None:
        raise InputError(
            f"The target {target} was made by project, and mirrors its source, so nothing can be appended to it. "
            f"To add rows in the same space, append to a new target, with {option('like', str(target))}."
        )
    if record.batches is not None and not asked.appends:
        raise InputError(
            f"The target {target} was made by append, and may hold rows whose source is gone. Add to it with append, "
            f"or choose another target. {option('overwrite', True)} would delete all its rows."
        )
    record = as_committed(record, target, array.rows)
    # A first append that failed has left no rows, and its settings bind nobody.
    is_sized = any(given is not None for given in (asked.k, asked.eps, asked.bits, asked.like, asked.projection))
    return None if record.batches == 0 and is_sized else Existing(array, record)


def _opened(asked: Keywords, record: Record | None) -> Source:
    """A new target is read with the column, ids and row dimension of the one that it is `like`, if those apply."""
    followed = read_record(asked.like, asked.target_options) if record is None and asked.like is not None else None
    if followed is not None and (options := followed.source.get("options")):
        with suppress(InputError):
            return open_rows(asked.source, asked.storage_options, **options | asked.selection.given())
    return open_as_recorded(asked.source, asked.storage_options, asked.selection, record)


def _with_known_columns(
    asked: Keywords, source: Source, target: Location, record: Record | None
) -> tuple[Source, dict[str, str]]:
    """The source in the order of the columns that the matrix was made for, and the texts to attach."""
    columns = None
    if record is not None:
        columns = required_text(target, "columns", record.attached.get("columns"))
        cure = f"Restore them, or project all rows again with {option('overwrite', True)}."
        source = in_recorded_order(source, columns, target, "" if asked.appends else cure)
    if asked.like is not None:
        followed = read_attached(asked.like, "columns", asked.target_options)
        source, columns = in_recorded_order(source, followed, asked.like), columns or followed
    elif asked.projection is not None and (schema := asked.projection.schema) is not None:
        source, columns = in_recorded_order(source, schema.to_text(), "the projection"), columns or schema.to_text()
    columns = (source.description.schema and source.description.schema.to_text()) or columns
    return source, {"columns": columns} if columns else {}


def _weights(
    asked: Keywords, request: Request, source: Source, target: Location, record: Record | None
) -> Weights | None:
    """Those that were given must agree with those of a given matrix, and of an existing target."""
    weights = read_weights(asked.weights, source, asked.storage_options)
    if request.given is not None:
        if weights is not None and _digest(weights) != _digest(request.given.weighting):
            raise InputError(f"The projection to follow has other weights, or none. Leave {option('weights')} out.")
        weights = request.given.weighting
    if record is None:
        return weights
    text = required_text(target, "weights", record.attached.get("weights"))
    recorded = None if text is None else Weights.from_text(text)
    if _digest(weights) != _digest(recorded) and (weights is not None or request.given is not None):
        raise _refusal(target, "was made with other weights" if recorded else "was made without weights")
    return recorded


def _digest(weights: Weights | None) -> str | None:
    return None if weights is None else weights.digest


def _refuse_other_source(asked: Keywords, source: Source, target: Location, record: Record) -> None:
    if not (asked.appends or asked.relocate or is_described(source, record.source)):
        raise InputError(
            f"The target {target} was made from another source, "
            f"{'also ' * (record.source['name'] == source.name)}{record.source['name']}. If this is that source, "
            f"moved, copied or grown, give {option('relocate', True)}: k and the seed stay, and only rows that differ "
            f"are written. Otherwise choose another target, or replace it with {option('overwrite', True)}."
        )
    for name in () if asked.appends or asked.relocate else ("column", "row_dimension"):
        was, now = record.source.get(name), getattr(source.description, name)
        if was != now and (name in source.description.options or (name == "column" and name in record.source)):
            raise _refusal(target, f"was made with other parameters: {name} {was}, not {now}")


def refuse_other_parameters(asked: Keywords, request: Request, source: Source, found: Existing) -> None:
    if listed := differences(request, source, found):
        cause, target = f"was made with other parameters: {'; '.join(listed)}", found.array.location
        if asked.appends:
            cure = "Leave the settings out, since it has them on record, or append to another target."
            if source.columns != (d := found.record.projection["d"]):
                cure = f"It takes rows of {d:,} columns, and {source.name} has {source.columns:,}."
            raise InputError(f"The target {target} {cause}. {cure}")
        raise _refusal(target, cause)


def _refusal(target: Location, cause: str) -> InputError:
    cure = f"Choose another target, or replace it with {option('overwrite', True)}."
    return InputError(f"The target {target} {cause}. {cure}")
