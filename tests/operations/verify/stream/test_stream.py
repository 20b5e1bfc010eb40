import os
import signal

import numpy as np
import pytest
import scipy.sparse

import daskjl
from benchmarks.harness import cluster
from benchmarks.verifier_data import draw
from daskjl.distortion.engine import NO_PAIRS, Checker
from daskjl.execution.threads import ThreadRunner
from tests.operations.verify.reference import SmallRunner, Truth, figures, stored


def stream(source, target, eps=0.9, client=None, **keywords):
    return daskjl.verify(source, target, eps, mode="stream", client=client or ThreadRunner(0), **keywords)


def projected(family, rows, d=96, k=48):
    source = draw(family, rows, d)
    return source, daskjl.Projection(d, k, seed=1).apply(source)


@pytest.mark.parametrize("family", ["power law", "tight clusters", "random walk"])
def test_it_finds_the_worst_pair_and_reports_true_ratios(family):
    source, target = projected(family, 1800)
    truth, report = Truth.of(source, target), stream(source, target, 0.6)
    assert 0.95 * truth.worst <= report.worst.distortion <= truth.worst * (1 + 1e-12)
    for pair in report.worst_pairs:
        rows = [pair.i, pair.j]
        assert pair.ratio == pytest.approx(Truth.of(source[rows], target[rows]).ratios[0], rel=1e-12)
    assert 0 < report.violations <= truth.violations(0.6)
    assert report.violation_rate_upper >= truth.violations(0.6) / report.pairs_total
    assert report.pairs_checked <= 200 * 1800


@pytest.fixture
def checked_pairs(monkeypatch):
    """Every pair that the engine is given, as often as it is given. The sample's second measurement is left out."""
    seen, listed, all_pairs = [], Checker.listed, Checker.all_pairs

    def note(checker, left, right, i, j):
        if not checker._histograms:
            seen.extend(map(tuple, np.sort([left.rows[i], right.rows[j]], axis=0).T.tolist()))

    def watch_listed(checker, left, right, i, j):
        note(checker, left, right, i, j)
        listed(checker, left, right, i, j)

    def watch_all(checker, left, right, known=NO_PAIRS):
        is_due = np.triu(np.ones((len(left), len(right)), bool), 1 if left is right else -len(left))
        is_due[known[0], known[1]] = False
        note(checker, left, right, *np.nonzero(is_due))
        all_pairs(checker, left, right, known)

    monkeypatch.setattr(Checker, "listed", watch_listed)
    monkeypatch.setattr(Checker, "all_pairs", watch_all)
    return seen


