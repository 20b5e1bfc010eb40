"""A source of many small bands, and what an undisturbed run makes of it."""

import json
import tempfile
import threading
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import zarr

import daskjl

BANDS, BAND_ROWS, COLUMNS, K, SEED = 48, 32, 512, 64, 7
ROWS = BANDS * BAND_ROWS
TODAY = np.random.default_rng(0).standard_normal((ROWS, COLUMNS), dtype=np.float32)

# Since yesterday, all bands but the first few were rewritten, and some were appended.
KEPT_BANDS = 4
YESTERDAY = np.concatenate([TODAY[: KEPT_BANDS * BAND_ROWS], -TODAY[KEPT_BANDS * BAND_ROWS : 40 * BAND_ROWS]])


def store(path, values):
    zarr.create_array(path, data=values, chunks=(BAND_ROWS, values.shape[1]), compressors=None)


def bits(target):
    return zarr.open_array(target, mode="r")[:].view(np.uint32)


def undisturbed(values, **keywords):
    with tempfile.TemporaryDirectory() as folder:
        store(Path(folder, "source"), values)
        daskjl.project(Path(folder, "source"), Path(folder, "target"), **keywords)
        return bits(Path(folder, "target"))


@cache
def expected():
    return undisturbed(TODAY, k=K, seed=SEED)


@cache
def _expected_yesterday():
    return undisturbed(YESTERDAY, k=K, seed=SEED)


class Corpus:
    def __init__(self, folder):
        self.source, self.target = folder / "source" / "corpus.zarr", folder / "target" / "projected.zarr"
        self.command = ("daskjl", "project", self.source, self.target, "--k", K, "--seed", SEED, "--json")
        self.target.parent.mkdir()
        self._earlier = None
        store(self.source, TODAY)

    def project(self):
        return daskjl.project(self.source, self.target, k=K, seed=SEED)

    def make_stale(self):
        """Leave a complete target of yesterday's rows, for the next run to update."""
        self._earlier = _expected_yesterday()
        source = zarr.open_array(self.source)
        for values in (YESTERDAY, TODAY):
            source.resize(values.shape)
            source[KEPT_BANDS * BAND_ROWS :] = values[KEPT_BANDS * BAND_ROWS :]
            if values is YESTERDAY:
                self.project()

    def job(self, cluster):
        file = self.source.parent / "job.toml"
        file.write_text(
            f"source = '{self.source}'\ntarget = '{self.target}'\nk = {K}\nseed = {SEED}\n[cluster]\n{cluster}\n"
        )
        return file

    def chunk(self, band):
        return self.target / f"c/{band}/0"

    def receipt(self, band):
        return self.target / f"daskjl/bands/{band}"

    def right_bands(self):
        with suppress(FileNotFoundError):
            found = bits(self.target).reshape(-1, BAND_ROWS * K)
            same = (found == expected().reshape(BANDS, -1)[: len(found)]).all(axis=1)
            return np.flatnonzero(same).tolist()
        return []

    def assert_unfinished(self):
        assert daskjl.status(self.target).state == "incomplete"

    def assert_finished(self):
        assert daskjl.status(self.target).state == "complete"
        np.testing.assert_array_equal(bits(self.target), expected())

    def finish(self, rerun=None, writers=2):
        """Run again, and check that finished bands were left alone.

        Each of the stopped writers may have left one chunk without its receipt: that band was not finished.
        """
        rows_done = daskjl.status(self.target).rows_done if (self.target / "zarr.json").exists() else 0
        before = self._files(self.right_bands())
        result = rerun() if rerun else self.project().to_dict()
        self.assert_finished()
        assert (result["rows_reused"], result["rows_projected"]) == (rows_done, ROWS - rows_done)
        untouched = before.items() & self._files(before).items()
        assert len(before) - writers <= len(untouched) == rows_done // BAND_ROWS

    def _files(self, bands):
        return {band: (self.chunk(band).stat().st_ino, self.chunk(band).stat().st_mtime_ns) for band in bands}

    def is_honest(self):
        """False if the target says `complete` over any rows but those of one whole undisturbed run."""
        document = self.target / "zarr.json"
        with suppress(FileNotFoundError):
            text = document.read_text()
            if json.loads(text)["attributes"]["daskjl"]["state"] == "complete":
                found = bits(self.target)
                whole = any(np.array_equal(found, run) for run in (expected(), self._earlier))
                return whole or document.read_text() != text
        return True

    @contextmanager
    def watched(self):
        expected()
        stopped, looks = threading.Event(), []

        def watch():
            while not stopped.wait(0.05):
                looks.append(False)  # stands if the look itself fails
                looks[-1] = self.is_honest()

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            yield
        finally:
            stopped.set()
            watcher.join()
        assert all(looks) and self.is_honest(), "the target said complete, but held a wrong row"
