"""Measuring projections of one source without writing them."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from daskjl.execution.runner import Runner
from daskjl.operations.result import rounded
from daskjl.operations.scan import RowReader, admit
from daskjl.operations.trials.sample import SampleTooLargeError, keep_sample
from daskjl.operations.trials.trial import projection_memory, run_trial
from daskjl.operations.tune.projected import ProjectedSource
from daskjl.operations.verify.operation import verify_sources
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings
from daskjl.projection import Projection
from daskjl.transforms.inputs import result_dtype


class Judge:
    def __init__(self, runner: Runner, reader: RowReader, settings: VerifySettings, dtype: DTypeLike | None) -> None:
        settings.check_budget(reader.source.rows)
        self._runner, self.reader, self._settings = runner, reader, settings
        self.dtype, self.dtype_given = result_dtype(reader.source.dtype, dtype), dtype is not None
        self._sample: Any = None
        self._room = 0
        self._certified: dict[Projection, Verification] = {}

    def prepare(self, typical: Projection | None) -> None:
        """Given a typical projection, keep all rows and their distances on the workers, if they fit."""
        admit(self.reader.source, self._runner)
        if typical is not None:
            with suppress(SampleTooLargeError):
                rows, trial_bytes = np.arange(self.reader.source.rows), self._trial_bytes(typical)
                self._sample, _ = keep_sample(self._runner, self.reader, rows, trial_bytes)
                self._room = max(trial_bytes, self._runner.memory // 4)

    def worst_distortions(self, projections: list[Projection]) -> list[float]:
        if self._sample is None or self._trial_bytes(projections[0]) > self._room:
            worsts = [worst_found(self._verify(each, replace(self._settings, seed=1))) for each in projections]
        else:
            jobs = [(self._sample, projection, self.dtype.name, 1.0) for projection in projections]
            worsts = [measures["worst"] or 0.0 for measures in self._runner.gather(run_trial, jobs)]
        return [rounded(worst) for worst in worsts]

    def confirm(self, projection: Projection) -> Verification:
        """On fresh pairs: a try may have held only because the pairs that chose it missed its fault."""
        self._sample = None
        return self._certified.get(projection) or self._verify(projection, self._settings)

    def _trial_bytes(self, projection: Projection) -> int:
        return projection_memory(projection, self.reader.source.rows, self.dtype.name)

    def _verify(self, projection: Projection, settings: VerifySettings) -> Verification:
        source, non_finite = self.reader.source, self.reader.non_finite
        target = ProjectedSource(replace(self.reader, searches=False), projection, self.dtype)
        verification = verify_sources(
            source, target, settings, self._runner, projection=projection.to_dict(), non_finite=non_finite
        )
        if verification.verdict == "certified":
            self._certified[projection] = replace(verification, seed=self._settings.seed)
        return verification


def worst_found(verification: Verification) -> float:
    return verification.worst.distortion if verification.worst else 0.0
