"""A stream as the client sees it: scout, hear of every band, and let the witnesses meet."""

import logging
import math
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.stream.design import Design, usual_budget
from daskjl.distortion.stream.unit import Examiner
from daskjl.distortion.tally import Criteria
from daskjl.errors import RunError
from daskjl.execution.runner import Runner
from daskjl.operations.partition import choose_band_rows
from daskjl.operations.scan import RowReader, batches
from daskjl.operations.verify.cache import Cache
from daskjl.operations.verify.comparison import Comparison, values_per_row
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.reading import rows_decoded
from daskjl.operations.verify.settings import VerifySettings
from daskjl.operations.verify.stream import holding
from daskjl.operations.verify.stream.conclusion import conclude
from daskjl.operations.verify.stream.duplicates import Closest, find_closest
from daskjl.operations.verify.stream.hearing import Hearing
from daskjl.operations.verify.stream.kept import CacheMissError, without
from daskjl.operations.verify.stream.listener import Heard, Setup, read_bands
from daskjl.operations.verify.stream.memory import HOLDING_SHARE, UNIT_SHARE, row_bytes, unit_memory
from daskjl.operations.verify.stream.nights import Night
from daskjl.operations.verify.stream.scouting import Image, draw_runs, read_runs, with_scouts
from daskjl.sources.source import Source

log = logging.getLogger("daskjl")

_TASK_BYTES = 2**28
_TASKS_PER_SLOT = 4
_MOST_LOSSES = 5


def stream_pairs(comparison: Comparison, budget: int, settings: VerifySettings, cache: Cache | None = None) -> Findings:
    """One pass over two arrays that are there already."""
    source, target = comparison.arrays
    shape: dict[str, Any] = {"k": target.columns, "dtype": target.dtype, "non_finite": comparison.non_finite}
    with Stream(
        source, settings, budget, comparison.runner, cache=cache, checksum=comparison.checksum, **shape
    ) as stream:
        return stream.finish(target)


