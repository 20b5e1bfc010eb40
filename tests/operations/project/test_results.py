"""What `project` writes."""

import json
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import daskjl
from daskjl.execution.threads import ThreadRunner
from daskjl.transforms.registry import METHODS
from tests.operations.stores import assert_projection_of, assert_same_bits, random_rows, record_in, stored, values_of


def test_the_target_is_the_product_with_the_matrix(tmp_path):
    x = random_rows()
    result = daskjl.project(stored(tmp_path / "x", x), tmp_path / "y", eps=0.5, seed=7)
    k = daskjl.min_dim(300, 0.5)
    assert (result.rows, result.d, result.k, result.rows_projected, result.rows_reused) == (300, 700, k, 300, 0)
    np.testing.assert_allclose(values_of(tmp_path / "y"), x @ daskjl.Projection(700, k, seed=7).matrix(), atol=1e-4)
    metadata = json.loads((tmp_path / "y/zarr.json").read_text())
    assert metadata["codecs"][-1] == {"name": "crc32c"}
    assert metadata["attributes"]["daskjl"]["state"] == "complete"


@settings(max_examples=25)
@given(
    method=st.sampled_from(["srht", "gaussian", "sparse"]),
    chunks=st.tuples(st.integers(3, 130), st.integers(40, 1300)),
    shards=st.none() | st.tuples(st.integers(1, 3), st.integers(1, 3)),
    zarr_format=st.sampled_from([2, 3]),
    threads=st.integers(0, 3),
)
def test_bits_do_not_depend_on_chunks_or_threads(method, chunks, shards, zarr_format, threads):
    x = random_rows(101, 1234)
    projection = daskjl.Projection(1234, 40, method=method, seed=3)
    shards = None if shards is None or zarr_format == 2 else (chunks[0] * shards[0], chunks[1] * shards[1])
    with tempfile.TemporaryDirectory() as folder:
        source = stored(Path(folder, "x"), x, chunks, shards=shards, zarr_format=zarr_format)
        daskjl.project(source, Path(folder, "y"), projection=projection, client=ThreadRunner(threads))
        assert_same_bits(values_of(Path(folder, "y")), np.stack([projection.apply(row) for row in x]))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_projects_as_apply_does(tmp_path, method):
    x = random_rows()
    daskjl.project(stored(tmp_path / "x", x, (7, 111)), tmp_path / "y", k=32, method=method, seed=2)
    assert_projection_of(tmp_path / "y", x, method=method, seed=2)


@pytest.mark.parametrize("in_memory", [False, True])
def test_worker_processes_give_the_same_bits(tmp_path, client, in_memory):
    x = random_rows()
    daskjl.project(x if in_memory else stored(tmp_path / "x", x, (7, 111)), tmp_path / "y", k=32, client=client)
    assert_projection_of(tmp_path / "y", x)


@pytest.mark.filterwarnings("ignore::daskjl.DaskJLWarning")
@pytest.mark.parametrize("method", ["srht", "sparse"])
@pytest.mark.parametrize("non_finite", ["error", "skip"])
def test_few_wide_rows_are_split_by_columns_without_changing_a_bit(tmp_path, client, method, non_finite):
    d = 3 * daskjl.Projection(10**7, 32, method=method).transform.segment + 12345
    x = random_rows(3, d)
    expected = daskjl.Projection(d, 32, method=method).apply(x)
    if non_finite == "skip":
        x[1, -5] = expected[1] = np.nan
    source = stored(tmp_path / "x", x, (3, 700_000), compressors=None)
    assert daskjl.plan(source, k=32, method=method, client=client).tasks > 2
    daskjl.project(source, tmp_path / "y", k=32, method=method, non_finite=non_finite, client=client)
    assert_same_bits(values_of(tmp_path / "y"), expected)


@pytest.mark.parametrize(
    ("source_type", "asked", "expected"),
    [("f8", None, "f8"), ("i8", None, "f4"), ("u1", "float64", "f8"), ("f8", np.float32, "f4")],
)
def test_the_type_of_the_target(tmp_path, source_type, asked, expected):
    x = np.random.default_rng(0).integers(0, 200, (40, 100)).astype(source_type)
    daskjl.project(x, tmp_path / "y", k=8, dtype=asked)
    assert_same_bits(values_of(tmp_path / "y"), daskjl.Projection(100, 8).apply(x, dtype=expected))


def test_new_rows_and_a_second_corpus_land_in_the_same_space(tmp_path):
    x, more = random_rows(), random_rows(50, seed=1)
    first = daskjl.project(x, tmp_path / "y", eps=0.5, method="sparse", seed=5, s=4)
    second = daskjl.project(more, tmp_path / "z", like=tmp_path / "y")
    assert (second.k, second.eps) == (first.k, 0.5)
    assert_same_bits(values_of(tmp_path / "z"), daskjl.Projection.from_store(tmp_path / "y").apply(more))
    assert_projection_of(tmp_path / "z", more, first.k, method="sparse", seed=5, s=4)


@pytest.mark.parametrize("sparse", [False, True])
def test_half_precision_is_computed_in_single_and_rounded_once(tmp_path, sparse):
    x = scipy.sparse.csr_array(random_rows()) if sparse else random_rows()
    result = daskjl.project(x, tmp_path / "y", k=32, dtype="float16")
    assert_same_bits(values_of(tmp_path / "y"), daskjl.Projection(700, 32).apply(x).astype(np.float16))
    assert result.target_bytes == daskjl.plan(x, k=32, dtype="float16").target_bytes == 300 * 32 * 2
    assert daskjl.project(x, tmp_path / "y", k=32, dtype="float16", checksum=True).rows_projected == 0


