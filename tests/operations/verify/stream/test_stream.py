import os
import signal
import time
from functools import cache

import numpy as np
import pytest
import scipy.sparse

import daskjl
from benchmarks.harness import cluster
from benchmarks.stream import designed
from benchmarks.verifier_data import draw
from daskjl.distortion.engine import NO_PAIRS, Checker
from daskjl.distortion.rows import Points
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.verify.stream import one_pass, witnesses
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


def share_of_the_ten_worst(family):
    """Of a stream in which only a tenth of the rows are witnesses."""
    source, target = projected(family, 3000)
    with designed(witnesses=300, ranks_pairs=False):
        report = stream(source, target, pairs=300 * 3000)
    truth = cached_truth(family)
    assert report.worst.distortion <= truth.worst * (1 + 1e-12)
    return len({(pair.i, pair.j) for pair in report.worst_pairs} & set(truth.worst_pairs(10))) / 10


@cache
def cached_truth(family):
    return Truth.of(*projected(family, 3000))


@pytest.mark.parametrize("family", ["isotropic", "tight clusters"])
def test_the_scores_find_the_worst_pairs_and_noise_does_not(monkeypatch, family):
    assert share_of_the_ten_worst(family) >= 0.6

    def noise(*arguments):
        entries = witnesses.score(*arguments)
        entries["scores"] = np.random.default_rng(entries["row"]).standard_normal(entries["scores"].shape)
        return entries

    monkeypatch.setattr(one_pass, "score", noise)
    assert share_of_the_ten_worst(family) <= 0.2


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_rows_near_a_flat_are_scored_by_what_lies_outside_it(form):
    random, projection = np.random.default_rng(0), daskjl.Projection(256, 128, seed=1)
    noise = 0.1 * random.standard_normal((1000, 256), np.float32)
    flat = random.standard_normal((1000, 3), np.float32) @ random.standard_normal((3, 256), np.float32)

    def first_scores(source):
        points = Points.held(np.arange(1000), form(source), projection.apply(source))
        outlines = witnesses.outline(points.target)
        centres = witnesses.Centres.fit(points, outlines, 1000)
        return len(centres.axes), witnesses.score(points, outlines, 0 * points.rows, centres)["scores"][:, 0]

    axes, scores = first_scores(flat + noise)
    own = (projection.apply(noise) ** 2).sum(axis=1) / (noise**2).sum(axis=1) - 1
    assert axes == 3 and np.corrcoef(scores, own)[0, 1] > 0.85
    assert first_scores(noise)[0] == 0


def test_it_finds_the_worst_pairs_of_a_map_that_only_shrinks():
    source = draw("isotropic", 3000, 96)
    with designed(witnesses=300, ranks_pairs=False):
        report = stream(source, source[:, :72], pairs=300 * 3000)
    assert (
        len({(pair.i, pair.j) for pair in report.worst_pairs} & set(Truth.of(source, source[:, :72]).worst_pairs(10)))
        >= 4
    )


def test_neighbours_are_paired_in_a_series_and_only_there(monkeypatch):
    walk, target = projected("random walk", 3000)
    order = np.random.default_rng(0).permutation(3000)
    with designed(witnesses=10, ranks_pairs=False):
        in_order, shuffled = (stream(walk[rows], target[rows], pairs=300 * 3000) for rows in (np.sort(order), order))
    assert in_order.pairs_checked > 3 * shuffled.pairs_checked
    assert share_of_the_ten_worst("random walk") >= 0.8
    monkeypatch.setattr(one_pass, "_series", lambda *_: [])
    assert share_of_the_ten_worst("random walk") <= 0.5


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


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_distant_equal_rows_whose_images_differ(seed):
    source = np.random.default_rng(seed).standard_normal((4000, 32), dtype=np.float32)
    source[3500 + seed] = source[17]
    target = source.copy()
    target[3500 + seed, 0] += 0.3
    with pytest.warns(daskjl.DaskJLWarning, match="Equal source rows"):
        assert stream(source, target, pairs=32_000, seed=seed).split_zero_pairs == 1


def test_the_sample_is_as_large_as_the_rows_that_are_left_deserve():
    source, target = projected("isotropic", 100_000, 8, 4)
    source[np.arange(100_000) % 100 > 0] = np.nan
    report = stream(source, target, non_finite="skip", pairs=400_000 * 2)
    assert report.rows_skipped == 99_000 and report.unbiased_pairs > 3000


def test_dask_counts_what_the_workers_keep_and_frees_it(client):
    def counted():
        return sum(client.run(lambda dask_worker: dask_worker.state.nbytes).values())

    source, target = projected("isotropic", 1500, 1024, 32)
    idle, seen = counted(), []
    stream(source, target, client=client, progress=lambda stage, *_: "witnesses" in stage and seen.append(counted()))
    assert max(seen) - idle > 0.3 * source.nbytes
    give_up = time.monotonic() + 20
    while counted() - idle > 0.02 * source.nbytes:
        assert time.monotonic() < give_up
        time.sleep(0.05)


def test_a_nan_is_blamed_on_the_array_that_holds_it():
    source, target = projected("isotropic", 600)
    target[400, 7] = np.nan
    with pytest.raises(daskjl.InputError, match=r"The target .* at row 400, column 7"):
        stream(source, target)
    source[400, 3] = np.inf
    with pytest.raises(daskjl.InputError, match="at row 400, column 3"):
        stream(source, target)


def hidden_violations(kind, rows):
    """The target is the source but for one column, which only the chosen pairs notice."""
    source = np.zeros((rows, 12), np.float32)
    source[:, 1:] = np.random.default_rng(0).standard_normal((rows, 11))
    target = source.copy()
    if kind == "a few rows":
        target[::20, 0] = 100 * np.arange(1, rows // 20 + 1)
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
@pytest.mark.parametrize("kind", ["a few rows", "two runs", "distant bands"])
def test_the_rate_is_unbiased_and_its_bound_holds_where_violations_hide(tmp_path, kind):
    """Each assertion raises a false alarm about once in a thousand."""
    source, target = hidden_violations(kind, 600)
    rate = Truth.of(source, target).violations(0.1) / (600 * 599 / 2)
    chunked = stored(tmp_path / "x", source, (40, 12))
    reports = [stream(chunked, target, 0.1, pairs=8 * 600, seed=seed, confidence=0.8) for seed in range(60)]
    rates = np.array([report.violation_rate for report in reports])
    assert rate > 0
    assert abs(rates.mean() - rate) < 3.5 * rates.std() / np.sqrt(60)
    bounds = np.array([report.violation_rate_upper for report in reports])
    assert (bounds < rate).sum() <= 22
    # One sample in seven holds none of those rows, and its bound is then just too low. So the bound has no slack.
    assert kind != "a few rows" or (
        (bounds < rate).any() and 0.6 * rate < bounds.min() and np.median(bounds) < 3 * rate
    )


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
