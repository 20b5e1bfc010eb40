"""Bringing a claimed target up to date.

The order is what makes any interruption safe: the record says `incomplete` before a chunk is touched, and `complete`
only after every band's receipt has been checked against the source once more. The source may grow meanwhile: a run
keeps to the rows that it began with, and projects again those that turn out to have changed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from daskjl.errors import InputError, RunError, warn
from daskjl.operations.changes import UpdatePlan, merged
from daskjl.operations.preflight import require_shared
from daskjl.operations.project.listening import StreamCheck, project_and_listen, scouted_stream
from daskjl.operations.project.row_ids import store_ids
from daskjl.operations.project.run import Run
from daskjl.operations.project.staleness import (
    Assessment,
    assess,
    check_bands,
    differing_rows,
    emptied_files,
    vanished,
    with_recorded_files,
)
from daskjl.operations.project.tasks import Origins, Work, Written, added_up, project_bands, project_share, write_shares
from daskjl.operations.recorded import files_of, is_described, listing_text
from daskjl.operations.scan import NonFiniteError
from daskjl.operations.verify.recorded import remaining_violation
from daskjl.operations.verify.report import Verification
from daskjl.sources.opening import open_source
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
    """The runs of rows that were projected."""

    verification: Verification | None = None
    seeds_tried: int = 1
    notes: tuple[str, ...] = ()


class Updater:
    """All its runs are runs of rows. It writes the whole bands that hold them."""

    def __init__(self, run: Run, claim: Claim) -> None:
        self.run, self.claim, self._prepared = run, claim, False

        self.plan = UpdatePlan(added=tuple(file.name for file in files_of(run.source).files))
        """How the source differed from the target at the start of the run."""

        self.withdrawn: Record | None = None
        """The record as it was, if its verification had to be withdrawn though no vector may have changed."""

        self.stream: StreamCheck | None = None
        """The verifier's check that listened to the last pass, if no row has changed since."""

        # xarray wants one length for each name in a group, so only the source's own group shares the rows' name.
        source, name = run.source, run.target.name.removesuffix(".zarr")
        beside = source.location is not None and source.location.parent == run.target.parent
        dimensions = (
            (source.description.row_dimension if beside and not run.asked.appends else None) or f"{name}_row",
            f"{name}_component",
        )
        self.writer = TargetWriter(claim, run.parents, dimensions)
        for text in [*run.texts.values(), *([listing_text(source)] if source.description.file_count else [])]:
            self.writer.attach(text)

    def create(self, record: Record) -> Updated:
        """Replace whatever is there. All that can be refused is refused before that."""
        array = self.run.new_array(record.projection["k"])
        everything = [range(array.rows)]
        self.require_room(self.work(array, record), everything)
        is_first = record.projection["seed"] == record.requested_seed
        self.writer.start_afresh(array, record, keep_attributes=not (self.run.asked.overwrite and is_first))
        return self._fill(array, record, everything)

    def resume(self, before: TargetArray, stored: Record) -> Updated:
        """Project only the bands that are missing or no longer match."""
        run, request = self.run, self.run.request
        array = replace(before, rows=run.source.rows)
        record = replace(request.with_eps(stored), non_finite=request.non_finite, attached=run.attached)
        record = replace(record, retrying=request.may_retry and not stored.seed_is_final)
        if not record.complete and not record.seed_settled and not has_receipts(array.location):
            return self.create(self._unfinished(record))
        self.plan = self._planned(self.work(array, record), before, stored)
        if not record.complete or self.plan.outdated or array != before:
            self.withdrawn = None
            return self.catch_up(before, record, self.plan.outdated)
        run.source.check_unchanged()
        self._refuse_all_skipped(array, record)
        store_ids(run.source, self.claim, run.runner, [], doubt_all=run.asked.checksum)
        if any(stored.source.get(key) != run.described.get(key) for key in (*stored.source, "options", "listing")):
            places = {"source": run.source.name, "target": str(run.target)}
            record = replace(
                record, source=run.described, verification=record.verification and record.verification | places
            )
        if self.withdrawn:
            record = _unverified(record)
        if record != stored:
            self.writer.save(array, record)
        return Updated(array, record, [])

    def catch_up(self, before: TargetArray, record: Record, outdated: list[range]) -> Updated:
        array = replace(before, rows=self.run.source.rows)
        if outdated:
            self.require_room(self.work(array, record), outdated)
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

    def require_room(self, work: Work, outdated: list[range]) -> None:
        """Refuses rows that would not fit the workers' memory or the target's disk."""
        self.prepare()
        self.run.partition(work, bands := merged(work.array.bands_with(outdated)))
        self.run.require_space(work.array, bands)

    def recheck(self, array: TargetArray, record: Record) -> Assessment:
        """What has become of the bands during the run. The plan's `changed` rows are others than the source's."""
        source, work = self.run.source, self.work(array, record)
        source.check_unchanged()
        found = check_bands(work, source, self.run.runner, just_written=True)
        source.check_unchanged()
        if found.plan.new:
            raise RunError(f"The target {array.location} changed during the run. Run it again to mend it.")
        if not found.touched:
            return found
        if not self.run.asked.accept_vanished and (refusal := vanished(source, self.run.described, record, found)):
            raise refusal
        # An append rewrites the last chunk, and in some formats the one file, without changing a row.
        return replace(found, plan=UpdatePlan(changed=self._differing(work, found.touched, self.claim)))

    def keeps_changing(self) -> RunError:
        return RunError(f"{self.run.source.name} changed during the run. Run it again to catch up.")

    def work(self, array: TargetArray, record: Record) -> Work:
        return Work(array, record.projection, record.non_finite, self.run.asked.checksum)

    def write(self, work: Work, outdated: list[range], *, listens: bool = False) -> tuple[int, int]:
        """Projects these rows of the target. Returns the number of non-finite values met, and of rows with any."""
        source, runner, bands = self.run.source_anew(), self.run.runner, merged(work.array.bands_with(outdated))
        self.drop_stream()
        listening = scouted_stream(self.run, source, work, bands) if listens else None
        self.stream, partition = listening or (None, self.run.partition(work, bands))
        work, split = replace(work, min_rows=partition.min_rows), len(partition.column_shares) > 1
        skipped = work.source_at // work.array.band_rows  # The partition counts from the source's first band.

        def jobs() -> Iterator[tuple[Any, ...]]:
            for cut in partition.tasks(range(run.start - skipped, run.stop - skipped) for run in bands):
                rows = work.source_rows(own := range(cut.start + skipped, cut.stop + skipped))
                part = source.part(rows.start, rows.stop)
                if not split:
                    yield work, self.claim, part, own
                    continue
                origins = Origins.of(work, part, own)
                shares = runner.keep_all(project_share, [(work, part, rows, each) for each in partition.column_shares])
                yield work, self.claim, part, own, origins, shares

        task: Callable[..., Written] = write_shares if split else project_bands
        rows, non_finite_values, rows_with_gaps = sum(len(work.source_rows(run)) for run in bands), 0, 0
        doubtful: dict[str, tuple[int, int]] = {}
        with runner.progress.stage("Projecting", rows, nbytes=source.nbytes * rows // source.rows) as advance:
            try:
                for _, done in (
                    self.stream.listen(project_and_listen, jobs()) if self.stream else runner.map(task, jobs())
                ):
                    doubtful = added_up(doubtful, done.doubtful)
                    non_finite_values += done.non_finite_values
                    rows_with_gaps += done.rows_with_gaps
                    remember_receipts(work.array.location, done.receipts)
                    advance(done.rows)
            except InputError as error:
                source.check_unchanged()  # What looks like a damaged chunk may be a source that is being replaced.
                if isinstance(error, NonFiniteError) and len(source.listed_files()) > 1:
                    name, row = files_of(source).place_of(error.row)
                    error.args = (f"{error} It is row {row} of the file {name}.",)
                raise
        for kind, (row, count) in doubtful.items():
            warn(_warning(kind, source.name, row, count, self.run.asked.appends))
        return non_finite_values, rows_with_gaps

    def _unfinished(self, record: Record) -> Record:
        """The old list of files stays until the run ends, and so does a violation."""
        described = {key: value for key, value in self.run.described.items() if key != "listing"}
        described |= {key: value for key, value in record.source.items() if key == "listing"}
        kept = record.verification if record.is_violated else None
        return replace(record, source=described, complete=False, verification=kept, verified_with=None)

    def _planned(self, work: Work, before: TargetArray, stored: Record) -> UpdatePlan:
        asked, source = self.run.asked, self.run.source
        if thorough := asked.checksum or not stored.complete:
            self.prepare()
        is_other = not is_described(source, stored.source)
        found = assess(work, stored, source, self.run.runner, thorough=thorough, doubt_all=is_other or asked.checksum)
        compares = bool(found.touched) and (asked.relocate or asked.checksum)
        if not asked.accept_vanished:
            if damage := emptied_files(found.plan):
                raise damage
            refusal = vanished(source, self.run.described, stored, found)
            has_shrunk = source.rows < (stored.source["shape"] or [0])[0]
            # Chunked anew, a source may lack more chunks and hold the same values.
            if refusal and (not compares or has_shrunk or self._differing(work, found.touched, None)):
                raise refusal
        if not compares:
            return found.plan
        doubted = found.touched
        if stored.verification and not stored.is_violated:
            if asked.checksum:
                doubted = self._differing(work, doubted, self.claim, projects=False)
            if doubted:
                self._withdraw_verification(work, before, stored)
        # Receipts that differ are marked before the record names a new source, whose fingerprints may be the same.
        changed = self._differing(work, doubted, self.claim) if doubted else []
        return with_recorded_files(replace(found.plan, changed=changed), work, stored, source, by_content=True)

    def _withdraw_verification(self, work: Work, before: TargetArray, stored: Record) -> None:
        """Rows that project to the stored bits may still be others, so it goes before their receipts are renewed."""
        self.writer.save(before, _unverified(stored))
        self.withdrawn = stored

    def _differing(self, work: Work, runs: list[range], claim: Claim | None, *, projects: bool = True) -> list[range]:
        self.prepare()
        work = replace(work, min_rows=self.run.partition(work, work.array.bands_with(runs)).min_rows)
        return differing_rows(work, self.run.source_anew(), self.run.runner, runs, claim, projects=projects)

    def _fill(self, array: TargetArray, record: Record, outdated: list[range]) -> Updated:
        written: list[range] = []
        for _ in range(ROUNDS):
            if outdated:
                self.write(self.work(array, record), outdated, listens=not written)
            written = merged([*written, *map(array.rows_of, array.bands_with(outdated))])
            found = self.recheck(array, record)
            if not (outdated := found.plan.changed):
                return self._seal(array, record, found, written)
            self.drop_stream()
        raise self.keeps_changing()

    def _seal(self, array: TargetArray, record: Record, found: Assessment, written: list[range]) -> Updated:
        run = self.run
        record = replace(
            record,
            source=run.described,
            complete=True,
            missing_chunks=found.missing_chunks,
            non_finite_values=found.non_finite_values,
            rows_skipped=found.rows_with_gaps if record.non_finite == "skip" else 0,
            row_shape=list(run.source.description.row_shape or [run.source.columns]),
        )
        self._refuse_all_skipped(array, record)
        if record.verification is not None:
            self.prepare()
            arrays = run.source_anew(), open_source(array.location)
            record = replace(record, verification=remaining_violation(record, *arrays, run.runner, self.plan))
        store_ids(run.source, self.claim, run.runner, written, doubt_all=run.asked.checksum)
        self.writer.save(array, record)
        return Updated(array, record, written)

    def _refuse_all_skipped(self, array: TargetArray, record: Record) -> None:
        if record.rows_skipped == array.rows:
            raise InputError(
                f"All {array.rows:,} rows of {self.run.source.name} hold NaN or infinity, so skipping them leaves "
                f"nothing. Count such values as 0, with {option('non_finite', 'zero')}, or drop those columns."
            )


def _unverified(record: Record) -> Record:
    return replace(record, verification=None, verified_with=None, seed_settled=record.seed_is_final)


def _warning(kind: str, source: str, row: int, count: int, appends: bool) -> str:
    def anew(dtype: str) -> str:
        wider = option("dtype", dtype)
        return (
            f"begin a new target with {wider}" if appends else f"run again with {wider} and {option('overwrite', True)}"
        )

    which = f"Row {row} of {source} is" if count == 1 else f"{count:,} rows of {source}, from row {row} on, are"
    return {
        "zero": f"{which} all zeros, and cannot be scaled. Such a row stays at the origin, which is nearer to most "
        "queries than real rows are. Leave it out of the source, or out of your searches.",
        "underflow": f"{which} so small that float16 rounds most digits away, or leaves only zeros (underflow). Scale "
        f"the source up, or {anew('float32')}.",
        "rounded integers": f"Row {row} of {source} holds integers that float32 rounds, so rows that differ little may "
        f"become equal. Subtract a common offset, or {anew('float64')}.",
    }[kind]
