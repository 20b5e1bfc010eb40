"""Targets with `bits`, through everything that writes or reads a target."""

import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from scipy.spatial.distance import cdist, pdist

import daskjl
from daskjl import InputError, Projection
from daskjl.transforms.codes import Codes
from daskjl.transforms.registry import METHODS
from tests.transforms.test_codes import manual_decoder

ROWS = np.random.default_rng(0).standard_normal((300, 90), dtype=np.float32)


def stored(target):
    return zarr.open_array(target, mode="r")[:]


def expected(rows, k, bits, **settings):
    return Codes(k, bits).encode(Projection(rows.shape[1], k, **settings).apply(rows, "float32"))


@pytest.mark.parametrize(("method", "bits"), list(zip(METHODS, [*range(1, 9), 4], strict=True)))
def test_any_method_and_every_way_to_read_it(tmp_path, method, bits):
    target = tmp_path / "t.zarr"
    result = daskjl.project(ROWS, target, k=37, bits=bits, method=method)
    np.testing.assert_array_equal(stored(target), expected(ROWS, 37, bits, method=method))
    assert (result.to_dict()["bits"], result.to_dict()["bytes_per_row"]) == (bits, -(-37 * bits // 8) + 4)
    decoded = manual_decoder()(stored(target), 37, bits)
    for array in (result.array, daskjl.open_target(target)):
        assert (array.dtype, array.shape) == (np.float32, (300, 37))
        np.testing.assert_array_equal(np.asarray(array), decoded)
    query = Projection.from_store(target).apply(ROWS.astype(np.float64))
    np.testing.assert_array_equal(query, Projection(90, 37, method=method).apply(ROWS))


def test_without_k_it_rotates_all_columns_and_does_not_warn(tmp_path, recwarn):
    result = daskjl.project(ROWS, tmp_path / "t.zarr", bits=4)
    assert (result.k, result.method, result.bytes_per_row) == (90, "rotation", 49)
    assert not recwarn.list
    assert daskjl.status(tmp_path / "t.zarr").to_dict()["bits"] == 4


@pytest.mark.parametrize("chunks", [(300, 90), (7, 11), (64, 90)])
def test_the_same_bytes_for_any_chunks_and_cluster(tmp_path, client, chunks):
    zarr.create_array(tmp_path / "s.zarr", data=ROWS, chunks=chunks)
    daskjl.project(tmp_path / "s.zarr", tmp_path / "t.zarr", k=50, bits=3, client=client)
    np.testing.assert_array_equal(stored(tmp_path / "t.zarr"), expected(ROWS, 50, 3))


@pytest.mark.filterwarnings("ignore:.*NaN in the target")
@pytest.mark.parametrize("bits", [2, 8])
@pytest.mark.parametrize("form", [np.float32, np.float64, scipy.sparse.csr_array])
def test_zero_skipped_tiny_and_huge_rows(tmp_path, bits, form):
    rows = ROWS[:5] * np.float32([0, np.nan, 1e-20, 1e20, 1])[:, None]
    result = daskjl.project(form(rows), tmp_path / "t.zarr", bits=bits, non_finite="skip", verify=True)
    lengths = [np.linalg.norm(np.float64(each), axis=1) for each in (result.array, rows)]
    np.testing.assert_allclose(*lengths, rtol=1e-5)
    assert result.verification.rows_skipped == 1
    assert daskjl.nearest(tmp_path / "t.zarr", rows[[0, 3, 4]], 1).rows.ravel().tolist() == [0, 3, 4]


def test_rows_that_cannot_be_stored_are_named(tmp_path):
    for value, cause in ((np.nan, "NaN or infinity at row 7"), (1e60, "Row 7 .* overflows")):
        rows = ROWS.astype(np.float64)
        rows[7, 3] = value
        with pytest.raises(InputError, match=cause) as refusal:
            daskjl.project(rows, tmp_path / "t.zarr", bits=4, overwrite=True)
        assert "dtype" not in str(refusal.value)


@pytest.mark.parametrize(
    "keywords", [{"bits": 0}, {"bits": 9}, {"bits": 2.5}, {"bits": True}, {"bits": 4, "dtype": "float16"}]
)
def test_bad_bits(tmp_path, keywords):
    with pytest.raises(InputError, match="bits"):
        daskjl.project(ROWS, tmp_path / "t.zarr", k=8, **keywords)
    assert not (tmp_path / "t.zarr").exists()


def test_resume_update_relocate_and_like(tmp_path):
    source, target = tmp_path / "s.zarr", tmp_path / "t.zarr"
    array = zarr.create_array(source, data=ROWS[:200], chunks=(50, 90))
    daskjl.project(source, target, k=40, bits=5)
    next(file for file in (target / "c").rglob("*") if file.is_file()).unlink()
    daskjl.project(source, target)
    array.append(ROWS[200:])
    array[3] = 1
    assert daskjl.project(source, target).bits == 5
    np.testing.assert_array_equal(stored(target), expected(array[:], 40, 5))

    moved = shutil.copytree(source, tmp_path / "moved.zarr", copy_function=shutil.copy)
    assert daskjl.project(moved, target, relocate=True).rows_projected == 0
    with pytest.raises(InputError, match="bits"):
        daskjl.project(moved, target, bits=4)
    daskjl.project(ROWS, tmp_path / "like.zarr", like=target, bits=2)
    np.testing.assert_array_equal(stored(tmp_path / "like.zarr"), expected(ROWS, 40, 2))


def test_bits_cannot_be_added_to_a_target_of_floats(tmp_path):
    daskjl.project(ROWS, tmp_path / "t.zarr", k=8)
    with pytest.raises(InputError, match="bits"):
        daskjl.project(ROWS, tmp_path / "t.zarr", k=8, bits=4)
    assert stored(tmp_path / "t.zarr").dtype == np.float32


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("mode", ["exact", "stream"])
def test_the_verifier_measures_the_decoded_rows(tmp_path, zarr_format, mode):
    """In version 2 the fill value is also xarray's mask, but a byte of 255 is a code like any other."""
    zarr.create_group(tmp_path / "g.zarr", zarr_format=zarr_format)
    target, settings = tmp_path / "g.zarr" / "t", {"mode": mode, "pairs": 30_000 if mode == "stream" else None}
    result = daskjl.project(ROWS, target, bits=4, verify=settings)
    assert (stored(target) == 255).any()
    decoded = np.float64(result.array)
    for given in (None, target, zarr.open_array(target, mode="r"), daskjl.open_target(target)):
        worst = (result.verification if given is None else daskjl.verify(ROWS, given, **settings)).worst
        before, after = (pdist(rows[[worst.i, worst.j]], "sqeuclidean")[0] for rows in (ROWS, decoded))
        assert worst.ratio == pytest.approx(after / before, rel=1e-6)


@pytest.mark.parametrize("metric", ["euclidean", "inner"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_recall_is_that_of_nearest(tmp_path, metric, form):
    rows, target = ROWS * np.linspace(1, 2, 300, dtype=np.float32)[:, None], tmp_path / "t.zarr"
    result = daskjl.project(form(rows), target, bits=2, verify={"neighbours": 5, "metric": metric})
    scores = -np.float64(rows) @ rows.T if metric == "inner" else cdist(rows, rows)
    np.fill_diagonal(scores, np.inf)
    found = daskjl.nearest(target, rows, 6, metric).rows
    kept = [np.isin(line[line != row][:5], scores[row].argsort()[:5]) for row, line in enumerate(found)]
    assert result.verification.recall == pytest.approx(np.mean(kept))
    for given in (target, daskjl.open_target(target)):
        assert daskjl.verify(rows, given, neighbours=5, metric=metric).recall == pytest.approx(np.mean(kept))


def test_names_and_a_target_as_a_source(tmp_path):
    frame = pd.DataFrame(ROWS, index=[f"n{row}" for row in range(300)])
    result = daskjl.project(frame, tmp_path / "t.zarr", bits=6)
    assert daskjl.nearest(tmp_path / "t.zarr", frame.iloc[[8, 250]], 1).ids.tolist() == [["n8"], ["n250"]]
    again = daskjl.project(tmp_path / "t.zarr", tmp_path / "again.zarr", k=9)
    np.testing.assert_array_equal(np.asarray(again.array), Projection(90, 9).apply(np.asarray(result.array)))


@pytest.mark.system
def test_written_and_searched_in_a_bucket_by_a_cluster(bucket, client):
    frame, target = pd.DataFrame(ROWS, index=[f"n{row}" for row in range(300)]), f"{bucket.url}/t.zarr"
    reach = {"storage_options": bucket.options, "client": client}
    daskjl.project(frame, target, k=51, bits=3, **reach)
    written = zarr.open_array(target, mode="r", storage_options=bucket.options)
    np.testing.assert_array_equal(written[:], expected(ROWS, 51, 3))
    distances = cdist(Projection(90, 51).apply(ROWS[:20]), manual_decoder()(written[:], 51, 3))
    found = daskjl.nearest(target, frame[:20], **reach)
    assert found.ids.tolist() == frame.index.to_numpy()[distances.argsort()[:, :10]].tolist()
