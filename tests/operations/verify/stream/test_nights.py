import numpy as np
import pytest
import zarr

import daskjl
from daskjl.execution.threads import ThreadRunner
from tests.operations.verify.reference import SmallRunner, Truth, figures

D, K, CHUNK = 64, 32, 50
MATRIX = daskjl.Projection(D, K, seed=1)


class Corpus:
    """A source and a foreign target, both in Zarr."""

    def __init__(self, folder, rows):
        self.cache, self.random = folder / "cache", np.random.default_rng(0)
        self.x, self.y = (
            zarr.create_array(folder / name, shape=(0, width), chunks=(CHUNK, width), dtype="f4")
            for name, width in (("x", D), ("y", K))
        )
        self.paths = folder / "x", folder / "y"
        self.append(self.draw(rows))

    def draw(self, rows):
        return self.random.standard_normal((rows, D), dtype=np.float32)

    def append(self, values):
        self.x.append(values)
        self.y.append(MATRIX.apply(values))

    def verify(self, eps=5e-1, **keywords):
        keywords = {"cache": self.cache, "client": ThreadRunner(0), **keywords}
        return daskjl.verify(*self.paths, eps, mode="stream", **keywords)


@pytest.fixture
def corpus(tmp_path):
    return Corpus(tmp_path, 1600)


def rows_of(pair):
    return pair.i, pair.j


def test_a_night_reads_only_new_rows_and_keeps_the_worst_pair(corpus):
    first = corpus.verify()
    assert figures(first) == figures(corpus.verify(cache=None))
    again = corpus.verify()
    assert (figures(again), again.source_rows_read, again.rows_reused) == (figures(first), 0, 1600)

    corpus.append(corpus.draw(70))
    night, fresh = corpus.verify(), corpus.verify(cache=None)
    assert night.rows_reused >= 1600 - 150
    # The 20 rows of the last chunk are also read to tell an append from a rewrite.
    assert night.source_rows_read == 1670 - night.rows_reused + 20
    assert first.worst in night.worst_pairs
    assert night.worst == fresh.worst
    assert (night.violation_rate, night.ratio_quantiles) == (fresh.violation_rate, fresh.ratio_quantiles)


def test_it_finds_a_bad_pair_of_an_old_and_a_new_row_and_remembers_it_until_a_row_changes(corpus):
    corpus.verify()
    new = corpus.draw(50)
    new[20] = corpus.x[333] + 1e-6 * corpus.draw(1)[0]
    corpus.append(new)
    corpus.y[1620] = corpus.y[333] + 1e-5
    assert rows_of(corpus.verify().worst) == (333, 1620)
    corpus.append(corpus.draw(200))
    assert rows_of(corpus.verify().worst) == (333, 1620)

    corpus.x[333] = row = corpus.draw(1)[0]
    corpus.y[333] = MATRIX.apply(row[None])[0]
    report = corpus.verify()
    assert report.worst.distortion == pytest.approx(Truth.of(corpus.x[:], corpus.y[:]).worst, rel=0.05)
    assert report.source_rows_read < 400


def test_mending_the_worst_row_uncovers_the_next_worst(corpus):
    good = corpus.y[100]
    corpus.y[100], corpus.y[900] = 50 * good, 4 * corpus.y[900]
    assert all(100 in rows_of(pair) for pair in corpus.verify().worst_pairs)
    corpus.y[100] = good
    assert all(900 in rows_of(pair) for pair in corpus.verify().worst_pairs)


def test_skipped_rows_stay_counted_and_a_source_may_shrink(corpus):
    corpus.x[10, 0] = corpus.x[1590, 0] = np.nan
    assert corpus.verify(non_finite="skip").rows_skipped == 2
    corpus.x.resize((1210, D))
    corpus.y.resize((1210, K))
    report = corpus.verify(non_finite="skip")
    assert (report.rows_skipped, report.rows_reused > 1000) == (1, True)
    assert max(pair.j for pair in report.worst_pairs) < 1210
    fresh = corpus.verify(non_finite="skip", cache=None)
    assert (report.unbiased_pairs, report.ratio_quantiles) == (fresh.unbiased_pairs, fresh.ratio_quantiles)


def test_any_damaged_entry_costs_time_and_not_the_verdict(tmp_path):
    corpus = Corpus(tmp_path, 600)
    corpus.verify()
    corpus.append(corpus.draw(50))
    entries = {file: file.read_bytes() for file in corpus.cache.rglob("*") if file.is_file()}
    expected = corpus.verify(cache=None)
    assert len(entries) == 4
    for damaged in entries:
        for file, content in entries.items():
            file.write_bytes(content[: len(content) // 2] if file == damaged else content)
        report = corpus.verify()
        assert (figures(report), report.rows_reused) == (figures(expected), 0)


def test_the_cache_serves_workers_with_little_memory(corpus, client):
    corpus.verify(client=SmallRunner(1_100_000))
    corpus.append(corpus.draw(100))
    report = corpus.verify(client=client)
    assert report.source_rows_read < 300
    assert report.worst == corpus.verify(cache=None).worst


@pytest.mark.system
def test_after_100_nights_of_drift_it_is_as_accurate_as_a_fresh_pass(tmp_path):
    corpus = Corpus(tmp_path, 1000)
    centres = 3 * corpus.draw(4)
    for _ in range(100):
        corpus.verify(0.9)
        centres += 0.1 * corpus.draw(4)
        corpus.append(centres[corpus.random.integers(4, size=30)] + 0.5 * corpus.draw(30))
    report, truth = corpus.verify(0.9), Truth.of(corpus.x[:], corpus.y[:])
    assert report.source_rows_read < 250
    assert report.worst.distortion >= 0.95 * truth.worst
    assert report.violation_rate_upper >= truth.violations(0.9) / report.pairs_total
    # The entries of the sample and of the witnesses each double in size as they age.
    assert sum(file.is_file() for file in corpus.cache.rglob("*")) < 2 + 2 * np.log2(100)
