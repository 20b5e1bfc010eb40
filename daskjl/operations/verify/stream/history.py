"""What a stream leaves in the cache, and which part of it the next one may use."""

import uuid
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import Points, spans
from daskjl.distortion.tally import PAIR
from daskjl.errors import RunError
from daskjl.execution.runner import Runner
from daskjl.operations.changes import Snapshot, compare, merged, reads_values, take_snapshot, without
from daskjl.operations.verify.cache import Cache, Entry
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.stream.design import edges_of, lie_in
from daskjl.operations.verify.stream.meeting import CachedRows, Meeting, packed
from daskjl.operations.verify.stream.witnesses import ENTRY
from daskjl.sources.source import Source

_MANIFEST = "manifest"
_ENTRY_BYTES = 2**25

# Witnesses that have met do not meet again until the rows have grown by this factor.
_GROWTH_BETWEEN_MEETINGS = 1.25


class CacheMissError(RunError):
    """An entry that the manifest names is absent or damaged."""


class SavedRows(NamedTuple):
    """An entry with `stored` rows of both arrays. It is never changed, and only its `rows` still count."""

    name: str
    rows: Dense
    stored: int


class SavedSketches(NamedTuple):
    """An entry with the sketches whose keys lie from `low` to `high`."""

    name: str
    low: float
    high: float


@dataclass(frozen=True)
class Manifest:
    """The entry that names all others. It is written last."""

    band_rows: int = 0
    source: Snapshot = field(default_factory=Snapshot)
    target: Snapshot = field(default_factory=Snapshot)
    skipped: Counter[int] = field(default_factory=Counter)
    witnesses: Dense = field(default_factory=lambda: np.zeros(0, ENTRY))
    sampled: Dense = field(default_factory=lambda: np.zeros(0, np.int64))

    sample_share: float = 1.0
    """`sampled` holds every row whose lot is below this."""

    pairs: Dense = field(default_factory=lambda: np.zeros(0, PAIR))
    """The worst of all, those of near-duplicates, and each batch's worst violation."""

    met_at: int = 0
    """The number of rows when all witnesses last met."""

    rows: tuple[SavedRows, ...] = ()
    sketches: tuple[SavedSketches, ...] = ()
    findings: Findings | None = None

    settings: dict[str, Any] = field(default_factory=dict)
    """Those that may change from run to run, where the cache's scope does not fix them."""

    def to_entry(self) -> Entry:
        assert self.findings is not None
        facts, arrays = self.findings.to_entry()
        facts |= {name: getattr(self, name) for name in ("band_rows", "sample_share", "met_at", "sketches", "settings")}
        facts |= {"source": self.source.to_json(), "target": self.target.to_json(), "skipped": [*self.skipped.items()]}
        facts["rows"] = [(saved.name, saved.stored) for saved in self.rows]
        arrays |= {name: getattr(self, name) for name in ("witnesses", "sampled", "pairs")}
        return Entry(facts, arrays | {saved.name: saved.rows for saved in self.rows})

    @classmethod
    def from_entry(cls, entry: Entry) -> "Manifest":
        facts, arrays = entry
        return cls(
            source=Snapshot.from_json(facts["source"]),
            target=Snapshot.from_json(facts["target"]),
            skipped=Counter(dict(facts["skipped"])),
            rows=tuple(SavedRows(name, arrays[name], stored) for name, stored in facts["rows"]),
            sketches=tuple(SavedSketches(*saved) for saved in facts["sketches"]),
            findings=Findings.from_entry(entry),
            **{name: facts[name] for name in ("band_rows", "sample_share", "met_at", "settings")},
            **{name: arrays[name] for name in ("witnesses", "sampled", "pairs")},  # type: ignore[arg-type]
        )

    def within(self, runs: list[range]) -> "Manifest":
        """Without all that has a row outside these runs."""
        holds = partial(lie_in, edges_of(runs))
        starts = np.array(list(self.skipped), np.int64)
        return replace(
            self,
            skipped=Counter({start: self.skipped[start] for start in starts[holds(starts)].tolist()}),
            witnesses=self.witnesses[holds(self.witnesses["row"])],
            sampled=self.sampled[holds(self.sampled)],
            pairs=self.pairs[holds(self.pairs["i"]) & holds(self.pairs["j"])],
            rows=tuple(saved._replace(rows=saved.rows[holds(saved.rows)]) for saved in self.rows),
        )

    def names(self) -> list[str]:
        return [_MANIFEST, *(saved.name for saved in self.rows), *(saved.name for saved in self.sketches)]


