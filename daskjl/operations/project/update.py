"""Bringing a claimed target up to date.

The order is what makes any interruption safe: the record says `incomplete` before a chunk is touched, and `complete`
only after every band's receipt has been checked against the source once more. The source may grow meanwhile: a run
keeps to the rows that it began with, and projects again those that turn out to have changed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from daskjl.errors import InputError, RunError, warn
from daskjl.operations.preflight import require_shared
from daskjl.operations.project.listening import project_and_listen, scouted_stream
from daskjl.operations.project.losses import vanished, vanished_error
from daskjl.operations.project.provenance import is_described
from daskjl.operations.project.run import Run, rows_in
from daskjl.operations.project.shares import project_share, write_shares
from daskjl.operations.project.survey import Survey, differing, merged, survey
from daskjl.operations.project.tasks import Work, Written, origins_of, project_bands
from daskjl.operations.row_ids import store_ids
from daskjl.operations.verify.stream import Stream
from daskjl.spelling import option
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import Claim
from daskjl.targets.receipts import has_receipts, remember_receipts
from daskjl.targets.record import Record
from daskjl.targets.writer import TargetWriter

ROUNDS = 4
"""How often rows may change under a run before it gives up."""


@dataclass(frozen=True)
class Updated:
    array: TargetArray
    record: Record

    written: list[range]
    """The runs of bands that were projected."""


class Updater:
    def __init__(self, run: Run, claim: Claim) -> None:
        self.run, self.claim, self._prepared = run, claim, False
        self.stream: Stream | None = None
        """One that has heard the last pass, if that gave every band its present rows."""

        # xarray wants one length for each name in a group, so only the source's own group shares the rows' name.
        source, name = run.source, run.target.name.removesuffix(".zarr")
        beside = source.location is not None and source.location.parent == run.target.parent
        dimensions = (source.row_dimension if beside else None) or f"{name}_row", f"{name}_component"
        self.writer = TargetWriter(claim, run.parents, dimensions)

    def create(self, record: Record) -> Updated:
        """Replace whatever is there. All that can be refused is refused before that."""
        self.prepare()
        array = self.run.new_array(record.projection["k"])
        everything = [range(array.bands)]
        self.run.partition(self.work(array, record), everything)
        self.run.require_space(array, everything)
        is_first = record.projection["seed"] == record.requested_seed
        self.writer.start_afresh(array, record, keep_attributes=not (self.run.request.overwrite and is_first))
        return self._fill(array, record, everything)

    def resume(self, before: TargetArray, stored: Record) -> Updated:
        """Project only the bands that are missing or no longer match."""
        run, request = self.run, self.run.request
        array = replace(before, rows=run.source.rows)
        record = replace(request.with_eps(stored), non_finite=request.non_finite)
        record = replace(record, retrying=request.may_retry and not stored.seed_is_final)
        if not record.complete and not record.seed_settled and not has_receipts(array.location):
            return self.create(self._unfinished(record))
        outdated = self._outdated(array, record)
        if not record.complete or outdated or array != before:
            return self.catch_up(before, record, outdated)
        run.source.check_unchanged()
        self._refuse_all_skipped(array, record)
        store_ids(run.source, self.claim, run.runner)
        if any(stored.source.get(key) != run.described.get(key) for key in (*stored.source, "options")):
            places = {"source": run.source.name, "target": str(run.target)}
            record = replace(
                record, source=run.described, verification=record.verification and record.verification | places
            )
        if record != stored:
            self.writer.save(array, record)
        return Updated(array, record, [])

    def catch_up(self, before: TargetArray, record: Record, outdated: list[range]) -> Updated:
        array = replace(before, rows=self.run.source.rows)
        if outdated:
            self.prepare()
            self.run.partition(self.work(array, record), outdated)
            self.run.require_space(array, outdated)
        record = replace(
            self._unfinished(record), seed_settled=record.seed_settled or (not record.retrying and record.complete)
        )
        self.writer.save(array, record)
        self.writer.drop_bands_beyond(array, before.bands)
        return self._fill(array, record, outdated)

    def drop_stream(self) -> None:
        if self.stream is not None:
            self.stream.discard()
        self.stream = None

    def prepare(self) -> None:
        """Before the first task that reads rows. A run with nothing to do thus needs no workers."""
        if not self._prepared:
            source, runner = self.run.source, self.run.runner
            require_shared(runner, source)
            runner.require_visible(f"the target {self.claim.target}", self.claim.stands)
            source.compute_shared(runner.compute, runner.memory)
            self._prepared = True

    def recheck(self, array: TargetArray, record: Record) -> Survey:
        """What has become of the bands during the run. Those that are `touched` hold other rows than the source."""
        source, work = self.run.source, self.work(array, record)
        source.check_unchanged()
        found = survey(work, source, self.run.runner, just_written=True)
        source.check_unchanged()
        if found.unwritten:
            raise RunError(f"The target {array.location} changed during the run. Run it again to mend it.")
        found.rewritten = found.touched
        if found.touched:
            self._refuse_vanished(work, record, found, compares=False)
            # An append rewrites the last chunk, and in some formats the one file, without changing a row.
            found.touched = self._differing(work, found.touched, self.claim)
        return found

    def keeps_changing(self) -> RunError:
        return RunError(f"{self.run.source.name} changed during the run. Run it again to catch up.")

    def work(self, array: TargetArray, record: Record) -> Work:
        return Work(array, record.projection, record.non_finite, self.run.request.checksum)

    def _unfinished(self, record: Record) -> Record:
        return replace(record, source=self.run.described, complete=False, verification=None, verified_with=None)

    def _outdated(self, array: TargetArray, record: Record) -> list[range]:
        request, source, work = self.run.request, self.run.source, self.work(array, record)
        if thorough := request.checksum or not record.complete:
            self.prepare()
        is_other = not is_described(source, record.source)
        stamp, shape = record.source["stamp"], record.source["shape"]
        same_stamp = stamp is not None and (stamp, shape) == (self.run.described["stamp"], self.run.described["shape"])
        unread = same_stamp and not (thorough or is_other)
        found = survey(work, None if unread else source, self.run.runner, thorough=thorough)
        if is_other or request.checksum:
            found.touched = found.written(array.bands)
        compares = bool(found.touched) and (request.relocate or request.checksum)
        if not unread:
            self._refuse_vanished(work, record, found, compares=compares)
        if compares:
            # Receipts that differ are marked before the record names a new source, whose fingerprints may be the same.
            found.touched = self._differing(work, found.touched, self.claim)
        return found.outdated

    def _refuse_vanished(self, work: Work, record: Record, found: Survey, *, compares: bool) -> None:
        run = self.run
        if run.request.accept_vanished or not (what := vanished(run.source, run.described, record, found)):
            return
        # Chunked anew, a source may lack more chunks and hold the same values.
        if (
            not compares
            or run.source.rows < (record.source["shape"] or [0])[0]
            or self._differing(work, found.touched, None)
        ):
            raise vanished_error(run.source, what)

    def _differing(self, work: Work, runs: list[range], claim: Claim | None) -> list[range]:
        self.prepare()
        min_rows = self.run.partition(work, runs).min_rows
        return differing(replace(work, min_rows=min_rows), self.run.source_anew(), self.run.runner, runs, claim)

    def _fill(self, array: TargetArray, record: Record, outdated: list[range]) -> Updated:
        written: list[range] = []
        for _ in range(ROUNDS):
            if outdated:
                self._project(array, record, outdated, listens=not written)
            written, found = merged(written + outdated), self.recheck(array, record)
            if not (outdated := found.outdated):
                return self._seal(array, record, found, written)
            self.drop_stream()
        raise self.keeps_changing()

    def _project(self, array: TargetArray, record: Record, outdated: list[range], *, listens: bool) -> None:
        source, runner, work = self.run.source_anew(), self.run.runner, self.work(array, record)
        self.drop_stream()
        listening = scouted_stream(self.run, source, work, outdated) if listens else None
        self.stream, partition = listening or (None, self.run.partition(work, outdated))
        work, split = replace(work, min_rows=partition.min_rows), len(partition.column_shares) > 1

        def jobs() -> Iterator[tuple[Any, ...]]:
            for bands in partition.tasks(outdated):
                rows = array.rows_of(bands)
                part = source.part(rows.start, rows.stop)
                if not split:
                    yield work, self.claim, part, bands, *([self.stream.briefing()] if self.stream else [])
                    continue
                origins = origins_of(work, part, bands)
                shares = runner.keep_all(project_share, [(work, part, rows, each) for each in partition.column_shares])
                yield work, self.claim, part, bands, origins, shares

        task: Callable[..., Written] = write_shares if split else project_and_listen if self.stream else project_bands
        rows, rounded_row = rows_in(array, outdated), array.rows
        with runner.progress.stage("Projecting", rows, nbytes=source.nbytes * rows // array.rows) as advance:
            try:
                for _, done in runner.map(task, jobs()):
                    if self.stream and done.heard:
                        self.stream.take(done.heard)
                    rounded_row = min(rounded_row, array.rows if done.rounded_row is None else done.rounded_row)
                    remember_receipts(array.location, done.receipts)
                    advance(done.rows)
            except InputError:
                source.check_unchanged()  # what looks like a damaged chunk may be a source that is being replaced
                raise
        if rounded_row < array.rows:
            warn(
                f"Row {rounded_row} of {source.name} holds integers that float32 rounds, so rows that differ little "
                f"may become equal. {option('dtype', 'float64')} tells them apart, as does subtracting a common offset."
            )

    def _seal(self, array: TargetArray, record: Record, found: Survey, written: list[range]) -> Updated:
        record = replace(
            record,
            complete=True,
            missing_chunks=found.missing_chunks,
            non_finite_values=found.non_finite_values,
            rows_skipped=found.rows_with_gaps if record.non_finite == "skip" else 0,
            row_shape=list(self.run.source.row_shape or [self.run.source.columns]),
        )
        self._refuse_all_skipped(array, record)
        store_ids(self.run.source, self.claim, self.run.runner)
        self.writer.save(array, record)
        return Updated(array, record, written)

    def _refuse_all_skipped(self, array: TargetArray, record: Record) -> None:
        if record.rows_skipped == array.rows:
            raise InputError(
                f"All {array.rows:,} rows of {self.run.source.name} hold NaN or infinity, so skipping them leaves "
                f"nothing. Use {option('non_finite', 'zero')} to count such values as 0, or drop those columns."
            )
