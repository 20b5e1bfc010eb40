"""Features together: seeded histories that append, rewrite, remove, move, kill and verify, against NumPy."""

import random
import shutil
from itertools import count

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist, pdist

import daskjl
from tests.model.corpus import COLUMNS, FORMS, Corpus, Part
from tests.model.killing import call_and_kill

K, EPS, DAYS = 64, 0.95, 8
MODES = ("exact", "exact", "stream", "stream", "search", "sample")
WEIGHTS = np.resize([1, 2, 0.5, 1, 0], COLUMNS)

pytestmark = pytest.mark.filterwarnings("ignore::daskjl.DaskJLWarning")


class History:
    """Each day the corpus changes, and then daskjl runs. All that it says or stores is checked."""

    def __init__(self, home, seed):
        self.choose, self.out = random.Random(seed), home / "out"
        self.target, self.cache = self.out / "target", self.out / "cache"
        self.corpus = Corpus(home / "corpus", FORMS[seed % len(FORMS)], seed)
        self.corpus.add(0, 40)
        self.corpus.add(10, 50)
        self.settings = {
            "k": K,
            "eps": EPS,
            "seed": seed,
            "non_finite": "skip",
            "method": self.choose.choice(("srht", "rotation", "sparse")),
            "preprocess": self.choose.choice((None, "unit")),
            "weights": self.choose.choice((None, WEIGHTS)),
            "min_distance": self.choose.choice((None, 0.1)),
            **self.choose.choice(({}, {"dtype": "float16"}, {"bits": 8}, {"bits": 4})),
            **self.corpus.keywords,
        }
        self.matrix = daskjl.Projection(COLUMNS, K, method=self.settings["method"], seed=seed).matrix()
        self.has_moved = False
        self.violation = None
        """The row numbers and values of the pair that the target last recorded as violating."""

    @property
    def held(self):
        """The rows that the target should hold after a run."""
        return Part(self.corpus.values, self.corpus.names)

    def live(self):
        changes = [self.add_a_file, self.rewrite_a_row, self.remove_a_file, self.move_the_corpus]
        runs = [self.project, self.project_and_verify, self.verify_apart, self.kill_a_run, self.search]
        self.project_and_verify()
        for _ in range(DAYS):
            today = self.choose.choices(changes, (4, 5, 2, 1), k=self.choose.randrange(3))
            for step in today + self.choose.choices(runs, (3, 4, 2, 2, 1)):
                print(step.__name__)
                step()
                self.assert_honest()

    def add_a_file(self):
        taken = self.corpus.numbers
        free = sorted(set(range(taken[-1])) - set(taken))
        number = self.choose.choice(free) if self.choose.random() < 0.3 else taken[-1] + 10
        self.corpus.add(number, self.choose.randrange(1, 70))

    def rewrite_a_row(self):
        values = self.corpus.values
        row, other = self.choose.sample(range(len(values)), 2)
        kinds = [values[other] + self.unseen(), values[other], values[row], np.nan, self.corpus.new_rows(1)]
        self.corpus.rewrite(row, self.choose.choice(kinds))

    def unseen(self):
        """A difference between two rows that the matrix maps to nothing."""
        weighed = self.matrix.T if self.settings["weights"] is None else self.matrix.T * WEIGHTS
        return 2 * scipy.linalg.null_space(weighed) @ np.full(COLUMNS - K, (COLUMNS - K) ** -0.5)

    def remove_a_file(self):
        if len(self.corpus.parts) > 2:
            self.corpus.remove(self.choose.choice(self.corpus.numbers))

    def move_the_corpus(self):
        self.corpus.move()
        self.has_moved = True

    def keywords(self, mode):
        """A rerun may repeat the settings, or leave them to the target's record."""
        return (self.settings if not self.target.exists() or self.choose.random() < 0.5 else {}) | {
            "verify": {"mode": mode, "cache": self.cache} if mode else False,
            "checksum": self.choose.random() < 0.3,
            "relocate": self.has_moved,
            "accept_vanished": True,
        }

    def project(self, mode=None):
        was_complete = self.target.exists() and daskjl.status(self.target).state != "incomplete"
        before = daskjl.open_target(self.target).values if was_complete else None
        result = daskjl.project(self.corpus.folder, self.target, **self.keywords(mode))
        if before is not None:
            self.assert_changes_cover(before, result.changes)
        self.has_moved = False
        assert daskjl.status(self.target).state == "complete"
        assert result.rows_skipped == np.isnan(self.rows()[:, 0]).sum()
        return result

    def project_and_verify(self):
        report = self.project(self.choose.choice(MODES)).verification
        self.assert_true(report)
        pair = [report.worst.i, report.worst.j]
        self.violation = (pair, self.corpus.values[pair]) if report.verdict == "violated" else None

    def verify_apart(self):
        self.project()
        mode, cache = self.choose.choice(MODES), self.choose.choice((None, self.cache))
        self.assert_true(daskjl.verify(self.corpus.folder, self.target, mode=mode, cache=cache))

    def kill_a_run(self):
        self.add_a_file()
        mode, moment = self.choose.choice((None, *MODES)), self.choose.randrange(12)
        call_and_kill("project", (self.corpus.folder, self.target), self.keywords(mode), self.out, moment)
        if mode:  # It may have recorded another pair before it died.
            self.violation = None

    def search(self):
        self.project()
        queries, opened = self.corpus.new_rows(3), daskjl.open_target(self.target).load()
        found = daskjl.nearest(self.target, queries, neighbours=4)
        distances = cdist(self.rows(queries) @ self.matrix, opened)
        np.testing.assert_allclose(found.distances, np.sort(distances)[:, :4], rtol=1e-4)
        np.testing.assert_allclose(found.distances, np.take_along_axis(distances, found.rows, 1), rtol=1e-4)
        if self.corpus.form != "npy":
            np.testing.assert_array_equal(found.ids, np.array(self.held.names)[found.rows])

    def rows(self, values=None):
        """What the matrix is applied to. A skipped row is NaN."""
        values = (self.held.values if values is None else values).astype(np.float64)
        if self.settings["preprocess"]:
            values /= np.linalg.norm(values, axis=1, keepdims=True)
        return values if self.settings["weights"] is None else values * WEIGHTS

    def distortions(self, rows, stored):
        """Of all pairs. A pair with a skipped row has NaN, and without min_distance so has one of two equal rows."""
        before, after = (pdist(np.asarray(each, np.float64), "sqeuclidean") for each in (rows, stored))
        with np.errstate(invalid="ignore"):
            return abs(after - before) / np.maximum(before, (self.settings["min_distance"] or 0) ** 2)

    def assert_vectors(self, stored, rows):
        expected = rows @ self.matrix
        if "bits" not in self.settings:
            return np.testing.assert_allclose(stored, expected, rtol=1e-3, atol=1e-5)
        errors = np.linalg.norm(stored - expected, axis=1) / np.linalg.norm(expected, axis=1)
        np.testing.assert_array_equal(np.isnan(stored), np.isnan(expected))
        assert np.nanmax(errors) < 4 * 2.0 ** -self.settings["bits"]

    def assert_changes_cover(self, before, changes):
        """Whoever refreshes just the rows that are said to have changed has the whole new target."""
        after = daskjl.open_target(self.target).values
        refreshed = np.full_like(after, np.inf)
        refreshed[: len(before)] = before[: len(after)]
        for start, stop in changes.rows:
            refreshed[start:stop] = after[start:stop]
        np.testing.assert_array_equal(refreshed, after)

    def assert_honest(self):
        """A target that is said to be current holds the corpus's rows and names, and a verdict that is true of them."""
        if self.violation:
            (pair, values), now = self.violation, self.corpus.values
            if max(pair) >= len(now) or not np.array_equal(now[pair], values):
                self.violation = None
        status = daskjl.status(self.target)
        if (status.state, status.source_state) != ("complete", "unchanged"):
            return
        opened = daskjl.open_target(self.target).load()
        self.assert_vectors(opened.values, self.rows())
        if self.corpus.form != "npy":
            assert list(opened["name"].values) == self.corpus.names
        if status.verdict in ("violated", "certified"):
            assert (np.nanmax(self.distortions(self.rows(), opened)) > EPS) == (status.verdict == "violated")
        if self.violation:
            assert status.verdict == "violated"

    def assert_true(self, report):
        rows, stored, worst = self.rows(), daskjl.open_target(self.target).values, report.worst
        covered = np.concatenate([np.arange(*run) for run in report.rows_covered or [(0, len(rows))]])
        every, pair = self.distortions(rows[covered], stored[covered]), [worst.i, worst.j]
        assert report.rows == len(rows) and set(pair) <= set(covered)
        assert report.verdict != "certified" or len(covered) == len(rows)
        assert worst.distortion == pytest.approx(self.distortions(rows[pair], stored[pair])[0], rel=1e-4)
        assert (report.verdict == "violated") == (worst.distortion > EPS)
        if self.corpus.form != "npy":
            assert [worst.i_id, worst.j_id] == [self.held.names[row] for row in pair]
        if report.mode == "exact" or report.verdict == "certified":
            assert worst.distortion == pytest.approx(np.nanmax(every), rel=1e-4)
            assert report.violations == np.sum(every > EPS)


