"""Nights of a corpus that changes, each with a run that is killed at a seeded moment, and one that follows it.

    python -m tests.execution.nights KILLS [FIRST_SEED]

A run is forked from this process, so that a kill costs no imports. It is sent SIGKILL just before one of its changes
to the target, the cache or last_run. Meanwhile the source may grow, as zarr does it: first the shape, then the rows.
"""

import json
import os
import random
import signal
import sys
import tempfile
import warnings
from collections import Counter
from itertools import count
from pathlib import Path

import numpy as np
import scipy.linalg
import zarr
from scipy.spatial.distance import pdist

import daskjl

COLUMNS, K, SEED, CHUNK_ROWS, NIGHTS = 256, 128, 7, 64, 4
PROJECTION = daskjl.Projection(d=COLUMNS, k=K, seed=SEED)

# No pair of normal rows comes near this: its ratio would be 7 standard deviations off.
EPS = 0.9
UNSEEN = 0.1 * scipy.linalg.null_space(PROJECTION.apply(np.eye(COLUMNS)).T)[:, 0]

PLACES = ("target", "cache", "last-run")
CHANGES = {"os.rename": 1, "os.remove": 0, "os.mkdir": 0, "os.link": 1, "open": 0}


class Nights:
    def __init__(self, folder, seed):
        self.folder, self.choose, self.values = folder, random.Random(seed), np.random.default_rng(seed)
        self.mode = ("stream", "exact")[seed % 2]
        self.rows = self.new_rows(self.choose.randrange(600, 900))
        self.source = zarr.create_array(folder / "source", data=self.rows, chunks=(CHUNK_ROWS, COLUMNS))
        self.finished, self.planted, self.violation = None, None, None
        self.job = folder / "job.toml"
        self.job.write_text(
            f"source = 'source'\ntarget = 'target'\nk = {K}\neps = {EPS}\nseed = {SEED}\nlast_run = 'last-run/r.json'\n"
            f"[verify]\nmode = '{self.mode}'\ncache = 'cache'\n[cluster]\nworkers = 0\n"
        )

    def new_rows(self, rows):
        return self.values.standard_normal((rows, COLUMNS), dtype=np.float32)

    def append(self, rows):
        self.source.resize((len(self.rows) + len(rows), COLUMNS))
        self.source[len(self.rows) :] = rows
        self.rows = np.concatenate([self.rows, rows])

    def pass_a_day(self):
        """New rows, and a rewritten one that makes a violation or mends it: a stale cache gives the wrong verdict."""
        self.append(self.new_rows(self.choose.randrange(1, 200)))
        if self.choose.random() < 0.7:
            old, new = sorted(self.choose.sample(range(len(self.rows)), 2))
            row, values = (self.planted, self.new_rows(1)) if self.planted else (new, self.rows[old] + UNSEEN)
            self.rows[row], self.planted = values, None if self.planted else new
            self.source[row] = self.rows[row]

    def killed_run(self):
        """Where it was killed and whether the source grew meanwhile; None if the run ended before its moment."""
        place = self.choose.choices(PLACES, (10, 8, 1))[0]
        moment = int(self.choose.choice((3, 12, 60)) * self.choose.random())
        late = self.new_rows(self.choose.choice((0, 50)))
        steps = {self.choose.randrange(6): "resize", self.choose.randrange(6, 24): "write"} if len(late) else {}
        if not (child := os.fork()):
            try:
                signal.alarm(200)
                sys.addaudithook(self._saboteur(place, moment, steps, late))
                daskjl.run(self.job)
                os._exit(0)
            except BaseException:
                sys.excepthook(*sys.exc_info())
                os._exit(3)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL), f"the run ended with {status}"
        at_start, grew = self.rows, zarr.open_array(self.folder / "source").shape[0] > len(self.rows)
        if grew:
            self.append(late)
        self.assert_honest(at_start, must_be_complete=not status)
        return (place, grew) if status else None

    def _saboteur(self, place, moment, steps, late):
        everywhere, there, folders = count(), count(), tuple(str(self.folder / name) for name in PLACES)

        def hook(event, arguments):
            if event not in CHANGES or (event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)):
                return
            if not (path := str(arguments[CHANGES[event]])).startswith(folders):
                return
            # last_run is tried out before the run has looked at the source.
            if (step := not path.startswith(folders[-1]) and steps.get(next(everywhere))) == "resize":
                self.source.resize((len(self.rows) + len(late), COLUMNS))
            elif step == "write":
                self.append(late)
            if path.startswith(str(self.folder / place)) and next(there) == moment:
                os.kill(os.getpid(), signal.SIGKILL)

        return hook

    def assert_honest(self, at_start, *, must_be_complete):
        """A target that says `complete` holds just the rows of one run, and any verdict in it is theirs."""
        if (self.folder / "last-run/r.json").exists():
            assert json.loads((self.folder / "last-run/r.json").read_text())["exit_code"] in (0, 1)
        if not must_be_complete and not (self.folder / "target/zarr.json").exists():
            return
        target = zarr.open_array(self.folder / "target", mode="r")
        record, state = target.attrs["daskjl"], daskjl.status(self.folder / "target").state
        if record["state"] != "complete":
            assert (must_be_complete, state) == (False, "incomplete")
            # Only the last finished run's violation may stand meanwhile.
            assert record["verification"] in (None, self.violation)
            return
        rows = at_start if target.shape[0] == len(at_start) else self.finished
        np.testing.assert_array_equal(target[:], PROJECTION.apply(rows))
        assert state == ("complete" if np.array_equal(rows, self.rows) else "stale")
        if must_be_complete or record["verification"]:
            self.assert_true(record["verification"], rows, target[:])

    def assert_true(self, report, rows, projected):
        def distortions(*pair):
            source, target = (pdist(each[pair or slice(None), :], "sqeuclidean") for each in (rows, projected))
            return abs(target / source - 1)

        every, worst = distortions(), report["worst"]
        assert (report["rows"], report["mode"]) == (len(rows), self.mode)
        assert (report["verdict"] == "violated") == (every.max() > EPS)
        np.testing.assert_allclose(worst["distortion"], distortions(worst["i"], worst["j"]), rtol=1e-4)
        if self.mode == "exact":
            np.testing.assert_allclose(worst["distortion"], every.max(), rtol=1e-4)
            assert report["pairs_checked"] == len(every)

    def next_run(self):
        report = daskjl.run(self.job).verification
        self.violation = report.to_dict() if report.verdict == "violated" else None
        self.assert_honest(self.rows, must_be_complete=True)
        self.finished = self.rows.copy()


def survive(kills, first_seed=0):
    """Counts the kills by mode, by what was being written, and by whether the source was growing."""
    tally = Counter()
    for seed in count(first_seed):
        with tempfile.TemporaryDirectory() as folder:
            print("seed", seed, file=sys.stderr)
            nights = Nights(Path(folder).resolve(), seed)
            for _ in range(NIGHTS):
                if killed := nights.killed_run():
                    tally.update(["kills", nights.mode, killed[0], *["growing"] * killed[1]])
                nights.next_run()
                if tally["kills"] == kills:
                    return tally
                nights.pass_a_day()


if __name__ == "__main__":
    warnings.simplefilter("error", daskjl.DaskJLWarning)
    print(json.dumps(survive(*map(int, sys.argv[1:]))))
