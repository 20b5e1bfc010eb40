"""The operation as users meet it: verdicts, records, clusters and bad input."""

import json
import tracemalloc

import dask.array
import numpy as np
import pytest
import scipy.sparse
import zarr

import daskjl
from benchmarks.verifier_data import draw, gaussian_image
from daskjl import InputError, verify
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import Costs, VerifySettings
from daskjl.sources.placeholder import placeholder_source
from tests.operations.verify.reference import MODES, SmallRunner, Truth, every_mode, figures, stored


@pytest.fixture
def source():
    return draw("counts", 300, 2100)


@pytest.fixture
def target(source):
    return gaussian_image(source, 128, 0)


@pytest.mark.parametrize(("mode", "pairs"), [each for each in MODES if each[0] != "stream"])
def test_the_same_report_for_any_chunks_memory_and_cluster(mode, pairs, source, target, client, tmp_path):
    options = {"eps": 0.3, "mode": mode, "pairs": pairs, "seed": 2**63}
    expected = figures(verify(source, target, **options))
    arrays = stored(tmp_path / "s.zarr", source, (70, 500)), stored(tmp_path / "t.zarr", target, (32, 128))
    assert figures(verify(*arrays, client=client, **options)) == expected
    assert figures(verify(*arrays, client=SmallRunner(2_000_000, 2), **options)) == expected
    assert figures(verify(source.astype(np.int32), target, client=client, **options)) == expected


@pytest.mark.parametrize(("mode", "pairs"), [("exact", None), ("search", 600), ("sample", 100)])
def test_rows_too_wide_to_hold_are_read_a_few_columns_at_a_time(mode, pairs, tmp_path):
    source = draw("isotropic", 60, 40_000)
    target = source[:, :64] * 25
    options = {"eps": 0.3, "mode": mode, "pairs": pairs}
    path = stored(tmp_path / "s.zarr", source, (16, 2048))
    assert figures(verify(path, target, client=SmallRunner(2_000_000), **options)) == figures(
        verify(source, target, **options)
    )


@pytest.mark.parametrize(("mode", "rows", "memory"), [("exact", 300, 16_000_000), ("search", 1000, 60_000_000)])
@pytest.mark.system
def test_memory_stays_within_a_tasks_share(mode, rows, memory, tmp_path):
    source = np.random.default_rng(0).integers(0, 9, (rows, 16384), np.int32)
    arrays = stored(tmp_path / "s.zarr", source, (100, 2048)), stored(tmp_path / "t.zarr", source[:, :256], (100, 256))
    verify(source[:50], source[:50], mode="search", pairs=400)
    tracemalloc.start()
    try:
        verify(*arrays, mode=mode, pairs=45_000, client=SmallRunner(memory))
        assert tracemalloc.get_traced_memory()[1] < memory < source.nbytes
    finally:
        tracemalloc.stop()


@every_mode
@pytest.mark.parametrize("spoil", [np.zeros_like, lambda target: 2 * target, lambda target: target[::-1]])
def test_a_wrong_target_is_violated(spoil, mode, pairs, source):
    report = verify(source, spoil(source[:, :1500]), 0.5, mode=mode, pairs=pairs)
    assert report.verdict == "violated" and report.violation_rate_upper >= report.violation_rate > 0.1


@every_mode
def test_only_all_pairs_certify_and_no_eps_only_measures(mode, pairs, source):
    report = verify(source, source, 0.1, mode=mode, pairs=pairs)
    assert report.verdict == ("certified" if mode == "exact" else "no-violation-found")
    report = verify(source, source, mode=mode, pairs=pairs)
    assert report.verdict == "measured"
    assert report.violations is report.violation_rate is report.violation_rate_upper is None


@every_mode
def test_the_report_is_small_strict_json_and_comes_back(mode, pairs, source, target):
    report = verify(source, target, 0.3, mode=mode, pairs=pairs)
    text = json.dumps(report.to_dict(), allow_nan=False)
    assert len(text) < 6000 and Verification.from_dict(json.loads(text)) == report
    assert report.version == report.to_dict()["version"] == daskjl.__version__
    assert f"rows {report.worst.i} and {report.worst.j}" in str(report)


