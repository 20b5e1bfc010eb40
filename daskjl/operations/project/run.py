"""A run of `project` that is opened and checked. Nothing here writes."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from daskjl.distortion.bounds import effective_delta
from daskjl.errors import InputError
from daskjl.execution.choose import runner_for
from daskjl.execution.runner import Runner
from daskjl.operations.absent_chunks import refuse_absent_chunks
from daskjl.operations.partition import Partition, choose_band_rows, partition_work
from daskjl.operations.preprocessed import preprocessed
from daskjl.operations.project.existing import Existing, continued, existing_target, open_as_recorded, replayed
from daskjl.operations.project.losses import refuse_low_space
from daskjl.operations.project.names import warn_of_misleading_name
from daskjl.operations.project.provenance import describe
from daskjl.operations.project.request import IsometryRequest, Request
from daskjl.operations.project.tasks import Work
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.storage.location import Location
from daskjl.targets.array import TargetArray, read_record
from daskjl.targets.groups import ParentGroups
from daskjl.targets.guard import refuse_overlap, target_location
from daskjl.targets.record import Record


@dataclass(frozen=True)
class Run:
    request: Request

    source: Source
    """With its preprocessing steps."""

    target: Location
    parents: ParentGroups
    runner: Runner

    found: Existing | None
    """The target to go on with, as it was before any claim."""

    remade: Record | None
    """The target's own record, if it is overwritten `like` itself."""

    @classmethod
    def of(cls, asked: SimpleNamespace) -> "Run":
        """`asked` holds the keywords of `daskjl.project`."""
        runner, options = runner_for(asked.client, asked.progress), asked.target_storage_options
        target_options = asked.storage_options if options is None else options
        target = target_location(asked.target, target_options)
        try:
            found = existing_target(target, asked.overwrite)
        except InputError:
            refuse_overlap(target, open_as_recorded(asked, None).reads_from())  # the likelier cause
            raise
        asked = replayed(asked, found)
        kind = IsometryRequest if asked.method == "isometry" else Request
        request = kind.of(asked, target_options, found and found.record.eps)
        source = open_as_recorded(asked, found)
        refuse_overlap(target, source.reads_from())
        source = preprocessed(source, request.preprocess, request.dtype_for(source))
        if found is None:
            request.spec(source)  # for its refusals, which must come before the lock is written
        else:
            found = continued(request, source, found)
        if request.verify is not None:
            request.verify.check_budget(source.rows)
            request = replace(request, verify=request.verify.located(source, [target], target_options))
        request.sizing.warn_unless_shrinking(source.columns)
        if asked.strict:
            refuse_absent_chunks(source)
        parents = ParentGroups.of(target, source.rows)
        if found is None and not parents.in_anndata:
            warn_of_misleading_name(asked.source, target)
        is_remade = isinstance(asked.like, str | os.PathLike) and Location.parse(asked.like) == target
        return cls(request, source, target, parents, runner, found, read_record(target) if is_remade else None)

    @cached_property
    def described(self) -> dict[str, Any]:
        """The source as a record tells of it. Taken before any row is read, so that a change meanwhile shows later."""
        return describe(self.source, self.target)

    def source_anew(self) -> Source:
        """For a pass over rows that may have changed since the last, whose sums for the steps it must not use."""
        return preprocessed(self.source, self.request.preprocess, self.request.dtype_for(self.source))

    def new_record(self) -> Record:
        request, sizing = self.request, self.request.sizing
        record = Record(
            projection=request.spec(self.source),
            source=self.described,
            requested_seed=request.seed,
            bound=sizing.bound if request.sized_by_eps else None,
            delta=effective_delta(sizing.bound, sizing.delta) if request.sized_by_eps else None,
            non_finite=request.non_finite,
            retrying=request.may_retry,
        )
        if (old := self.remade) is not None and old.eps == sizing.eps:  # so that the job that made it goes on with it
            record = replace(
                record, bound=old.bound, delta=old.delta, requested_seed=old.requested_seed, seed_settled=True
            )
        return request.with_eps(record)

    def new_array(self, k: int) -> TargetArray:
        source, dtype = self.source, self.request.dtype_for(self.source)
        band_rows = choose_band_rows(source, k, dtype, max(source.rows, self.request.sizing.expected_rows))
        return TargetArray(self.target, self.parents.zarr_format, source.rows, k, band_rows, dtype)

    def partition(self, work: Work, runs: list[range], reserved: int = 0) -> Partition:
        """Refuses work that does not fit a task's memory, of which a listener takes the `reserved` bytes."""
        return partition_work(
            self.source,
            Projection.from_dict(work.spec).transform,
            work.dtype,
            work.array.band_rows,
            slots=self.runner.slots,
            memory=self.runner.memory - reserved,
            rows_to_do=rows_in(work.array, runs),
            cleans=work.non_finite != "error",
            remote=not self.target.is_local,
        )

    def require_space(self, array: TargetArray, runs: list[range]) -> None:
        if not self.request.accept_low_space:
            refuse_low_space(array, sum(map(len, runs)))


def rows_in(array: TargetArray, runs: list[range]) -> int:
    return sum(len(array.rows_of(run)) for run in runs)
