"""Bringing a claimed target up to date.

The order is what makes any interruption safe: the record says `incomplete` before a chunk is touched, and `complete`
only after every band's receipt has been checked against the source once more.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from daskjl.errors import InputError, RunError
from daskjl.execution.runner import Runner
from daskjl.operations.partition import Partition, choose_band_rows, partition_work
from daskjl.operations.preflight import require_shared
from daskjl.operations.project.request import Request, describe
from daskjl.operations.project.survey import Survey, survey
from daskjl.operations.project.tasks import Work, origins_of, project_bands, project_share, write_shares
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.targets.array import TargetArray
from daskjl.targets.receipts import bands_with_receipts
from daskjl.targets.record import Record
from daskjl.targets.writer import TargetWriter


@dataclass(frozen=True)
class Updated:
    array: TargetArray
    record: Record
    rows_projected: int


@dataclass(frozen=True)
class Updater:
    request: Request
    source: Source
    writer: TargetWriter
    runner: Runner

    def create(self, record: Record) -> Updated:
        """Replace whatever is there. All that can be refused is refused before that."""
        self.check_workers()
        array = self._new_array(record.projection["k"])
        partition = self._partition(array, record, array.rows)
        self.writer.start_afresh(array, record)
        self._project(array, record, partition, Survey())
        return self._seal(array, record, array.rows)

    def resume(self, before: TargetArray, record: Record) -> Updated:
        """Project only the bands that are missing or no longer match."""
        source = self.source
        array = replace(before, rows=source.rows)
        unfinished = replace(record, source=describe(source), complete=False, verification=None, verified_with=None)
        if not record.complete and not bands_with_receipts(array.location):
            return self.create(unfinished)
        thorough = self.request.checksum or not record.complete
        if thorough:
            self.check_workers()
        same_stamp = record.source["stamp"] is not None and record.source == unfinished.source
        unread = None if same_stamp and not thorough else source
        work = Work(array, record.projection, record.non_finite, self.request.checksum)
        found = survey(work, unread, self.runner, claim=self.writer.claim, thorough=thorough)
        rows_to_do = array.rows - found.rows_current
        if record.complete and not rows_to_do and array == before:
            source.check_unchanged()
            if record.source != unfinished.source:
                record = replace(record, source=unfinished.source)
                self.writer.save(array, record)
            return Updated(array, record, 0)
        return self._catch_up(before, record, unfinished, found)

    def _catch_up(self, before: TargetArray, record: Record, unfinished: Record, found: Survey) -> Updated:
        array, partition = replace(before, rows=self.source.rows), None
        if rows_to_do := array.rows - found.rows_current:
            self.check_workers()
            partition = self._partition(array, record, rows_to_do)
        record = replace(unfinished, seed_settled=record.seed_settled or record.complete)
        self.writer.save(array, record)
        self.writer.drop_bands_beyond(array, before.bands)
        if partition is not None:
            self._project(array, record, partition, found)
        return self._seal(array, record, rows_to_do)

    def check_workers(self) -> None:
        require_shared(self.runner, self.source)
        self.runner.require_visible(f"the target {self.writer.claim.target}", self.writer.claim.stands)

    def confirm_source(self, array: TargetArray, record: Record) -> Survey:
        """Raise RunError unless every band is whole and was made from the source as it is now."""
        found = survey(Work(array, record.projection, record.non_finite), self.source, self.runner, just_written=True)
        self.source.check_unchanged()
        if found.rows_current < array.rows or self.source.stamp() != record.source["stamp"]:
            changed = self.source.name if found.rows_written == array.rows else f"The target {array.location}"
            raise RunError(f"{changed} changed during the run. Run the same command again to catch up.")
        return found

    def _new_array(self, k: int) -> TargetArray:
        source, dtype = self.source, self.request.dtype_for(self.source)
        band_rows = choose_band_rows(source, k, dtype, max(source.rows, self.request.sizing.expected_rows))
        zarr_format = self.writer.parents.zarr_format
        return TargetArray(self.writer.claim.target, zarr_format, source.rows, k, band_rows, dtype)

    def _partition(self, array: TargetArray, record: Record, rows_to_do: int) -> Partition:
        return partition_work(
            self.source,
            Projection.from_dict(record.projection).transform,
            array.dtype,
            array.band_rows,
            slots=self.runner.slots,
            memory=self.runner.memory,
            rows_to_do=rows_to_do,
            cleans=record.non_finite != "error",
        )

    def _project(self, array: TargetArray, record: Record, partition: Partition, found: Survey) -> None:
        work = Work(array, record.projection, record.non_finite, self.request.checksum, partition.min_rows)
        split = len(partition.column_shares) > 1

        def jobs() -> Iterator[tuple[Any, ...]]:
            for bands in partition.tasks(found.outdated(array.bands)):
                rows = array.rows_of(bands)
                part = self.source.part(rows.start, rows.stop)
                if not split:
                    yield work, self.writer.claim, part, bands
                    continue
                origins = origins_of(work, part, bands)
                shares = self.runner.keep_all(
                    project_share, [(work, part, rows, share) for share in partition.column_shares]
                )
                yield work, self.writer.claim, part, bands, origins, shares

        rows = array.rows - found.rows_current
        with self.runner.progress.stage("Projecting", rows, nbytes=self.source.nbytes * rows // array.rows) as advance:
            try:
                for _, done in self.runner.map(write_shares if split else project_bands, jobs()):
                    advance(done)
            except InputError:
                # What looks like a damaged chunk may be a source that is being rewritten.
                self.source.check_unchanged()
                raise

    def _seal(self, array: TargetArray, record: Record, rows_projected: int) -> Updated:
        found = self.confirm_source(array, record)
        record = replace(
            record,
            complete=True,
            missing_chunks=found.missing_chunks,
            non_finite_values=found.non_finite_values,
            rows_skipped=found.rows_with_gaps if record.non_finite == "skip" else 0,
        )
        self.writer.save(array, record)
        return Updated(array, record, rows_projected)