class AppendHistory(History):
    """The corpus is a spool: its files are appended, and then expire or change, which must not touch the target."""

    def __init__(self, home, seed):
        super().__init__(home, seed)
        self.batches = {}
        """What each batch had when it was appended, by its file's number or its name."""
        self.is_cached, self.was_violated, self.numbers = True, False, count(20, 10)

    @property
    def held(self):
        parts = self.batches.values()
        return Part(np.concatenate([part.values for part in parts]), [name for part in parts for name in part.names])

    @property
    def waiting(self):
        return {number: self.corpus.parts[number] for number in self.corpus.numbers if number not in self.batches}

    @property
    def changed(self):
        taken = ((number, part) for number, part in self.corpus.parts.items() if number in self.batches)
        return [number for number, part in taken if part.values.tobytes() != self.batches[number].values.tobytes()]

    def add_a_file(self):
        """It may begin with the twin of an earlier row, which only the cache can still be compared with."""
        self.corpus.add(number := next(self.numbers), self.choose.randrange(3, 70))
        if self.choose.random() < 0.3:
            part = self.corpus.parts[number]
            part.values[0] = self.choose.choice(self.held.values) + self.choose.choice((0, self.unseen()))
            self.corpus.write(number, part)

    def remove_a_file(self):
        if len(taken := [number for number in self.corpus.numbers if number in self.batches]) > 1:
            self.corpus.remove(taken[0])

    def keywords(self, mode):
        keywords = super().keywords(mode)
        # A moved file is known by its rows, unless those have changed too.
        return keywords | {"relocate": self.has_moved and (bool(self.changed) or self.choose.random() < 0.5)}

    def project(self, mode=None):
        before, waiting = sum(len(part.values) for part in self.batches.values()), self.waiting
        result = daskjl.append(self.corpus.folder, self.target, **self.keywords(mode))
        self.batches |= waiting
        self.has_moved, self.is_cached = False, self.is_cached and (bool(mode) or not waiting)
        assert result.changes.rows == ((before, len(self.held.values)),) * bool(waiting)
        for told, numbers in ((result.changes.added, waiting), (result.changes.replaced, self.changed)):
            assert list(told) == [str(self.corpus.folder / self.corpus.file_name(each)) for each in sorted(numbers)]
        assert result.rows_skipped == np.isnan(self.rows()[:, 0]).sum()
        return result

    def project_and_verify(self):
        if self.batches:
            self.add_a_file()
        self.take_report(self.project(self.choose.choice(MODES)).verification)

    def take_report(self, report):
        self.assert_true(report)
        self.was_violated |= report.verdict == "violated"
        if self.is_cached:
            assert report.rows_covered == ((0, report.rows),)

    def verify_apart(self):
        """A batch in memory is sent twice, and is verified alone, with the cache, or after the cache's loss."""
        self.project()
        name = f"step-{next(self.numbers)}"
        part = Part(self.corpus.new_rows(9), [f"{name}-{row}" for row in range(9)])
        cache, ids = self.choose.choice((None, self.cache)), None if self.corpus.form == "npy" else part.names
        if is_lost := self.choose.random() < 0.3:
            shutil.rmtree(self.cache, ignore_errors=True)
        self.batches[name], self.is_cached = part, self.is_cached and bool(cache) and not is_lost
        for rows_added in (9, 0):
            result = daskjl.append(part.values, self.target, batch=name, ids=ids, verify={"cache": cache})
            assert (result.rows_projected, result.last_batch) == (rows_added, name)
            self.take_report(result.verification)
            if is_lost or not cache:
                assert result.verification.rows_covered == ((result.rows - 9, result.rows),)

    def kill_a_run(self):
        self.add_a_file()
        mode, moment = self.choose.choice((None, *MODES)), self.choose.randrange(12)
        call_and_kill("append", (self.corpus.folder, self.target), self.keywords(mode), self.out, moment)
        if daskjl.status(self.target).batches > len(self.batches):
            self.batches, self.is_cached = self.batches | self.waiting, False

    def assert_honest(self):
        """At every moment, whatever has become of the spool."""
        status, opened = daskjl.status(self.target), daskjl.open_target(self.target).load()
        self.assert_vectors(opened.values, self.rows())
        assert status.batches == len(self.batches) == len(set(opened["batch"].values))
        if self.corpus.form != "npy":
            assert list(opened["name"].values) == self.held.names
        if status.verdict in ("violated", "certified"):
            assert (np.nanmax(self.distortions(self.rows(), opened)) > EPS) == (status.verdict == "violated")
        assert status.verdict == "violated" or not self.was_violated


def seeds(quick, all_told):
    return [seed if seed < quick else pytest.param(seed, marks=pytest.mark.system) for seed in range(all_told)]


@pytest.mark.parametrize("seed", seeds(3, 30))
def test_no_history_gives_a_wrong_vector_name_or_verdict(tmp_path, seed):
    History(tmp_path.resolve(), seed).live()


@pytest.mark.parametrize("seed", seeds(2, 15))
def test_nor_does_one_of_appends(tmp_path, seed):
    AppendHistory(tmp_path.resolve(), seed).live()
