"""Measuring projections of one source without writing them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from daskjl.arrays import Block, Dense
from daskjl.distortion.sampling import LEAST_PAIRS
from daskjl.execution.runner import Runner
from daskjl.operations.result import rounded
from daskjl.operations.scan import RowReader, admit, batches, is_skipped
from daskjl.operations.sizing import row_bytes
from daskjl.operations.trials import (
    SampleTooLargeError,
    image,
    keep_sample,
    overflow_error,
    projection_memory,
    run_trial,
)
from daskjl.operations.verify.operation import verify_sources
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import Costs, VerifySettings
from daskjl.projection import Projection
from daskjl.sources.source import Fingerprint, Source, Tile
from daskjl.transforms.codes import Codes
from daskjl.transforms.inputs import result_dtype
from daskjl.transforms.precision import arithmetic_dtype
from daskjl.transforms.screening import first_non_finite

_STRIP_BYTES = 32_000_000

# A small source is read once and its distances are kept, so tries are cheap and run side by side.
SMALL_ROWS = 3000
SMALL_BYTES = 2_000_000_000


def is_small(source: Source) -> bool:
    return source.rows <= SMALL_ROWS and source.nbytes <= SMALL_BYTES


class Judge:
    def __init__(self, runner: Runner, reader: RowReader, settings: VerifySettings, dtype: DTypeLike | None) -> None:
        settings.check_budget(reader.source.rows)
        admit(reader.source, runner)
        self._runner, self.reader, self.settings = runner, reader, settings
        self.dtype, self.dtype_given = result_dtype(reader.source.dtype, dtype), dtype is not None
        self._sample: Any = None
        self._room = 0
        self._for_tries = replace(settings, seed=1, neighbours=None, metric="euclidean")

    def prepare(self, typical: Projection) -> None:
        """Get ready for many tries like `typical`.

        A small source is kept on the workers with all its distances, if they fit. A larger one is streamed in each try
        even where it could be certified: a stream nearly always finds the worst pair, and the winner is confirmed.
        """
        source = self.reader.source
        if is_small(source):
            with suppress(SampleTooLargeError):
                trial_bytes = self._trial_bytes(typical)
                self._sample, _ = keep_sample(self._runner, self.reader, np.arange(source.rows), trial_bytes)
                self._room = max(trial_bytes, self._runner.memory // 4)
        elif (
            self.settings.mode == "auto"
            and self.settings.resolve(source.rows, Costs.of(source, typical.k))[0] == "exact"
        ):
            self._for_tries = replace(self._for_tries, mode="stream", pairs=None)

    def worst_distortions(self, projections: list[Projection], bits: int | None) -> list[float]:
        if self._sample is not None and self._trial_bytes(projections[0]) <= self._room:
            shared = self._dtype_for(bits).name, 1.0, None, bits, self.settings.min_distance
            trials = self._runner.gather(run_trial, [(self._sample, each, *shared) for each in projections])
            return [rounded(measures["worst"] or 0.0) for measures in trials]
        return [rounded(worst_found(self._verify(each, bits, self._for_tries))) for each in projections]

    def recall(self, projection: Projection, bits: int | None) -> float:
        """Every try has the same queries, so that luck does not decide between two of them."""
        quickest = replace(self.settings, mode="sample", pairs=LEAST_PAIRS, seed=1)
        return self._verify(projection, bits, quickest).recall or 0.0

    def confirm(self, projection: Projection, bits: int | None) -> Verification:
        """On fresh pairs and queries: a try may have held only because those that chose it missed its fault."""
        self._sample = None
        return self._verify(projection, bits, self.settings)

    def row_bytes(self, k: int, bits: int | None) -> int:
        return row_bytes(k, self.dtype, bits)

    def _dtype_for(self, bits: int | None) -> np.dtype[Any]:
        return self.dtype if bits is None else np.dtype(np.float32)

    def _trial_bytes(self, projection: Projection) -> int:
        return projection_memory(projection, self.reader.source.rows, self.dtype.name)

    def _verify(self, projection: Projection, bits: int | None, settings: VerifySettings) -> Verification:
        source, non_finite = self.reader.source, self.reader.non_finite
        target = ProjectedSource(replace(self.reader, searches=False), projection, self._dtype_for(bits), bits)
        return verify_sources(
            source, target, settings, self._runner, projection=projection.to_dict(), non_finite=non_finite
        )


def worst_found(verification: Verification) -> float:
    return verification.worst.distortion if verification.worst else 0.0


class ProjectedSource(Source):
    """A target that is never written: when its rows are read, they are projected and rounded as `project` would."""

    def __init__(self, reader: RowReader, projection: Projection, dtype: np.dtype[Any], bits: int | None) -> None:
        source = reader.source
        self._reader, self._source, self._projection = reader, source, projection
        self.name = f"its projection to k {projection.k} with seed {projection.seed}"
        self.location = self.nonzeros = None
        self.rows, self.columns = source.rows, projection.k
        self.dtype, self._bits = dtype, bits
        self.codes = None if bits is None else Codes(projection.k, bits)
        self.chunk_rows = source.chunk_rows

    def identity(self) -> str:
        return f"{self._source.identity()} {self._projection.to_dict()}"

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        yield Tile(start, columns.start if columns else 0, self.read(start, stop, columns))

    def read(self, start: int, stop: int, columns: range | None = None) -> Dense:
        values = self.take(np.arange(start, stop))
        return values if columns is None else values[:, columns.start : columns.stop].copy()

    def take(self, rows: Dense) -> Dense:
        if not len(rows):
            return np.empty((0, self.columns), self.dtype)
        return np.concatenate([self._project(strip) for strip in batches(self._source, rows, _STRIP_BYTES)])

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        strip = min(rows, _STRIP_BYTES * self.rows // max(self._source.nbytes, 1) + self.chunk_rows)
        reading = self._source.tile_memory(strip) + self._source.nbytes * strip // self.rows
        return (
            reading
            + self._projection.transform.memory(strip, arithmetic_dtype(self.dtype))
            + self.nbytes * rows // self.rows
        )

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        return [Fingerprint(None, 0) for _ in bands]

    def part(self, start: int, stop: int) -> Source:
        return ProjectedSource(self._reader.part(start, stop), self._projection, self.dtype, self._bits)

    def image_of(self, source_rows: Block) -> Dense:
        return image(self._projection, source_rows, self.dtype, self._bits)

    def _project(self, rows: Dense) -> Dense:
        tile = self._reader.read(rows)
        projected = self.image_of(tile.values)
        if overflow := first_non_finite(projected):
            self._reader.check(int(rows[overflow[0]]))
            raise overflow_error(int(rows[overflow[0]]), self._source.name, self.dtype)
        projected[is_skipped(self._reader.non_finite, tile.non_finite)] = np.nan
        return projected