def test_steps_are_recorded_and_replayed(tmp_path):
    counts = np.random.default_rng(0).poisson(0.5, (340, 700)).astype("i4")
    source, target = stored(tmp_path / "x", counts[:300]), tmp_path / "y"
    result = daskjl.project(source, target, k=400, eps=0.5, preprocess="total=1e4,log1p", verify=True)
    assert (result.verification.verdict, record_in(target)["format"]) == ("certified", 2)
    zarr.open_array(source).append(counts[300:])
    assert daskjl.project(source, target, k=400).rows_projected == 40
    normalised = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(values_of(target), normalised @ daskjl.Projection(700, 400).matrix(), atol=1e-3)
    assert_same_bits(daskjl.Projection.from_store(target).apply(counts), values_of(target))
    assert_same_bits(daskjl.project(counts, tmp_path / "z", like=target).array.compute(), values_of(target))
    with pytest.raises(daskjl.InputError, match=r"has preprocess .*, not \['unit'\]"):
        daskjl.project(counts, tmp_path / "other", like=target, preprocess="unit")


def test_rotation_is_advised_for_narrow_rows_and_has_a_bound_of_its_own(tmp_path):
    x = random_rows(50, 384)
    assert "rotation" in str(daskjl.plan(x, k=256))
    assert "rotation" in str(daskjl.project(x, tmp_path / "y", k=256))
    assert "rotation" not in str(daskjl.plan(rows=50, columns=10**5, k=256))
    with pytest.raises(daskjl.InputError, match=r'method="rotation" with bound="beta" needs only k = (\d+)') as refusal:
        daskjl.project(x, tmp_path / "z", eps=0.2)
    result = daskjl.project(x, tmp_path / "z", eps=0.2, method="rotation", bound="beta", verify=True)
    assert (f"k = {result.k}." in str(refusal.value), result.verification.verdict) == (True, "certified")


def test_progress_is_told_and_the_result_gives_the_array(tmp_path):
    calls = []
    result = daskjl.project(random_rows(), tmp_path / "y", k=32, progress=lambda *call: calls.append(call))
    assert (calls[0], calls[-1]) == (("Projecting", 0, 300), ("Projecting", 300, 300))
    assert_same_bits(pickle.loads(pickle.dumps(result)).array.compute(), values_of(tmp_path / "y"))


def test_the_target_may_need_other_storage_options(server):
    wrong = {**server.options, "no_such_option": True}
    np.save(local := server.root / "x.npy", random_rows())
    keywords = {"storage_options": wrong, "target_storage_options": server.options}
    result = daskjl.project(local, f"{server.url}/y", k=32, verify=True, **keywords)
    assert_same_bits(result.array.compute(), daskjl.Projection(700, 32).apply(random_rows()))
    assert daskjl.status(f"{server.url}/y", check=True, **keywords).exit_code == 0
    assert daskjl.project(local, f"{server.url}/z", like=f"{server.url}/y", **keywords).k == 32
    assert server.options["secret"].encode() not in pickle.dumps(result)


def test_expected_rows_size_k(tmp_path):
    assert daskjl.project(random_rows(), tmp_path / "y", eps=0.6, expected_rows=10**5).k == daskjl.min_dim(10**5, 0.6)


def test_an_explicit_k_above_d_only_warns(tmp_path):
    with pytest.warns(daskjl.DaskJLWarning, match="k = 30 .* d = 20"):
        assert daskjl.project(random_rows(10, 20), tmp_path / "y", k=30).k == 30


def test_a_single_row(tmp_path):
    x = random_rows(1)
    assert_projection_of(tmp_path / "y", x, daskjl.project(x, tmp_path / "y", eps=0.5).k)


@pytest.mark.system
def test_an_object_store_holds_source_and_target_but_no_credential(bucket):
    import fsspec

    x = random_rows()
    stored(f"{bucket.url}/x", x, (100, 700), storage_options=bucket.options)
    result = daskjl.project(f"{bucket.url}/x", f"{bucket.url}/y", k=32, verify=True, storage_options=bucket.options)
    assert_same_bits(values_of(f"{bucket.url}/y", storage_options=bucket.options), daskjl.Projection(700, 32).apply(x))
    s3 = fsspec.filesystem("s3", use_listings_cache=False, **bucket.options)
    written = b"".join(s3.cat(s3.find(f"{bucket.url}/y")).values()) + json.dumps(result.to_dict()).encode()
    assert b"daskjl" in written
    assert not any(bucket.options[name].encode() in written for name in ("key", "secret"))


@pytest.mark.system
def test_thrombin_as_a_dense_array(tmp_path, data, client):
    sparse = scipy.sparse.load_npz(data / "wide/thrombin.npz")
    source = zarr.create_array(tmp_path / "x", shape=sparse.shape, dtype="u1", chunks=(128, 40000))
    for first in range(0, sparse.shape[0], 512):
        source[first : first + 512] = sparse[first : first + 512].toarray()
    result = daskjl.project(tmp_path / "x", tmp_path / "y", eps=0.2, verify={"mode": "exact"}, client=client)
    report = result.verification
    assert (result.k, report.pairs_checked, report.zero_pairs) == (1842, 1_821_186, 175_528)

    i, j = np.triu_indices(1909, 1)
    gram = (sparse.astype(float) @ sparse.T.astype(float)).toarray()
    before = gram[i, i] + gram[j, j] - 2 * gram[i, j]
    after = pdist(values_of(tmp_path / "y").astype(float), "sqeuclidean")
    distortion = np.abs(np.divide(after, before, out=np.ones_like(after), where=before > 0) - 1)
    assert (report.worst.i, report.worst.j) == (i[distortion.argmax()], j[distortion.argmax()])
    assert report.worst.distortion == pytest.approx(distortion.max())
    assert record_in(tmp_path / "y")["verification"]["verdict"] == "certified"