@pytest.mark.parametrize(
    ("rows", "values", "pairs", "mode"),
    [
        (1909, 141_000, None, "exact"),
        (6000, 1280, None, "exact"),
        (100_000, 512, None, "exact"),
        (1_000_000, 64, None, "stream"),
        (10_000, 110_000, None, "stream"),
        (6000, 1280, 500_000, "search"),
        (6000, 1280, 1000, "sample"),
        (100_000, 64, 10**10, "exact"),
    ],
)
def test_auto_is_exact_where_that_is_cheap(rows, values, pairs, mode):
    costs = Costs.of(placeholder_source(rows, values * 3 // 4), values // 4)
    assert VerifySettings(pairs=pairs).resolve(rows, costs)[0] == mode
    assert VerifySettings(pairs=pairs, cache="c").resolve(rows, costs)[0] == mode.replace("search", "stream")


def test_auto_computes_a_lazy_source_once_more_at_most(tmp_path):
    def batch(block_id):
        computed.append(block_id)
        return np.random.default_rng(block_id).standard_normal((100, 500), dtype=np.float32)

    computed = []
    lazy = dask.array.map_blocks(batch, chunks=((100,) * 16, (500,)), meta=np.empty((0, 0), np.float32))
    report = daskjl.project(lazy, tmp_path / "y", k=64, verify=True, client=SmallRunner(20_000_000)).verification
    assert (report.mode, len(set(computed))) == ("exact", 16) and len(computed) <= 2 * 16

    costs = Costs.of(placeholder_source(4000, 100_000), 1000)
    modes = [VerifySettings().resolve(4000, costs._replace(is_costly_to_repeat=lazy))[0] for lazy in (False, True)]
    assert modes == ["exact", "stream"]


@every_mode
def test_nan_in_the_target_names_its_row(mode, pairs, source, target):
    target[123, 4] = np.nan
    for policy in ("error", "zero", "skip"):
        with pytest.raises(InputError, match=r"target .* row 123, column 4"):
            verify(source, target, 0.3, mode=mode, pairs=pairs, non_finite=policy)


@every_mode
def test_nan_in_the_source_is_blamed_on_the_source(mode, pairs, source, target, client):
    source[123, 2050] = target[123] = np.inf
    with pytest.raises(InputError, match=r'row 123, column 2050.*non_finite="zero"'):
        verify(source, target, mode=mode, pairs=pairs, client=client)


@every_mode
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_gaps_are_skipped_or_zeroed(kind, mode, pairs, source, target):
    gaps = np.r_[0, 50:200, 299]
    clean = source.copy()
    source[gaps, 7], clean[gaps, 7] = np.nan, 0
    options = {"eps": 0.3, "mode": mode, "pairs": pairs}
    zeroed = verify(kind(source), target, non_finite="zero", **options)
    assert zeroed.worst_pairs == verify(kind(clean), target, **options).worst_pairs

    target[gaps] = np.nan
    report = verify(kind(source), target, non_finite="skip", **options)
    kept = np.delete(np.arange(300), gaps)
    assert (report.rows, report.rows_skipped, report.pairs_total) == (300, 152, 148 * 147 // 2)
    pair = [report.worst.i, report.worst.j]
    assert report.worst.distortion == pytest.approx(Truth.of(source[pair], target[pair]).worst)
    assert mode != "exact" or report.violations == Truth.of(source[kept], target[kept]).violations(0.3)


def test_follows_what_the_target_records(source, tmp_path):
    source[5, 5] = np.nan
    path = tmp_path / "target.zarr"
    with pytest.warns(daskjl.errors.DaskJLWarning, match="NaN"):
        daskjl.project(source, path, eps=0.5, method="gaussian", non_finite="skip")
    files = {file: file.stat().st_mtime_ns for file in path.rglob("*")}
    report = verify(source, path, mode="sample", pairs=5000)
    assert (report.eps, report.rows_skipped, report.method, report.worst_upper_basis) == (0.5, 1, "gaussian", "theory")
    assert verify(source, zarr.open_array(path, mode="r"), 0.01).eps == 0.01
    assert files == {file: file.stat().st_mtime_ns for file in path.rglob("*")}


def test_an_incomplete_target_is_refused(source, tmp_path):
    source[250, 5] = np.nan
    with pytest.raises(InputError):
        daskjl.project(source, tmp_path / "target.zarr", k=16)
    with pytest.raises(InputError, match=r"incomplete.*daskjl project"):
        verify(source, tmp_path / "target.zarr")


def test_a_flipped_bit_in_the_target_is_caught(source, tmp_path):
    daskjl.project(source, tmp_path / "target.zarr", k=64)
    chunk = max((file for file in (tmp_path / "target.zarr" / "c").rglob("*") if file.is_file()), key=str)
    content = bytearray(chunk.read_bytes())
    content[40] ^= 1
    chunk.write_bytes(content)
    for mode, pairs in MODES:
        with pytest.raises(InputError, match=r"target\.zarr.*(corrupt|damaged|checksum)"):
            verify(source, tmp_path / "target.zarr", mode=mode, pairs=pairs)


@pytest.mark.parametrize(
    ("mode", "least"), [("exact", 44850), ("search", 2400), ("stream", 2400), ("sample", 8), ("auto", 8)]
)
def test_too_small_a_budget_is_refused_with_the_least_that_would_do(mode, least, source, target):
    with pytest.raises(InputError, match=rf"pairs={least}\b"):
        verify(source, target, mode=mode, pairs=least - 1)
    assert 0 < verify(source, target, mode=mode, pairs=least).pairs_checked <= least


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps": 1}, "eps must be a number between 0 and 1"),
        ({"mode": "exakt"}, "Unknown mode 'exakt'. Did you mean 'exact'"),
        ({"pairs": 0}, "pairs must be at least 1"),
        ({"pairs": 1.5}, "pairs must be a whole number"),
        ({"confidence": 95}, "confidence must be a number between 0 and 1"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"non_finite": "drop"}, "Unknown non_finite 'drop'"),
        ({"confidense": 0.9}, "Did you mean 'confidence'"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(InputError, match=message):
        verify(np.eye(3), np.eye(3), **options)


def test_row_counts_that_differ():
    with pytest.raises(InputError, match=r"has 3 rows.*has 4"):
        verify(np.eye(3), np.eye(4))


@every_mode
@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_squares_that_float64_cannot_hold_never_pass(scale, mode, pairs):
    values = np.random.default_rng(0).standard_normal((300, 8)) * scale
    with pytest.raises(InputError, match="Scale both"):
        verify(values, 2 * values, 0.1, mode=mode, pairs=pairs)


def test_a_chunk_too_large_for_the_memory_is_refused_at_once(source, target, tmp_path):
    path = stored(tmp_path / "s.zarr", source, source.shape)
    with pytest.raises(InputError, match=r"chunk of .*s\.zarr takes .* MB.*more memory"):
        verify(path, target, client=SmallRunner(500_000))
