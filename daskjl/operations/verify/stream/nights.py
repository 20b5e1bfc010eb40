"""One verification's use of the cache: which bands must be read, what stands in for the others, and what is left."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import spans
from daskjl.distortion.stream.design import Design
from daskjl.distortion.stream.pairs import PAIR
from daskjl.distortion.stream.witnesses import ENTRY
from daskjl.execution.runner import Runner
from daskjl.operations.verify.cache import Cache
from daskjl.operations.verify.changes import band_versions
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.settings import VerifySettings
from daskjl.operations.verify.stream.kept import MANIFEST, KeptRows, Manifest, Reuse, current_bands, merged
from daskjl.sources.source import Source

# Witnesses that have met do not meet again, until the rows have grown by this factor.
_GROWTH_BETWEEN_MEETINGS = 1.25

_VERSION = np.dtype("S64")


class Night:
    """Without a cache, every row is fresh and nothing is kept."""

    def __init__(
        self,
        source: Source,
        runner: Runner,
        settings: VerifySettings,
        cache: Cache | None,
        checksum: bool,
        band_rows: int | None,
    ) -> None:
        self._source, self._runner, self._checksum = source, runner, checksum
        self.cache = cache and cache.of("stream", settings.seed, settings.pairs, settings.confidence, checksum)
        manifest: Any = self.cache and self.cache.load(MANIFEST)
        is_usable = isinstance(manifest, Manifest) and band_rows in (None, manifest.band_rows)
        self._manifest: Manifest | None = manifest if is_usable else None
        self.band_rows = self._manifest.band_rows if self._manifest else band_rows
        self.reuse: Reuse | None = None
        self.rows_read = self.rows_reused = 0

    def distrust(self) -> None:
        self._manifest = None

    def begin(self, target: Source | None, band_rows: int, rewriting: Iterable[range]) -> list[range]:
        """The rows to be read. The versions are taken before any is, so that a change meanwhile shows next time."""
        rows, self.reuse, self.rows_reused, self.band_rows = self._source.rows, None, 0, band_rows
        if self.cache is None:
            return [range(rows)]
        self._bands = list(spans(rows, band_rows))
        self._source_versions = self._versions(self._source, np.arange(len(self._bands)))
        self._target_versions = np.zeros(len(self._bands), _VERSION)
        if self._manifest is None or target is None:
            return [range(rows)]
        is_settled = np.array([band.stop <= target.rows for band in self._bands])
        for stretch in rewriting:
            is_settled[stretch.start // band_rows : -(-stretch.stop // band_rows)] = False
        self._target_versions[is_settled] = self._versions(target, np.flatnonzero(is_settled))
        is_current = current_bands(self._manifest, rows, self._source_versions, self._target_versions)
        fresh = merged(band for band, current in zip(self._bands, is_current, strict=True) if not current)
        if is_current.any():
            self.reuse, self.rows_reused = Reuse(self._manifest, is_current), rows - sum(map(len, fresh))
        return fresh

    def note_target(self, target: Source) -> None:
        """Once the projection has written it, and before it is read."""
        if self.cache is not None:
            unknown = np.flatnonzero(self._target_versions == b"")
            self._target_versions[unknown] = self._versions(target, unknown)

    def _versions(self, array: Source, bands: Dense) -> Dense:
        chosen = [self._bands[band] for band in bands]
        versions, rows_read = band_versions(array, chosen, self._checksum, self._runner)
        self.rows_read += rows_read if array is self._source else 0
        return np.array(versions, _VERSION)

    def continued(self, design: Design) -> Design:
        """Rows that were not kept cannot join the sample or the sketches, as they would if the source has shrunk."""
        if self.reuse is None:
            return design
        old = self.reuse.manifest
        sketched = max(entry.high for entry in old.sketches)
        return replace(
            design,
            sample_share=min(design.sample_share, old.sample_share),
            sketch_share=min(design.sketch_share, sketched),
        )

    def findings_if_unchanged(self) -> Findings | None:
        if self.reuse is None or not self.reuse.manifest.rows == self._source.rows == self.rows_reused:
            return None
        return self.reuse.manifest.findings

    def entries(self) -> Dense:
        if self.reuse is None:
            return np.zeros(0, ENTRY)
        entries: Dense = self.reuse.manifest.entries[self.reuse.holds(self.reuse.manifest.entries["row"])]
        entries["mark"] = 0
        return entries

    def pieces(self, *, sampled: bool) -> list[KeptRows]:
        if self.reuse is None:
            return []
        kept = (piece for piece in self.reuse.manifest.pieces if piece.sampled == sampled)
        return [piece._replace(rows=piece.rows[self.reuse.holds(piece.rows)]) for piece in kept]

    def pairs(self) -> Dense:
        return np.zeros(0, PAIR) if self.reuse is None else self.reuse.holds_pairs(self.reuse.manifest.pairs)

    @property
    def everyone_meets(self) -> bool:
        """Also when many of the worst pairs are outdated: the next worst were not kept."""
        if self.reuse is None:
            return True
        old = self.reuse.manifest
        outdated = 2 * len(self.reuse.holds_pairs(old.worst)) < len(old.worst)
        return outdated or self._source.rows > _GROWTH_BETWEEN_MEETINGS * old.met_at

    def skipped(self, fresh: Counter[int]) -> Dense:
        """The rows that are skipped: in each band, if there is a cache."""
        counts = np.zeros(1 if self.cache is None else len(self._bands), np.int64)
        counts[list(fresh)] = list(fresh.values())
        if self.reuse is not None:
            current = np.flatnonzero(self.reuse.is_current)
            counts[current] = self.reuse.manifest.skipped[current]
        return counts

    def keep(self, **parts: Any) -> None:
        """`parts` are the manifest's other fields. It is written last, and then what it does not name is removed."""
        assert self.cache is not None and self.band_rows is not None
        met_at = self.reuse.manifest.met_at if self.reuse and not self.everyone_meets else self._source.rows
        versions = self._source_versions, self._target_versions
        manifest = Manifest(self._source.rows, self.band_rows, *versions, met_at=met_at, **parts)
        if self.cache.save(MANIFEST, manifest):
            self.cache.keep_only(manifest.names())
        else:
            self.give_up()

    def give_up(self) -> None:
        """The last manifest stays, with its parts."""
        assert self.cache is not None
        self.cache.keep_only(self._manifest.names() if self._manifest else [])
        self.cache.warn_unwritten()
