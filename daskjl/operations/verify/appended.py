"""Verifying a batch that was appended to a target, when the source of all other rows is gone."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.errors import warn
from daskjl.execution.runner import Runner
from daskjl.operations.changes import Snapshot, compare, merged, take_snapshot, without
from daskjl.operations.partition import choose_band_rows
from daskjl.operations.preprocessed import preprocessing_of
from daskjl.operations.verify.cache import Cache, digest
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.operation import open_cache, verify_sources
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import Costs, VerifySettings, pair_count, usual_witnesses
from daskjl.operations.verify.stream.design import Design
from daskjl.operations.verify.stream.history import History, Manifest
from daskjl.operations.verify.stream.meeting import Meeting
from daskjl.operations.verify.stream.run import StreamCheck
from daskjl.operations.verify.summary import summarise, with_present_names
from daskjl.sources.source import Source, Tile
from daskjl.sources.views import View
from daskjl.spelling import option

_LAYOUT = 1
"""Of the cache's entries. Raise it when an older cache can no longer be read."""


def verify_appended(
    batch: Source,
    first_row: int,
    target: Source,
    settings: VerifySettings,
    runner: Runner,
    *,
    projection: Mapping[str, Any] | None,
    non_finite: str,
) -> Verification:
    """`batch` is the source of the target's rows from `first_row` on. The report says which rows it covers.

    Without a cache those are the batch's. With one, they are also all rows that earlier calls have kept a part of.
    """
    rows = range(first_row, first_row + batch.rows)
    criteria = settings.criteria(target.dtype, target.columns, target.codes)
    cache = open_cache(settings, batch, target.location, criteria, non_finite)
    if cache is None:
        images = _Shifted(target, -first_row, batch.rows)
        report = verify_sources(batch, images, settings, runner, projection=projection, non_finite=non_finite)
        return with_present_names(report if batch.rows == target.rows else _renumbered(report, rows, target), target)

    if settings.neighbours is not None:
        warn(f"{option('neighbours')} needs the source of every row, which the cache of an appended target lacks.")
        settings = replace(settings, neighbours=None, metric="euclidean")
    source = _Shifted(batch, first_row, target.rows).described(ids=None)
    # The kept rows exist nowhere else, so they outlive a change of eps, of the seed or of daskjl's version.
    scope = digest(_LAYOUT, projection, non_finite, batch.dtype, batch.sparse)
    history = _AppendedHistory(source, runner, Cache(cache.folder / "appended", scope), rows, target, settings)
    settings = replace(settings, seed=history.seed)
    design = _design(source, target, settings, history)
    batch.compute_shared(runner.compute, runner.memory)
    findings = StreamCheck(source, design, settings, criteria, non_finite, runner, history).finish(target)
    batch.check_unchanged()
    findings = replace(findings, covered=tuple(merged([*history.current, rows])))
    report = summarise(source, target, settings, "stream", findings, projection=projection, non_finite=non_finite)
    mode = "exact" if report.pairs_checked == report.pairs_total else "stream"
    steps, weights = preprocessing_of(batch)
    return with_present_names(replace(report, mode=mode, preprocess=steps, weighted=weights is not None), target)


def _design(source: Source, target: Source, settings: VerifySettings, history: "_AppendedHistory") -> Design:
    """Under `exact`, and while the rows are few, the cache keeps them all, so that every pair is checked."""
    rows, costs = sum(map(len, merged(history.intact + history.readable))), Costs.of(source, target.columns)
    band_rows = choose_band_rows(source, target.columns, target.dtype, rows)
    if settings.mode == "exact" or (settings.pairs is None and rows <= usual_witnesses(rows, costs.values)):
        design = Design.of(source, target.columns, band_rows, max(pair_count(rows), 2**20), settings.seed, rows)
        return replace(design, witnesses=rows, keeps_all=True)
    budget = max(replace(settings, mode="stream").resolve(rows, costs)[1], 8 * rows)
    design = Design.of(source, target.columns, band_rows, budget, settings.seed, rows)
    return replace(design, keeps_all=settings.pairs is None and len(history.readable[0]) <= design.witnesses)


def _renumbered(report: Verification, rows: range, target: Source) -> Verification:
    """A report on one batch, in the target's row numbers."""
    pairs = tuple(replace(pair, i=pair.i + rows.start, j=pair.j + rows.start) for pair in report.worst_pairs)
    return replace(
        report,
        rows=target.rows,
        rows_covered=((rows.start, rows.stop),),
        verdict="no-violation-found" if report.verdict == "certified" else report.verdict,
        worst=pairs[0] if pairs else None,
        worst_pairs=pairs,
        frequent_rows=tuple(replace(each, row=each.row + rows.start) for each in report.frequent_rows),
    )


