"""Random pairs: each once, all equally likely, and with bounds that hold on the nastiest data."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.verifier_data import draw, gaussian_image
from daskjl import verify
from daskjl.distortion.sampling import Sample
from daskjl.execution.threads import ThreadRunner
from daskjl.sources.opening import open_source
from tests.operations.verify.reference import Truth, count_row_reads, stored

NONE = np.zeros(0, np.int64)


def drawn(sample, rows):
    rows = rows if sample.run_rows is None else np.unique(sample.run_rows)
    i, j, draws = sample.pairs(rows)
    return *np.sort([rows[i], sample.anchors[j]], axis=0), draws


@pytest.mark.parametrize("budget", [8, 30, 99, 100, 250])
def test_pairs_are_distinct_within_budget_and_equally_likely(budget):
    skipped = np.array([0, 7, 8])
    rows = np.delete(np.arange(28), skipped)
    totals, seeds = np.zeros((28, 28)), 1200
    squares = np.zeros((28, 28))
    for seed in range(seeds):
        sample = Sample.draw(len(rows), skipped, budget, 12, seed)
        i, j, draws = drawn(sample, rows)
        assert len(set(zip(i, j, strict=True))) == len(i) <= draws.sum() <= budget and (i < j).all()
        totals[i, j] += draws
        squares[i, j] += draws**2
    every = tuple(rows[side] for side in np.triu_indices(len(rows), 1))
    assert totals[every].sum() == totals.sum()
    # Five standard deviations on 300 pairs: a false alarm once in 5,000.
    assert np.abs(totals[every] - totals[every].mean()).max() < 5 * np.sqrt(squares[every].mean())


GRAPHS = {
    "a block of rows among themselves": lambda i, j: j < 150,
    "a small block": lambda i, j: j < 25,
    "a few rows with all": lambda i, j: i < 6,
    "neighbours": lambda i, j: j - i < 12,
    "scattered": lambda i, j: (i * 7919 + j * j) % 53 == 0,
}


@pytest.mark.parametrize("budget", [1000, 8000])
def test_the_rate_bound_holds_on_sorted_data(budget):
    rows, seeds, confidence = np.arange(1000), 150, 0.9
    samples = [Sample.draw(len(rows), NONE, budget, 64, seed) for seed in range(seeds)]
    pairs = [drawn(sample, rows) for sample in samples]
    for violates in GRAPHS.values():
        rate = violates(*np.triu_indices(len(rows), 1)).mean()
        counts = [draws[violates(i, j)].sum() for i, j, draws in pairs]
        bounds = {count: samples[0].rate_bound(count, confidence) for count in set(counts)}
        assert sum(bounds[count] < rate for count in counts) <= stats.binom.isf(1e-4, seeds, 1 - confidence)


@pytest.mark.parametrize("rows", [6000, 100_000, 1_000_000])
@pytest.mark.parametrize("anchors", [200, 4096])
def test_a_clean_million_bounds_the_rate_below_a_thousandth(rows, anchors):
    bound = Sample.draw(rows, NONE, 1_000_000, anchors, 0).rate_bound(0, 0.95)
    # No bound can beat that of independent pairs.
    assert 1 - 0.05 ** (1 / 1_000_000) < bound < 1e-3


def test_the_rate_is_unbiased_on_sorted_data():
    source = draw("sorted clusters", 400, 64)
    target = gaussian_image(source, 32, 0)
    truth = Truth.of(source, target)
    for pairs in (500, 4000):
        options = {"mode": "sample", "pairs": pairs, "client": ThreadRunner(0)}
        rates = [verify(source, target, 0.3, seed=seed, **options).violation_rate for seed in range(40)]
        assert stats.ttest_1samp(rates, truth.violations(0.3) / len(truth.ratios)).pvalue > 1e-4


def test_a_small_sample_reads_part_of_the_source(tmp_path):
    values = draw("isotropic", 10_000, 16)
    source = open_source(stored(tmp_path / "source.zarr", values, (100, 16)))
    reads = count_row_reads(source)
    report = verify(source, values, 0.1, mode="sample", pairs=2000, client=ThreadRunner(0))
    assert 0 < len(reads) <= 30
    assert report.verdict == "no-violation-found" and 1500 < report.pairs_checked <= 2000
