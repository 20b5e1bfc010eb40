"""The verifier's stream in the projection's own pass."""

import numpy as np
import pytest
import scipy.sparse
import zarr

import daskjl
from daskjl.execution.threads import ThreadRunner
from daskjl.sources.chunks.source import ChunkedSource
from tests.operations.stores import assert_projection_of, interrupt, random_rows, runner_that, stored

X = random_rows(3000, 200)
STREAM = {"mode": "stream", "pairs": 150_000}
LAYOUT = (25, 200)


def findings(report):
    return report.worst, report.pairs_checked, report.violations, report.violation_rate_upper, report.rows_skipped


@pytest.fixture
def rows_in_passes(monkeypatch):
    """Counts the rows of 200 columns that are read in runs, in this process."""
    counts, tiles = [], ChunkedSource.tiles

    def counting(source, start, stop, **keywords):
        counts.append((stop - start) * (source.columns == 200))
        return tiles(source, start, stop, **keywords)

    monkeypatch.setattr(ChunkedSource, "tiles", counting)
    return counts


@pytest.mark.filterwarnings("ignore:.*NaN:daskjl.DaskJLWarning")
@pytest.mark.parametrize(
    "keywords",
    [{"non_finite": "skip"}, pytest.param({"dtype": "float16", "preprocess": "unit"}, marks=pytest.mark.system)],
)
def test_one_pass_gives_the_report_of_a_separate_one(tmp_path, rows_in_passes, keywords):
    x = X.copy()
    x[[5, 2000], 7] = np.nan if "non_finite" in keywords else 0
    source, target = stored(tmp_path / "x", x, LAYOUT), tmp_path / "y"
    report = daskjl.project(source, target, 0.5, k=64, verify=STREAM, **keywords).verification
    assert (report.mode, sum(rows_in_passes)) == ("stream", pytest.approx(3000, abs=300))
    assert report.source_rows_read < 450
    assert findings(report) == findings(daskjl.verify(source, target, **STREAM))


@pytest.mark.system
def test_on_workers_and_for_sparse_rows(tmp_path, client):
    x = scipy.sparse.csr_array(np.where(X > 1, X, 0))
    report = daskjl.project(x, tmp_path / "y", 0.5, k=64, verify=STREAM, client=client).verification
    assert report.source_rows_read < 450
    assert findings(report) == findings(daskjl.verify(x, tmp_path / "y", **STREAM))


@pytest.mark.system
def test_a_resumed_run_reads_the_bands_that_it_reuses_once(tmp_path, rows_in_passes):
    source, target = stored(tmp_path / "x", X, LAYOUT), tmp_path / "y"
    with pytest.raises(KeyboardInterrupt):
        daskjl.project(source, target, 0.5, k=64, verify=STREAM, client=runner_that(interrupt, after=1000))
    rows_in_passes.clear()
    result = daskjl.project(source, target, 0.5, k=64, verify=STREAM)
    assert 1000 <= result.rows_reused <= result.verification.source_rows_read
    assert sum(rows_in_passes) == pytest.approx(3000, abs=300)
    assert findings(result.verification) == findings(daskjl.verify(source, target, **STREAM))


@pytest.mark.system
def test_each_attempt_is_one_pass(tmp_path, rows_in_passes):
    source, target = stored(tmp_path / "x", X, LAYOUT), tmp_path / "y"
    result = daskjl.project(source, target, 0.2, k=64, verify=STREAM, attempts=2)
    assert (result.seed, sum(rows_in_passes)) == (1, pytest.approx(6000, abs=600))
    assert findings(result.verification) == findings(daskjl.verify(source, target, **STREAM))


@pytest.mark.system
def test_a_night_with_a_cache_reads_what_is_new(tmp_path):
    source, target = stored(tmp_path / "x", X, LAYOUT), tmp_path / "y"
    settings = {**STREAM, "cache": tmp_path / "cache"}
    daskjl.project(source, target, 0.9, k=128, verify=settings)
    zarr.open_array(source).append(random_rows(100, 200, seed=1))
    report = daskjl.project(source, target, 0.9, k=128, verify=settings).verification
    assert (report.rows, report.verdict) == (3100, "no-violation-found")
    assert report.rows_reused > 2800 > 5 * report.source_rows_read


@pytest.mark.system
def test_rows_that_change_after_they_were_scouted_or_heard_give_no_false_violation(tmp_path):
    """At first each row is one that the matrix stretches, or its negative."""
    stretched = 100 * daskjl.Projection(200, 128).matrix()[:, 0].astype("f4") * np.resize([1, -1], (3000, 1))
    for name, after in (("scouted", 0), ("heard", 3000)):
        source = zarr.open_array(stored(tmp_path / name, (X + stretched).astype("f4"), LAYOUT))
        runner = runner_that(lambda source=source: source.__setitem__(slice(None), X), after=after)
        result = daskjl.project(tmp_path / name, tmp_path / f"{name}-y", 0.9, k=128, verify=STREAM, client=runner)
        assert result.verification.verdict == "no-violation-found"
        assert_projection_of(result.target, X, 128)


def test_nan_is_named_where_the_pass_meets_it(tmp_path):
    x = X.copy()
    x[10:, 3] = np.nan
    with pytest.raises(daskjl.InputError, match="row 10, column 3"):
        daskjl.project(stored(tmp_path / "x", x, LAYOUT), tmp_path / "y", k=64, verify=STREAM, client=ThreadRunner(0))
