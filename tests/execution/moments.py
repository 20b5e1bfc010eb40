"""The twenty seeded moments at which something is killed."""

import random
from typing import NamedTuple

from tests.execution.corpus import BANDS, KEPT_BANDS


class Moment(NamedTuple):
    before: str
    """What is about to be written: a band's `chunk` or `receipt`, the `first` record, or the `last`."""

    band: int
    update: bool
    """Whether the run updates a complete target, rather than making a new one."""

    def __str__(self):
        band = f"-{self.band}" if self.before in ("chunk", "receipt") else ""
        return f"{'update' if self.update else 'new'}-{self.before}{band}"

    def reach(self, lab, corpus, *flags):
        """Start a run and hold it here. Returns it, and the id of the process that was about to write."""
        if self.update:
            corpus.make_stale()
        record = corpus.target / "zarr.json"
        stops = {
            "first": [record],
            "chunk": [corpus.chunk(self.band)],
            "receipt": [corpus.receipt(self.band)],
            "last": [corpus.chunk(self.band), record],
        }[self.before]
        run = None
        for stop in stops:
            lab.gate.close(stop)
            run = run or lab.start(*corpus.command, *flags)
            writer = lab.gate.holds(run)
        if self.before != "first":
            corpus.assert_unfinished()
        return run, writer


def _seeded(seed, kinds):
    bands = random.Random(seed).sample(range(KEPT_BANDS + 1, BANDS), len(kinds))
    return [Moment(kind, band, turn // 2 % 2 == 1) for turn, (kind, band) in enumerate(zip(kinds, bands, strict=True))]


WORKER_MOMENTS = _seeded(1, ["chunk", "receipt"] * 3)
SCHEDULER_MOMENTS = _seeded(2, ["chunk", "receipt"] * 3)
JOB_MOMENTS = _seeded(3, ["chunk", "receipt", "chunk", "receipt", "first", "last", "first", "last"])
