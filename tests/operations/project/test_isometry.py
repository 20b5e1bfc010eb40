"""The projection without distortion."""

import numpy as np
import pytest
import zarr
from scipy.spatial.distance import pdist

import daskjl
from daskjl.operations.project import isometry
from tests.operations.stores import assert_same_bits, random_rows, stored, values_of


def test_distances_are_kept_with_the_same_bits_on_any_chunks_and_cluster(tmp_path, client):
    x = random_rows(30, 1_200_000)
    x[7] = x[3]
    assert x.size > 2 * isometry.VALUES_PER_READ
    source = stored(tmp_path / "x", x, (7, 250_000), compressors=None)
    result = daskjl.project(source, tmp_path / "y", method="isometry", client=client)
    daskjl.project(x, tmp_path / "z", method="isometry")
    assert result.k <= 29
    np.testing.assert_allclose(pdist(values_of(tmp_path / "y")), pdist(x), rtol=1e-6)
    assert_same_bits(values_of(tmp_path / "y"), values_of(tmp_path / "z"))


def test_rows_cannot_be_added(tmp_path):
    source, target = stored(tmp_path / "x", random_rows(30)), tmp_path / "y"
    assert "depends on the data" in str(daskjl.project(source, target, method="isometry"))
    assert daskjl.project(source, target, method="isometry").rows_projected == 0
    zarr.open_array(source).append(random_rows(1, seed=1))
    with pytest.raises(daskjl.InputError, match=r"cannot be added.*overwrite=True"):
        daskjl.project(source, target, method="isometry")
    with pytest.raises(daskjl.InputError, match="isometry"):
        daskjl.project(random_rows(5), tmp_path / "z", like=target)
    assert daskjl.status(target).state == "stale"


@pytest.mark.filterwarnings("ignore::daskjl.DaskJLWarning")
@pytest.mark.parametrize("row", [0, 4])
def test_gaps(tmp_path, row):
    x = random_rows(30)
    x[row, 9] = np.nan
    with pytest.raises(daskjl.InputError, match=f"row {row}, column 9"):
        daskjl.project(x, tmp_path / "y", method="isometry")
    daskjl.project(x, tmp_path / "y", method="isometry", non_finite="skip")
    np.testing.assert_allclose(pdist(values_of(tmp_path / "y")), pdist(x), rtol=1e-6)


def test_too_many_rows_are_refused_at_once(tmp_path):
    source = zarr.create_array(tmp_path / "x", shape=(10**6, 10**5), chunks=(100, 1000), dtype="f4")
    with pytest.raises(daskjl.InputError, match=r"at most \d+ rows.*1000000"):
        daskjl.project(source, tmp_path / "y", method="isometry")


@pytest.mark.system
def test_thrombin(tmp_path, data):
    result = daskjl.project(
        data / "wide/thrombin.npz", tmp_path / "y", 1e-4, method="isometry", verify={"mode": "exact"}
    )
    assert (result.k, result.verification.verdict) == (1316, "certified")