class History:
    """One verification's use of the cache. Without a cache, every row is fresh and nothing is kept."""

    keeps_sketches = True

    def __init__(self, source: Source, runner: Runner, cache: Cache | None = None, checksum: bool = False) -> None:
        self._source, self._runner, self.cache, self._checksum = source, runner, cache, checksum
        entry = cache.load(_MANIFEST) if cache else None
        self._loaded = Manifest.from_entry(entry) if entry else Manifest()
        self.readable = [range(source.rows)]
        """The rows that the source can still give."""

        self.current: list[range] = []
        self.old = Manifest()
        """The rows for which the cache stands in, and what it holds of them."""

        self.rows_read = 0

    @property
    def band_rows(self) -> int | None:
        """Those of the last run, which the cache's versions refer to."""
        return self._loaded.band_rows or None

    def distrust(self) -> None:
        self._loaded = Manifest()

    def begin(self, target: Source | None, band_rows: int, rewriting: Iterable[range]) -> list[range]:
        """The fresh rows, which must be read. `rewriting` are those that a projection is about to write."""
        self.current = [] if self.cache is None else self._unchanged(target, band_rows, list(rewriting))
        self.old = self._loaded.within(self.current) if self.current else Manifest()
        return without(self.readable, self.current)

    def _unchanged(self, target: Source | None, band_rows: int, rewriting: list[range]) -> list[range]:
        """The versions are taken before any row is read, so that a change meanwhile shows next time."""
        self._bands = list(spans(self._source.rows, band_rows))
        self._source_now, self._target_now = self._snapshot(self._source, self._bands), Snapshot()
        self.rows_read += self._source.rows * reads_values(self._source, self._checksum)
        if target is None or band_rows != self._loaded.band_rows:
            return []
        are_rewritten = lie_in(edges_of(merged(rewriting)), np.array([band.start for band in self._bands]))
        settled = [band for band, lost in zip(self._bands, are_rewritten, strict=True) if not lost]
        self._target_now = self._snapshot(target, [band for band in settled if band.stop <= target.rows])
        in_target = compare(self._loaded.target, self._target_now).current
        return without(in_target, compare(self._loaded.source, self._source_now).outdated)

    def note_target(self, target: Source) -> None:
        """Once the projection has written it, and before it is read."""
        if self.cache is not None:
            known = {band.rows for band in self._target_now.bands}
            others = self._snapshot(target, [band for band in self._bands if band not in known])
            self._target_now = Snapshot(self._target_now.bands + others.bands)

    def _snapshot(self, array: Source, bands: list[range]) -> Snapshot:
        return take_snapshot(array, bands, self._runner, by_content=self._checksum) if bands else Snapshot()

    def findings_if_unchanged(self) -> Findings | None:
        is_same = self.current == self.readable == merged(band.rows for band in self.old.source.bands)
        return self.old.findings if is_same else None

    def remembered(self, comparison: Comparison, most: int) -> tuple[Findings, Dense]:
        """What the cache knows of pairs of old rows, and which pairs those are: at most `most`."""
        pairs = self.old.pairs[
            np.argsort(np.where(self.old.pairs["before"] > 0, -self.old.pairs["distortion"], -1e300))
        ]
        return Findings.of_pairs(pairs[:most], comparison.criteria), pairs[:most]

    @property
    def old_rows_meet(self) -> bool:
        """Whether the cached witnesses must be compared with each other again.

        That is due when the source has grown enough, or when half of the worst pairs have a changed row. The pairs
        that would take their places were not kept.
        """
        if self.old.findings is None:
            return True
        worst, edges = self.old.findings.checked.worst, edges_of(self.current)
        are_outdated = 2 * np.count_nonzero(lie_in(edges, worst["i"]) & lie_in(edges, worst["j"])) < len(worst)
        return bool(are_outdated or self._source.rows > _GROWTH_BETWEEN_MEETINGS * self.old.met_at)

    def cached_parts(self) -> list[CachedRows]:
        keep = self._runner.keep
        return [CachedRows(saved.rows, partial(keep, _load_rows, self.cache, saved.name)) for saved in self.old.rows]

    def save(self, comparison: Comparison, meeting: Meeting, manifest: Manifest, is_whole: bool) -> None:
        """Save the rows of the manifest's sample and witnesses, and then the manifest. Remove what it does not name."""
        assert self.cache is not None
        others = np.setdiff1d(manifest.witnesses["row"], manifest.sampled)
        saved = [found for rows in (manifest.sampled, others) for found in self._save_rows(comparison, meeting, rows)]
        manifest = replace(
            manifest,
            source=self._source_now,
            target=self._target_now,
            met_at=self._source.rows if self.old_rows_meet else self.old.met_at,
            rows=tuple(found for found in saved if found and len(found.rows)),
        )
        if not (is_whole and None not in saved and self.cache.save(_MANIFEST, manifest.to_entry())):
            self.cache.warn_unwritten()
            manifest = self._loaded
        self.cache.keep_only(manifest.names())

    def _save_rows(self, comparison: Comparison, meeting: Meeting, rows: Dense) -> list[SavedRows | None]:
        """An old entry stays if most of it is still wanted, unless it is small enough to be joined with the new rows.

        So the entries double in size as they age, and a row is rewritten only a few times.
        """
        most_rows = max(min(int(_ENTRY_BYTES * comparison.source.rows / comparison.nbytes), meeting.most_rows), 1)
        old = (saved._replace(rows=np.intersect1d(saved.rows, rows)) for saved in self.old.rows)
        staying = sorted(
            (saved for saved in old if 2 * len(saved.rows) > saved.stored), key=lambda saved: -saved.stored
        )
        written = len(rows) - sum(len(saved.rows) for saved in staying)
        while staying and staying[-1].stored <= min(2 * written, most_rows // 2):
            written += len(staying.pop().rows)
        parts = meeting.parts(np.setdiff1d(rows, np.concatenate([rows[:0], *(s.rows for s in staying)])), most_rows)
        groups = packed(parts, [len(part.rows) / most_rows for part in parts])
        jobs = ((self.cache, new_name(), [part.fetch() for part in group]) for group in groups)
        return [*staying, *self._runner.gather(_save_rows, jobs)]


def new_name() -> str:
    return uuid.uuid4().hex


def load_entry(cache: Cache, name: str) -> Entry:
    if (entry := cache.load(name)) is None:
        raise CacheMissError(f"The cache's entry {name} is missing or damaged.")
    return entry


def _load_rows(cache: Cache, name: str, rows: Dense) -> Points:
    return Points.from_arrays(load_entry(cache, name).arrays).among(rows)


def _save_rows(cache: Cache, name: str, parts: list[Any]) -> SavedRows | None:
    """None if the cache cannot be written. Rows that are too wide to hold are not saved, and will be read again."""
    if not (held := [part for part in parts if isinstance(part, Points)]):
        return SavedRows(name, np.zeros(0, np.int64), 0)
    points = Points.joined(held)
    return SavedRows(name, points.rows, len(points)) if cache.save(name, Entry({}, points.to_arrays())) else None
