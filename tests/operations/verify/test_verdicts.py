"""Verdicts and advice that must not be given, and records that must not be lost."""

import json
import shutil

import numpy as np
import pytest
import scipy.sparse
import zarr

import daskjl
from benchmarks.verifier_data import FAMILIES, draw, gaussian_image
from daskjl import DaskJLWarning, InputError, RunError, verify
from daskjl.checks import time_limit
from daskjl.operations.verify.recorded import stored_verification
from daskjl.operations.verify.settings import VerifySettings
from tests.operations.verify.reference import Truth, every_mode

either_kind = pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])


@every_mode
@either_kind
@pytest.mark.parametrize("offset", [np.int64(17 * 10**17), np.int64(-17 * 10**17), np.uint64(2**64 - 200)])
def test_integers_that_float64_would_round_are_refused_on_either_side(offset, kind, mode, pairs):
    small = np.random.default_rng(0).integers(0, 100, (300, 4)).astype(offset.dtype)
    for arrays in ((kind(small + offset), np.zeros((300, 2))), (small, kind(small + offset))):
        with pytest.raises(InputError, match="float64 cannot tell from its neighbours"):
            verify(*arrays, 0.1, mode=mode, pairs=pairs)


@either_kind
def test_large_integers_that_float64_holds_are_compared_exactly(kind):
    small = np.random.default_rng(0).integers(0, 100, (20, 4))
    assert verify(kind(small * 256 + 2**60), small * 256.0, 1e-9).verdict == "certified"
    assert verify(kind(small * 256 + 2**60), np.zeros((20, 2)), 0.5).violations == 190


@either_kind
@pytest.mark.parametrize("gap", [1e-155, 1e-170, 5e-324])
def test_a_single_pair_whose_square_underflows_is_no_zero_pair(gap, kind):
    source = np.random.default_rng(0).standard_normal((40, 20))
    source[:, 3] = 0
    source[31] = source[7]
    merged = source.copy()
    source[31, 3] = gap
    report = verify(kind(source), merged, 0.1)
    assert (report.verdict, report.zero_pairs, report.violations) == ("violated", 0, 1)
    assert (report.worst.i, report.worst.j, report.worst.ratio) == (7, 31, 0)
    with pytest.raises(InputError, match=r"Rows 7 and 31 .* too small to square"):
        verify(kind(source), source, 0.1)


def test_tiny_values_in_rows_that_differ_elsewhere_do_no_harm():
    source = np.exp(-700 * np.random.default_rng(0).random((50, 400)))
    assert verify(source, source, 0.1).verdict == "certified"


@every_mode
def test_equal_source_rows_against_unequal_target_rows_are_a_violation(mode, pairs):
    with pytest.warns(DaskJLWarning, match="Equal source rows"):
        report = verify(np.ones((300, 5)), draw("isotropic", 300, 3), 0.1, mode=mode, pairs=pairs)
    assert (report.verdict, report.diagnosis, report.suggested_k) == ("violated", "mismatched", None)
    assert str(report).startswith("Violated") and report.split_zero_pairs == report.pairs_checked


@every_mode
@either_kind
@pytest.mark.parametrize("rows", [1, 2, 300])
@pytest.mark.parametrize("value", [0.0, 1.5])
def test_nothing_is_certified_without_a_ratio(value, rows, kind, mode, pairs):
    report = verify(kind(np.full((rows, 5), value)), np.full((rows, 3), value), 0.1, mode=mode, pairs=pairs)
    assert report.worst is report.worst_estimate is None
    assert (report.verdict, report.violations, report.zero_pairs) == ("no-violation-found", 0, report.pairs_checked)
    assert "no pair" in report.headline() or "No distance" in report.headline()


@every_mode
def test_skipped_rows_are_in_the_headline_and_all_of_them_is_bad_input(mode, pairs):
    source = draw("isotropic", 30, 5)
    for left, verdict in ((4, "certified"), (1, "no-violation-found")):
        source[left:, 2] = np.nan
        report = verify(source, source, 0.1, mode=mode, pairs=pairs, non_finite="skip")
        assert report.verdict == verdict and f"{30 - left} of 30 rows were skipped" in report.headline()
    source[0, 0] = np.inf
    with pytest.raises(InputError, match=r"All 30 rows .* nothing to verify"):
        verify(source, source, 0.1, mode=mode, pairs=pairs, non_finite="skip")


def test_the_record_is_that_of_the_array_that_was_opened(tmp_path):
    source, group = draw("isotropic", 50, 40), tmp_path / "out.zarr"
    daskjl.project(source, group / "small", 0.1, k=5)
    archive = shutil.make_archive(tmp_path / "out", "zip", group)
    by_hand = shutil.make_archive(tmp_path / "by_hand", "zip", tmp_path, "out.zarr")
    names = [group, group / "small" / "zarr.json", archive, f"{archive}/small", by_hand]
    objects = [
        zarr.open_group(group, mode="r"),
        zarr.open_array(zarr.storage.ZipStore(archive), path="small", mode="r"),
    ]
    for target in names + objects:
        report = verify(source, target)
        assert (report.eps, report.verdict, report.method) == (0.1, "violated", "srht"), target