@pytest.mark.parametrize("mode", ["stream", "search"])
@pytest.mark.parametrize(
    ("family", "rows", "per_row"),
    [("random walk", 700, 280), ("isotropic", 900, 8), ("counts", 30, 8), ("tight clusters", 150, 74)],
)
def test_the_counts_are_those_of_the_distinct_pairs_measured(checked_pairs, mode, family, rows, per_row):
    source, target = projected(family, rows)
    source[rows // 2], target[rows // 2] = source[3], target[3]
    report = daskjl.verify(source, target, 0.2, mode=mode, pairs=per_row * rows, client=ThreadRunner(0))

    seen = set(checked_pairs)
    i, j = np.array(list(seen)).T
    before, after = (((array[i].astype(float) - array[j]) ** 2).sum(axis=1) for array in (source, target))
    assert report.pairs_checked == len(checked_pairs) == len(seen) <= per_row * rows
    assert (i < j).all()
    assert report.zero_pairs == np.count_nonzero(before == 0)
    assert report.violations == np.count_nonzero(np.abs(after - before)[before > 0] > 0.2 * before[before > 0])
    assert all((row, row + 1) in seen for row in range(rows - 1))


def test_the_report_is_the_same_for_any_workers_threads_and_memory(tmp_path, client):
    values, image = projected("sorted clusters", 1100, 2100, 32)
    values[[5, 200, 249, 250]] = np.nan
    source, target = stored(tmp_path / "x", values, (25, 700)), stored(tmp_path / "y", image, (400, 32))
    first, *others = (
        stream(source, target, 0.8, runner, non_finite="skip", pairs=12 * 1100)
        for runner in (ThreadRunner(0), ThreadRunner(3), client, SmallRunner(1_300_000))
    )
    assert first.rows_skipped == 4
    for other in others:
        assert figures(other) == figures(first)
    assert first.source_rows_read == others[1].source_rows_read <= 1.15 * 1100 < others[2].source_rows_read


def test_a_sparse_source_is_never_made_dense():
    narrow = scipy.sparse.csr_array(draw("counts", 1200, 96))
    source = scipy.sparse.csr_array((narrow.data, narrow.indices * 2**23, narrow.indptr), (1200, 2**30))
    target = daskjl.Projection(96, 48).apply(narrow)
    assert stream(source, target).worst.distortion == pytest.approx(Truth.of(narrow, target).worst, rel=0.05)


@pytest.mark.parametrize("rows", [6000, pytest.param(2_000_000, marks=pytest.mark.system)])
def test_it_finds_one_damaged_row(rows):
    source = np.random.default_rng(0).standard_normal((rows, 16), dtype=np.float32)
    target = source.copy()
    target[rows // 3] *= 1.2
    report = stream(source, target, 0.1, pairs=8 * rows)
    assert report.verdict == "violated"
    assert rows // 3 in (report.worst.i, report.worst.j)


@pytest.mark.parametrize(("dtype", "gap"), [("f4", 1e-8), ("f4", 1e-12), ("f2", 2e-4)])
def test_it_finds_distant_near_duplicates_that_rounding_distorts_among_exact_copies(dtype, gap):
    random = np.random.default_rng(0)
    source = random.standard_normal((4000, 32))
    source[2000:2500] = source[:500]
    source[3777] = source[901] + gap * random.standard_normal(32)
    rotation = np.linalg.qr(random.standard_normal((32, 32)))[0]
    report = stream(source, (source @ rotation).astype(dtype), 0.1, pairs=32_000)
    assert (report.violations, report.worst.i, report.worst.j, report.diagnosis) == (1, 901, 3777, "rounding")


def test_a_nan_is_blamed_on_the_array_that_holds_it():
    source, target = projected("isotropic", 600)
    target[400, 7] = np.nan
    with pytest.raises(daskjl.InputError, match=r"The target .* at row 400, column 7"):
        stream(source, target)
    source[400, 3] = np.inf
    with pytest.raises(daskjl.InputError, match="at row 400, column 3"):
        stream(source, target)


def hidden_violations(kind, rows):
    """The target is the source but for one column, which only the chosen pairs notice. Returns their share too."""
    source = np.zeros((rows, 12), np.float32)
    source[:, 1:] = np.random.default_rng(0).standard_normal((rows, 11))
    target = source.copy()
    if kind == "one row":
        target[rows // 2, 0] = 100
        return source, target
    first, second = (slice(100, 120), slice(120, 140)) if kind == "two runs" else (slice(0, 60), slice(-90, -30))
    for array in (source, target):
        array[first, 1:] *= 0.01
        array[second, 1:] *= 0.01
        array[first, 1] += 50
        array[second, 1] += 50
    target[first, 0] = 1
    return source, target


@pytest.mark.system
@pytest.mark.parametrize("kind", ["one row", "two runs", "distant bands"])
def test_the_rate_is_unbiased_and_its_bound_holds_where_violations_hide(tmp_path, kind):
    """Each assertion raises a false alarm about once in a thousand."""
    source, target = hidden_violations(kind, 600)
    rate = Truth.of(source, target).violations(0.1) / (600 * 599 / 2)
    chunked = stored(tmp_path / "x", source, (40, 12))
    reports = [stream(chunked, target, 0.1, pairs=8 * 600, seed=seed, confidence=0.8) for seed in range(60)]
    rates = np.array([report.violation_rate for report in reports])
    assert rate > 0
    assert abs(rates.mean() - rate) < 3.5 * rates.std() / np.sqrt(60)
    assert sum(report.violation_rate_upper < rate for report in reports) <= 22


@pytest.mark.system
@pytest.mark.parametrize("stage", ["Verifying", "Comparing witnesses"])
def test_a_killed_worker_changes_no_figure(tmp_path, stage):
    values, target = projected("power law", 3000)
    source = stored(tmp_path / "x", values, (50, 96))
    with cluster(2) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_once(name, done, total):
            if name == stage and 8 * done >= total and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        report = stream(source, target, client=client, progress=kill_once)
    assert not victims
    assert figures(report) == figures(stream(source, target))
