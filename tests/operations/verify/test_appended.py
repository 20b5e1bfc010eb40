"""Verifying batches whose source is gone afterwards. A report never claims more rows than it covers."""

import shutil

import numpy as np
import pytest
import scipy.sparse

import daskjl
from benchmarks.verifier_data import draw
from daskjl.execution.threads import ThreadRunner
from tests.operations.verify.reference import Truth


class Log:
    """A target that grows by batches, and the rows that a test alone still has."""

    def __init__(self, folder):
        self.target, self.cache, self.rows = folder / "target", folder / "cache", 0

    def append(self, batch, eps=0.9, kind=np.asarray, **keywords):
        self.rows += len(batch)
        verify = keywords.pop("verify", {"cache": self.cache})
        keywords = {"k": 96, "eps": eps, "client": ThreadRunner(0), "batch": f"to {self.rows}", **keywords}
        return daskjl.append(kind(batch), self.target, verify=verify, **keywords).verification

    def truth(self, source):
        return Truth.of(source[: self.rows], daskjl.open_target(self.target).values)


@pytest.fixture
def log(tmp_path):
    return Log(tmp_path)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_with_a_cache_every_batch_gets_the_report_of_all_pairs(log, kind):
    source = draw("counts", 400, 300)
    for batch in np.split(source, [1, 150, 151, 330]):
        report, truth = log.append(batch, 0.35, kind), log.truth(source)
        assert (report.mode, report.rows_covered) == ("exact", ((0, log.rows),))
        assert report.pairs_checked == log.rows * (log.rows - 1) // 2
        assert (report.violations, report.zero_pairs) == (truth.violations(0.35), truth.zero_pairs)
    assert [(pair.i, pair.j) for pair in report.worst_pairs[:3]] == truth.worst_pairs(3)
    assert report.violations > 0


def test_without_a_cache_the_report_is_on_the_batch_in_the_targets_numbers_and_names(log):
    source = draw("isotropic", 100, 300)
    assert log.append(source[:60], verify=True, ids=[f"r{row}" for row in range(60)]).verdict == "certified"
    report = log.append(source[60:], verify=True, ids=[f"r{row}" for row in range(60, 100)])
    assert (report.verdict, report.rows_covered, report.pairs_total) == ("no-violation-found", ((60, 100),), 780)
    ((i, j),) = Truth.of(source[60:], daskjl.open_target(log.target).values[60:]).worst_pairs(1)
    assert (report.worst.i, report.worst.j, report.worst.j_id) == (60 + i, 60 + j, f"r{60 + j}")
    assert "only rows 60 to 99, of the target's 100" in report.headline()


@pytest.mark.parametrize("loss", ["the folder", "the kept rows", "a batch that was not verified"])
def test_after_a_loss_no_certificate_is_given(log, loss):
    first, second, third, fourth = np.split(draw("isotropic", 160, 300), 4)
    assert log.append(first).verdict == "certified"
    log.append(second, **({"verify": False} if loss.startswith("a batch") else {}))
    if loss == "the folder":
        shutil.rmtree(log.cache)
    elif loss == "the kept rows":
        for file in log.cache.rglob("*.npz"):
            if file.stem != "manifest":
                file.unlink()
    log.append(third)
    report = log.append(fourth)
    covered = ((0, 40), (80, 160)) if loss.startswith("a batch") else ((80, 160),)
    rows = sum(stop - start for start, stop in covered)
    assert (report.verdict, report.rows_covered) == ("no-violation-found", covered)
    assert report.pairs_checked == report.pairs_total == rows * (rows - 1) // 2


def test_the_kept_rows_are_judged_again_when_the_advice_is_followed(log):
    source = draw("isotropic", 160, 300)
    source[100] = source[3] + 1e-4 * source[4]
    first, second, third, fourth = np.split(source, 4)
    for batch in (first, second, third):
        report = log.append(batch, dtype="float16")
    assert (report.diagnosis, report.worst.i, report.worst.j) == ("rounding", 3, 100)
    cure = {"min_distance": report.suggested_min_distance, "verify": {"cache": log.cache, "seed": 5}}
    log.rows -= len(third)
    assert log.append(third, **cure).verdict == "certified"
    report = log.append(fourth, verify={"cache": log.cache, "eps": 0.3})
    assert (report.rows_covered, report.pairs_checked) == (((0, 160),), 160 * 159 // 2)
    assert report.violations == daskjl.verify(source, log.target, 0.3, min_distance=cure["min_distance"]).violations > 0


def test_the_cache_of_a_target_that_was_made_anew_is_not_used(log):
    source = draw("isotropic", 120, 300)
    log.append(source[:40])
    shutil.rmtree(log.target)
    log.rows = 0
    log.append(source[40:80], verify=False)
    assert log.append(source[80:]).rows_covered == ((40, 80),)


def test_a_stream_keeps_few_rows_and_finds_a_bad_pair_of_an_old_and_a_new_row(log):
    source, verify = draw("power law", 3000, 200), {"cache": log.cache, "mode": "stream", "pairs": 200_000}
    for batch in np.split(source, 5):
        report = log.append(batch, 0.5, verify=verify, preprocess="unit")
    truth = log.truth(source / np.linalg.norm(source, axis=1, keepdims=True))
    assert (report.mode, report.rows_covered, report.preprocess) == ("stream", ((0, 3000),), ("unit",))
    assert report.worst.distortion == pytest.approx(truth.worst, rel=0.05)
    assert report.worst.i // 600 != report.worst.j // 600
    assert report.violation_rate_upper >= truth.violations(0.5) / report.pairs_total
    assert sum(file.stat().st_size for file in log.cache.rglob("*.npz")) < 0.7 * 4 * 3000 * (200 + 96)