def test_a_missing_target_is_called_the_target(tmp_path):
    with pytest.raises(InputError, match=r"he target .*nowhere\.zarr does not exist") as raised:
        verify(np.eye(3), tmp_path / "nowhere.zarr")
    assert "he source" not in str(raised.value).replace(str(tmp_path), "")


def test_no_more_columns_are_advised_than_would_shrink_the_source():
    source = draw("isotropic", 200, 400)
    report = verify(source, gaussian_image(source, 50, 0), 0.05)
    assert (report.suggested_k, report.diagnosis) == (None, "narrow-source")
    assert "No k that shrinks the source's 400 columns" in str(report)


@pytest.mark.parametrize(("mode", "pairs"), [("exact", None), ("sample", 1500)])
@pytest.mark.parametrize("family", FAMILIES)
def test_rows_in_another_order_look_mismatched_and_others_do_not(family, mode, pairs):
    source = draw(family, 200, 600)
    for seed, k in enumerate((64, 300)):
        target = gaussian_image(source, k, seed)
        assert verify(source, target, 0.1, mode=mode, pairs=pairs).diagnosis != "mismatched"
        # Run backwards, a time series has nearly the same distances, so no distance could tell.
        is_series = family in ("random walk", "seasons")
        order = np.random.default_rng(seed).permutation(200) if is_series else np.arange(200)[::-1]
        report = verify(source, target[order], 0.1, mode=mode, pairs=pairs)
        assert report.suggested_k is None and "mismatched" in str(report)
        assert report.diagnosis == "mismatched" or family == "near duplicates"


def test_a_damaged_row_of_our_own_target_gets_no_advice_on_k(tmp_path):
    source = draw("isotropic", 100, 5000)
    daskjl.project(source, tmp_path / "y", 0.3, k=200)
    assert verify(source, tmp_path / "y").diagnosis == "small-k"
    source[7] *= 3
    report = verify(source, tmp_path / "y")
    assert (report.diagnosis, report.suggested_k) == ("not-random", None)
    assert report.worst.distortion == pytest.approx(Truth.of(source, zarr.open_array(tmp_path / "y")[:]).worst)


def dictionaries(value):
    if isinstance(value, dict):
        yield value
    for inner in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from dictionaries(inner)


def test_a_stored_verification_bears_unknown_and_missing_keys_at_any_depth():
    source, settings = draw("isotropic", 50, 2000), VerifySettings(0.5)
    report = verify(source, gaussian_image(source, 60, 0), 0.5)
    stored = json.loads(json.dumps(report.to_dict()))
    for part in list(dictionaries(stored)):
        if part is not stored["ratio_quantiles"]:
            part["of a later release"] = {"a": 1}
    assert stored_verification(stored, settings.to_record(), settings) == report
    for part in list(dictionaries(stored)):
        for key in list(part):
            value = part.pop(key)
            found = stored_verification(stored, settings.to_record(), settings)
            assert found is None or (found.verdict, found.worst) == (report.verdict, report.worst)
            part[key] = value
    del stored["diagnosis"], stored["version"]
    released = stored_verification(stored, settings.to_record(), settings)
    assert (released.worst, released.to_dict()["version"]) == (report.worst, "0.1.0")
    for damaged in (None, "certified", [], {**stored, "worst": 3}, {**stored, "rows": "many"}):
        assert stored_verification(damaged, settings.to_record(), settings) is None


def test_a_stored_verification_stands_for_the_same_settings_and_a_true_verdict_only():
    stored = verify(np.eye(5), np.eye(5), 0.5).to_dict()
    assert stored_verification(stored, {"eps": 0.5, "later": 1}, VerifySettings(0.5)).verdict == "certified"
    for recorded in (None, {}, {"eps": 0.4}, {"eps": 0.5, "seed": 1}):
        assert stored_verification(stored, recorded, VerifySettings(0.5)) is None
    for untrue in ({"worst": None}, {"split_zero_pairs": 1}, {"verdict": "violated", "suggested_k": 17_233}):
        assert stored_verification(stored | untrue, {"eps": 0.5}, VerifySettings(0.5)) is None


@pytest.mark.parametrize("options", [{"mode": "exact"}, {"mode": "sample"}, {"mode": "sample", "non_finite": "skip"}])
def test_the_deadline_ends_a_verification_of_any_size(options, tmp_path):
    endless = zarr.create_array(tmp_path / "x", shape=(10**12, 4), chunks=(1000, 4), dtype="f4")
    with time_limit(0.2), pytest.raises(RunError, match="deadline"):
        verify(endless, endless, 0.1, **options)
