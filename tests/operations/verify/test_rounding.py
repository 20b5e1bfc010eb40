"""Targets of codes, `min_distance`, and advice that must work when it is followed."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import daskjl
from benchmarks.verifier_data import draw, gaussian_image
from tests.operations.verify.reference import every_mode


def with_close_pair(gap):
    source = draw("isotropic", 60, 1024)
    source[41] = source[7] + gap * source[8]
    return source


@every_mode
def test_min_distance_holds_close_pairs_to_a_fixed_distance_in_every_mode(mode, pairs):
    source = draw("tight clusters", 300, 64)
    target = gaussian_image(source, 32, 0)
    before, after = (pdist(array.astype(float), "sqeuclidean") for array in (source, target))
    truth = np.abs(after - before) / np.maximum(before, 3**2)
    report = daskjl.verify(source, target, 0.5, mode=mode, pairs=pairs, min_distance=3)
    for pair in report.worst_pairs:
        assert pair.distortion == pytest.approx(truth[pair.i * (599 - pair.i) // 2 + pair.j - pair.i - 1], rel=1e-9)
    assert report.violations <= (truth > 0.5).sum() < (np.abs(after / before - 1) > 0.5).sum()
    assert mode != "exact" or (report.violations, report.worst.distortion) == (
        (truth > 0.5).sum(),
        pytest.approx(truth.max()),
    )
    assert "eps 0.5 with min_distance 3" in report.headline()


@pytest.mark.parametrize("mode", ["exact", "stream"])
def test_close_rows_that_the_target_parts_violate_despite_min_distance(mode):
    source = draw("isotropic", 2000, 16)
    source[1500] = source[20] + 1e-4
    target = source.copy()
    target[1500, 0] += 1e-3
    assert daskjl.verify(source, target, 0.1, mode=mode).verdict == "violated"
    assert daskjl.verify(source, target, 0.1, mode=mode, min_distance=0.01).verdict != "violated"
    assert daskjl.verify(source, target, 0.1, mode=mode, min_distance=0.002).violations == 1


@pytest.mark.parametrize(
    ("stored", "gap", "wider"),
    [({"bits": 4}, 0.1, "bits"), ({"bits": 4}, 1e-4, "dtype"), ({"dtype": "float16"}, 1e-4, "dtype")],
)
def test_both_cures_for_rounding_work(tmp_path, stored, gap, wider):
    source = with_close_pair(gap)
    report = daskjl.project(source, tmp_path / "y", 0.4, k=512, verify=True, **stored).verification
    assert (report.diagnosis, report.violations, report.worst.i, report.worst.j) == ("rounding", 1, 7, 41)
    decoded = daskjl.open_target(tmp_path / "y")
    assert report.worst.ratio == pytest.approx(pdist(decoded[[7, 41]])[0] ** 2 / pdist(source[[7, 41]])[0] ** 2)
    assert daskjl.verify(source, decoded).diagnosis == "rounding"

    distance = report.suggested_min_distance
    assert f"min_distance={distance}" in str(report)
    assert daskjl.verify(source, tmp_path / "y", min_distance=distance).verdict == "certified"
    assert daskjl.verify(source, tmp_path / "y", min_distance=0.8 * distance).verdict == "violated"

    cure = {wider: getattr(report, f"suggested_{wider}")}
    assert f"like set to this one and {wider}=" in str(report)
    assert daskjl.project(source, tmp_path / "z", like=tmp_path / "y", verify=True, **cure).verification.verdict == (
        "certified"
    )


@pytest.mark.parametrize("gap", [1, 1e-3])
def test_too_few_columns_are_not_blamed_on_rounding(tmp_path, gap):
    report = daskjl.project(with_close_pair(gap), tmp_path / "y", 0.3, k=64, bits=8, verify=True).verification
    assert (report.diagnosis, report.suggested_min_distance) == ("small-k", None)
    assert report.rounding_violations == (gap < 1) < report.violations


def test_rows_with_a_large_offset_get_no_empty_promise(tmp_path):
    source = 290 + draw("isotropic", 30, 1024)
    report = daskjl.project(source, tmp_path / "y", 0.4, k=512, bits=8, verify=True).verification
    assert (report.diagnosis, report.suggested_dtype) == ("rounding", "float32")
    assert "share a large offset" in str(report) and "min_distance=" not in str(report)
