"""The guided search and the bounds on the worst pair. benchmarks/verifier.py measures the same at full size."""

import numpy as np
import pytest
import scipy.sparse
from scipy import stats

from benchmarks.verifier_data import FAMILIES, draw, gaussian_image
from daskjl import DaskJLWarning, verify
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.verify.operation import verify_sources
from daskjl.operations.verify.settings import VerifySettings
from daskjl.sources.opening import open_source
from tests.operations.verify.reference import Truth, count_row_reads, stored


@pytest.mark.parametrize(
    "family", [name if name == "near duplicates" else pytest.param(name, marks=pytest.mark.system) for name in FAMILIES]
)
def test_finds_the_worst_pair_and_its_bounds_hold(family):
    source, seeds = draw(family, 1000, 256), 8
    found, covered = [], []
    for seed in range(seeds):
        target = gaussian_image(source, 96, seed)
        exact = verify(source, target, 0.4, mode="exact")
        search = verify(source, target, 0.4, mode="search", pairs=50_000, seed=seed)
        sample = verify(source, target, 0.4, mode="sample", pairs=20_000, seed=seed)
        assert search.pairs_checked <= 50_000 and search.violations <= exact.violations
        found.append(search.worst.distortion / exact.worst.distortion)
        # No sample can know of five planted pairs.
        for report in (search,) if family == "near duplicates" else (search, sample):
            covered.append(report.worst_upper >= exact.worst_upper)
            covered.append(report.violation_rate_upper >= exact.violation_rate)
            assert report.worst.distortion <= report.worst_estimate <= report.worst_upper
            assert family != "isotropic" or report.worst_upper < 1.7 * exact.worst_upper
    # Random pairs get there one time in five. At a true rate of 95%, this fails one time in 170.
    assert max(found) == 1 and sum(share >= 0.95 for share in found) >= seeds - 2
    assert covered.count(False) <= stats.binom.isf(0.01, len(covered), 0.05)


DAMAGE = {
    "zeroed": lambda target, row: 0 * target[row],
    "stretched a little": lambda target, row: 1.15 * target[row],
    "copied from another": lambda target, row: target[5],
}


@pytest.mark.parametrize(("rows", "pairs"), [(5000, 40_000), pytest.param(100_000, None, marks=pytest.mark.system)])
@pytest.mark.parametrize("damage", DAMAGE)
def test_one_corrupted_row_is_found(damage, rows, pairs):
    source = draw("isotropic", rows, 32)
    target, row = source.copy(), rows // 3
    target[row] = DAMAGE[damage](target, row)
    report = verify(source, target, 0.1, mode="search", pairs=pairs)
    assert report.verdict == "violated" and row in (report.worst.i, report.worst.j)
    assert report.frequent_rows[0].row == row


def test_finds_equal_rows_with_different_images():
    source = draw("isotropic", 3000, 32)
    source[2000] = source[17]
    target = source.copy()
    target[2000, 0] += 0.01
    with pytest.warns(DaskJLWarning, match="Equal source rows"):
        verify(source, target, 0.1, mode="search", pairs=24_000)


def test_takes_at_most_four_passes(tmp_path):
    values = draw("isotropic", 3000, 64)
    source = open_source(stored(tmp_path / "source.zarr", values, (128, 16)))
    target = open_source(stored(tmp_path / "target.zarr", gaussian_image(values, 32, 0), (512, 32)))
    reads = count_row_reads(source), count_row_reads(target)
    verify(source, target, mode="search", pairs=100_000, client=ThreadRunner(0))
    assert [max(counts.values()) for counts in reads] == [4, 4]


def test_a_sparse_source_of_a_billion_columns_is_never_made_dense():
    narrow = scipy.sparse.random_array((600, 500), density=0.02, rng=0, format="csr")
    wide = scipy.sparse.csr_array((narrow.data, narrow.indices * 2**21, narrow.indptr), shape=(600, 2**30))
    target = gaussian_image(narrow, 64, 0)
    for mode, pairs in (("exact", None), ("search", 20_000)):
        reports = [verify(source, target, 0.3, mode=mode, pairs=pairs) for source in (narrow, wide)]
        assert reports[0].worst_pairs == reports[1].worst_pairs and reports[0].violations == reports[1].violations
    assert reports[0].worst.distortion == pytest.approx(Truth.of(narrow, target).worst)


def bounded(source, target, method):
    projection = {"method": method, "d": source.shape[1], "k": target.shape[1], "seed": 0}
    settings = VerifySettings(0.3, "sample", 10_000)
    return verify_sources(open_source(source), open_source(target), settings, ThreadRunner(0), projection=projection)


def test_theory_is_used_only_where_it_is_proven_and_not_contradicted():
    source = draw("isotropic", 500, 600)
    target = gaussian_image(source, 256, 0)
    bases = {method: bounded(source, target, method) for method in ("gaussian", "rademacher", "srht", "countsketch")}
    assert [report.worst_upper_basis for report in bases.values()] == ["theory"] * 2 + ["extrapolated"] * 2
    level = bases["gaussian"].worst_upper
    tails = stats.chi2.sf(256 * (1 + level), 256) + stats.chi2.cdf(256 * (1 - level), 256)
    assert 500 * 499 / 2 * tails == pytest.approx(0.025, rel=1e-4)
    assert bases["rademacher"].worst_upper > level
    assert bounded(source, 1.2 * target, "gaussian").worst_upper_basis == "extrapolated"


def test_the_bound_for_a_random_subspace_is_tighter_and_holds():
    source = draw("isotropic", 300, 128)
    target = source @ stats.ortho_group.rvs(128, random_state=0)[:, :96] * (128 / 96) ** 0.5
    report = bounded(source, target, "orthogonal")
    assert report.worst_upper_basis == "theory"
    assert Truth.of(source, target).worst < report.worst_upper < 0.7 * bounded(source, target, "gaussian").worst_upper


def test_a_map_without_distortion_gets_a_small_bound():
    source = draw("isotropic", 500, 64)
    rotated = (source @ stats.ortho_group.rvs(64, random_state=0)).astype(np.float32)
    assert verify(source, rotated, mode="sample", pairs=5000).worst_upper < 1e-6


@pytest.mark.parametrize("family", ["isotropic", "low rank"])
def test_the_suggested_k_usually_holds(family):
    source = draw(family, 200, 1200)
    k = verify(source, gaussian_image(source, 60, 0), 0.3).suggested_k
    verdicts = [verify(source, gaussian_image(source, k, seed), 0.3).verdict for seed in range(10)]
    assert 60 < k < 1000 and verdicts.count("certified") >= 7