class Stream:
    """Listening is optional: `finish` reads the bands of which it has not heard."""

    def __init__(
        self,
        source: Source,
        settings: VerifySettings,
        budget: int,
        runner: Runner,
        *,
        non_finite: str,
        k: int,
        dtype: np.dtype[Any],
        band_rows: int | None = None,
        cache: Cache | None = None,
        checksum: bool = False,
    ) -> None:
        budget = min(budget, settings.pairs or usual_budget(source.rows))
        self._source, self._settings, self._budget, self._runner = source, settings, budget, runner
        self._non_finite, self._k, self._dtype = non_finite, k, dtype
        self._criteria = Criteria.of(settings.eps, dtype, k)
        self._night = Night(source, runner, settings, cache, checksum, band_rows)
        self._band_rows = self._night.band_rows or choose_band_rows(source, k, dtype, source.rows)
        self._hearing: Hearing | None = None
        self._rows_read = 0.0

    def __enter__(self) -> "Stream":
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()

    def discard(self) -> None:
        """Forget what was heard, since some of those rows have changed."""
        if self._hearing is not None:
            self._runner.tell_workers(holding.forget, self._hearing.token)
        self._hearing = None

    def scout(
        self, target: Source | None = None, projection: Mapping[str, Any] | None = None, rewriting: Iterable[range] = ()
    ) -> None:
        """With `projection`, the target is looked at only for the cache. `rewriting` are the rows to be projected."""
        self.discard()
        source, runner, token = self._source, self._runner, uuid.uuid4().hex
        fresh = self._night.begin(target, self._band_rows, rewriting)
        # As if the target were dense, so that the design is the same inside a projection and after it.
        values, size = values_per_row(source) + self._k, row_bytes(source, self._k, self._dtype)
        design = Design.of(source.rows, values, self._k, self._band_rows, self._budget, self._settings.seed)
        anchors, scouted = draw_runs(source, fresh, values, design.seed)
        design = self._night.continued(replace(design, anchors=anchors))

        room = int(UNIT_SHARE * runner.memory)
        fits = source.sparse or unit_memory(source, design.unit_rows, size) <= room
        holding_room = int(HOLDING_SHARE * runner.memory * runner.slots / len(runner.workers))
        examiner, caching = Examiner(design, self._criteria, values), self._night.cache is not None
        setup = Setup(token, examiner, self._non_finite, caching, fits, room, holding_room)
        parts = batches(source, scouted, max(len(scouted) * size / runner.slots / 2, 2**22)) if len(scouted) else []
        jobs = [
            (
                RowReader(source.part(rows[0], rows[-1] + 1), self._non_finite),
                Image(
                    projection, self._dtype, None if projection or not target else target.part(rows[0], rows[-1] + 1)
                ),
                rows,
            )
            for rows in parts
        ]
        self._rows_read += rows_decoded(source, scouted)
        handle = runner.keep(with_scouts, setup, runner.keep_all(read_runs, jobs))
        self._hearing = Hearing(setup, handle, fresh, self._night.entries())

    def briefing(self) -> tuple[Any, ...]:
        """For one task, as one of its arguments."""
        assert self._hearing is not None
        return self._hearing.briefing()

    def listen(self, function: Any, jobs: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        briefing = self.briefing()
        for position, done in self._runner.map(function, ((*job, briefing) for job in jobs)):
            result, heard = (done, done.heard) if hasattr(done, "heard") else done
            self.take(heard)
            yield position, result

    def take(self, heard: Heard) -> None:
        if self._hearing is not None and not self._hearing.take(heard):
            self.discard()

    def finish(self, target: Source) -> Findings:
        comparison = Comparison.of(self._source, target, self._non_finite, self._settings.eps, self._runner)
        try:
            findings = self._finish(comparison)
        except CacheMissError:
            log.info("A part of the cache is missing or damaged, so all rows are read.")
            self._night.distrust()
            self.discard()
            findings = self._finish(comparison)
        rows_read = self._rows_read + self._night.rows_read + comparison.source_rows.total
        return replace(findings, source_rows_read=round(rows_read), rows_reused=self._night.rows_reused)

    def _finish(self, comparison: Comparison) -> Findings:
        if self._hearing is None:
            self.scout(comparison.target)
        hearing, night = self._hearing, self._night
        assert hearing is not None
        if (unchanged := night.findings_if_unchanged()) is not None:
            return unchanged
        night.note_target(comparison.target)
        for heard in self._read(comparison, hearing, without(hearing.fresh, hearing.heard)):
            hearing.take(heard)
        holders, closest = self._collect(comparison, hearing)
        return conclude(comparison, hearing, night, holders, closest, self._settings.confidence)

    def _collect(self, comparison: Comparison, hearing: Hearing) -> tuple[dict[str, Dense], Closest]:
        """Asks who holds which rows, and searches the sketches. What was lost with a worker is read again."""
        runner, night = self._runner, self._night
        for _ in range(_MOST_LOSSES):
            workers = runner.workers
            asked = [runner.keep_on(worker, holding.inventory, hearing.token) for worker in workers]
            closest = find_closest(comparison, hearing.token, hearing.design, hearing.fresh, night.cache, night.reuse)
            held: list[tuple[Dense, list[range]]] = runner.gather(list, [(asked,)])[0]
            if closest.complete:
                return {worker: rows for worker, (rows, _) in zip(workers, held, strict=True)}, closest
            lost = without(hearing.fresh, (rows for _, covered in held for rows in covered))
            log.info("Reading %s rows again, whose witnesses were lost with a worker.", f"{sum(map(len, lost)):,}")
            for _ in self._read(comparison, hearing, lost):
                pass
        raise RunError(
            "The workers keep being lost before the verification can finish, most likely for lack of memory. "
            "Give them more memory or fewer threads, and run the same command again."
        )

    def _read(self, comparison: Comparison, hearing: Hearing, stretches: list[range]) -> Iterator[Heard]:
        source, target, total = self._source, comparison.target, sum(map(len, stretches))
        if not total:
            return
        step = self._band_rows * math.ceil(min(source.chunk_rows, source.rows) / self._band_rows)
        wanted = min(_TASK_BYTES * source.rows / comparison.nbytes, total / (_TASKS_PER_SLOT * self._runner.slots))
        height = step * math.ceil(max(wanted, min(target.chunk_rows, total / self._runner.slots)) / step)
        tasks = (
            range(max(top, rows.start), min(top + height, rows.stop))
            for rows in stretches
            for top in range(rows.start - rows.start % height, rows.stop, height)
        )
        jobs = ((hearing.briefing(), rows, comparison.select(np.array([rows[0], rows[-1]]))) for rows in tasks)
        with self._runner.progress.stage(
            "Verifying", total, nbytes=comparison.nbytes * total // source.rows
        ) as advance:
            for _, heard in comparison.map(read_bands, jobs):
                self._rows_read += heard.rows_read
                advance(len(heard.rows))
                yield heard