class _AppendedHistory(History):
    """Earlier rows never change, so all that was found of them stays true, unless the target has been made anew.

    Under another eps or min_distance, the kept rows and the remembered pairs are judged again.
    """

    keeps_sketches = False

    def __init__(
        self, source: Source, runner: Runner, cache: Cache, batch: range, target: Source, settings: VerifySettings
    ) -> None:
        super().__init__(source, runner, cache)
        self._limits = [settings.eps, settings.min_distance, settings.confidence]
        self.readable, saved = [batch], self._loaded
        # The manifest's `target` has the versions of whole chunks. Its `source` has digests of the values in the other
        # chunks, whose files the next append may rewrite.
        bands = [band.rows for band in saved.source.bands + saved.target.bands]
        self.intact, self._target_now = merged(bands), saved.target
        if (
            any(rows.stop > target.rows for rows in bands)
            or without([batch], self.intact) not in ([], [batch])
            or self._differs(target, saved.source, by_content=True)
            or self._differs(target, saved.target, by_content=False)
        ):
            self.intact = []
        self.seed: int = saved.settings["seed"] if self.intact else settings.seed
        """The sample of earlier rows cannot be drawn again, so the first seed stays."""

    @property
    def old_rows_meet(self) -> bool:
        return self.old.settings.get("limits") != self._limits

    def save(self, comparison: Comparison, meeting: Meeting, manifest: Manifest, is_whole: bool) -> None:
        settings = {"seed": self.seed, "limits": self._limits}
        super().save(comparison, meeting, replace(manifest, settings=settings), is_whole)

    def distrust(self) -> None:
        super().distrust()
        self.intact = []

    def note_target(self, target: Source) -> None:
        height, whole, partial = target.chunk_rows, list[range](), list[range]()
        for run in merged(self.current + self.readable):
            for top in range(run.start - run.start % height, run.stop, height):
                (whole if top + height <= run.stop else partial).append(
                    range(max(top, run.start), min(top + height, run.stop))
                )
        known = self._target_now.bands if self.current else ()
        new = sorted(set(whole) - {band.rows for band in known}, key=lambda rows: rows.start)
        self._target_now = Snapshot(known + (take_snapshot(target, new, self._runner).bands if new else ()))
        self._source_now = take_snapshot(target, partial, self._runner, by_content=True) if partial else Snapshot()

    def findings_if_unchanged(self) -> Findings | None:
        return None if self.old_rows_meet or without(self.readable, self.current) else self.old.findings

    def remembered(self, comparison: Comparison, most: int) -> tuple[Findings, Dense]:
        if self.old_rows_meet or self.old.findings is None:
            return super().remembered(comparison, most)
        return self.old.findings, self.old.pairs[:0]

    def _unchanged(self, target: Source | None, band_rows: int, rewriting: list[range]) -> list[range]:
        return self.intact

    def _differs(self, target: Source, old: Snapshot, *, by_content: bool) -> bool:
        bands = [band.rows for band in old.bands]
        return bool(bands and compare(old, take_snapshot(target, bands, self._runner, by_content=by_content)).outdated)


class _Shifted(View):
    """Another source with `offset` added to its row numbers. Only the rows that it has can be read."""

    def __init__(self, inner: Source, offset: int, rows: int) -> None:
        super().__init__(inner)
        self._offset, self.rows, self.chunk_columns, self.codes = offset, rows, inner.chunk_columns, inner.codes
        self.nonzeros = None if inner.nonzeros is None else inner.nonzeros * rows // inner.rows

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        for tile in self.inner.tiles(start - self._offset, stop - self._offset, min_rows=min_rows, columns=columns):
            yield tile._replace(row=tile.row + self._offset)

    def read(self, start: int, stop: int, columns: range | None = None) -> Block:
        return self.inner.read(start - self._offset, stop - self._offset, columns)

    def take(self, rows: Dense) -> Block:
        return self.inner.take(np.asarray(rows) - self._offset)

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        return self.inner.tile_memory(min(rows, self.inner.rows), min_rows)

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        return self.inner.strip_rows(min(rows, self.inner.rows), min_rows)

    def row_offsets(self, rows: Dense) -> Dense:
        return Source.row_offsets(self, rows)

    def part(self, start: int, stop: int) -> Source:
        shifted = copy.copy(self)
        shifted.inner = self.inner.part(start - self._offset, stop - self._offset)
        return shifted
