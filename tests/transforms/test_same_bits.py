"""No way of cutting, storing or scheduling the rows changes a bit."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from daskjl import Projection
from daskjl.jit.compiler import cpu
from daskjl.transforms.kernels.copying import csr_parts
from daskjl.transforms.registry import METHODS
from tests.transforms.helpers import assert_close, assert_same_bits, every_method, in_pieces, normal_rows

INTEGERS = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"]


def unaligned(x):
    moved = np.ndarray(x.shape, x.dtype, np.empty(x.nbytes + 1, np.uint8), 1)
    moved[:] = x
    moved.flags.writeable = False
    return moved


LAYOUTS = [
    np.ascontiguousarray,
    np.asfortranarray,
    unaligned,
    lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    lambda x: x[::-1].copy()[::-1],
    lambda x: x[:, ::-1].copy()[:, ::-1],
    lambda x: x.astype(x.dtype.newbyteorder()),
]


@every_method
@settings(max_examples=25)
@given(data=st.data())
def test_any_cuts_and_layouts(method, data):
    rows, d = data.draw(st.sampled_from([1, 2, 7, 17, 140])), data.draw(st.sampled_from([1, 30, 1024, 2049, 4000]))
    dtype = data.draw(st.sampled_from([np.float32, np.float64]))
    projection = Projection(d, min(d, data.draw(st.sampled_from([1, 9, 70]))), method=method, seed=1)
    x = normal_rows(rows, d, dtype)
    x[::2, : d // 2 + 30] = data.draw(st.sampled_from([0.0, -0.0, 1.0]))
    expected = projection.apply(x)

    edges = st.integers(0, d) | st.integers(0, d // 256).map(lambda block: 256 * block)
    accumulator = projection.transform.accumulator(rows, x.dtype)
    for piece in np.split(x, sorted(data.draw(st.lists(edges, max_size=6))), axis=1):
        accumulator.add(data.draw(st.sampled_from(LAYOUTS))(piece))
    assert_same_bits(accumulator.finish(), expected)
    row = data.draw(st.integers(0, rows - 1))
    assert_same_bits(projection.apply(x[row]), expected[row])


@every_method
def test_one_column_at_a_time(method):
    projection, x = Projection(1300, 10, method=method), normal_rows(3, 1300)
    assert_same_bits(in_pieces(projection.transform, x, range(1300)), projection.apply(x))


@every_method
def test_tall_input_is_cut_into_strips_unnoticed(method):
    projection, x = Projection(40, 33, method=method), normal_rows(9000, 40)
    assert_same_bits(projection.apply(x), np.vstack([projection.apply(part) for part in np.array_split(x, 37)]))


@pytest.mark.parametrize(
    "method", ["srht", "rademacher", "sparse", pytest.param("orthogonal", marks=pytest.mark.system)]
)
def test_segments_may_be_projected_apart(method):
    projection = Projection(2**21 + 777, 3, method=method)
    transform, x = projection.transform, normal_rows(2, projection.d)
    shares = [
        in_pieces(transform, x[:, start : start + transform.segment], [500], first_column=start)
        for start in range(0, projection.d, transform.segment)
    ]
    assert len(shares) == 3
    whole = in_pieces(transform, x, [transform.segment - 1, 2 * transform.segment + 5])
    assert_same_bits(shares[0] + shares[1] + shares[2], whole)
    assert_close(shares[2], x[:, 2**21 :] @ projection.matrix(2**21))


@every_method
def test_columns_never_added_count_as_zeros(method):
    projection, x = Projection(3000, 10, method=method), normal_rows(2, 3000)
    for stop in (2048, 1500, 0):
        x[:, stop:] = 0
        assert_same_bits(in_pieces(projection.transform, x[:, :stop], []), projection.apply(x))


@pytest.mark.parametrize("method", ["srht", "gaussian", "sparse", "fjlt", "rotation"])
@pytest.mark.parametrize("source", ["?", *INTEGERS, "f2", "f8", "g"])
@pytest.mark.filterwarnings("ignore:.*float64 cannot tell from its neighbours")
def test_every_type_gives_the_bits_of_its_values_as_floats(method, source):
    projection, random = Projection(2500, 20, method=method), np.random.default_rng(0)
    if source in INTEGERS:
        x = random.integers(np.iinfo(source).min, np.iinfo(source).max, (3, 2500), source, endpoint=True)
    elif source == "?":
        x = random.integers(0, 3, (3, 2500), np.uint8).view(bool)
    else:
        x = (random.standard_normal((3, 2500)) * 10.0 ** random.integers(-7, 3, (3, 2500))).astype(source)
    for dtype in (np.float32, np.float64):
        assert_same_bits(projection.apply(x, dtype), projection.apply(x.astype(dtype)))


@pytest.mark.parametrize(("source", "dtype"), [("f4", "f4"), ("i2", "f8"), ("?", "f4")])
def test_columns_that_lie_together(source, dtype):
    projection, x = Projection(2500, 20), np.floor(normal_rows(37, 2500) * 3).astype(source)
    assert_same_bits(projection.apply(np.asfortranarray(x), dtype), projection.apply(x, dtype))
    assert_same_bits(projection.apply(np.asfortranarray(x)[1:, ::-1], dtype), projection.apply(x[1:, ::-1], dtype))


def test_skipping_zero_blocks_keeps_even_the_sign_of_zero():
    projection, x = Projection(4096, 1024), np.zeros((3, 4096), np.float32)
    x[1, [1024, 1025]] = 1
    x[2, -1] = 1e-40
    # Negative zeros are not skipped.
    assert_same_bits(projection.apply(x), projection.apply(np.where(x == 0, np.float32(-0.0), x)))
    assert projection.apply(x)[2].any()


@every_method
def test_sparse_rows_do_not_depend_on_their_neighbours(method):
    projection = Projection(3000, 70, method=method)
    x = csr_array(normal_rows(20, 3000) * (normal_rows(20, 3000, seed=1) > np.linspace(0, 5, 20)[:, None]))
    assert_same_bits(np.vstack([projection.apply(x[[row]]) for row in range(20)]), projection.apply(x))


@pytest.mark.parametrize(("k", "s"), [(1, 1), (70, 1), (70, 23), (700, 64), (2**16, 6), (2**16 + 1, 3)])
@pytest.mark.parametrize(("dtype", "index"), [("f4", "i4"), ("f8", "i8")])
def test_many_sparse_entries_are_looked_up_and_few_are_generated_alike(k, s, dtype, index):
    projection, x = Projection(6001, k, method="sparse", s=s), normal_rows(5, 6001, dtype)
    x[(x < 0.1) | (np.arange(5) % 4 == 0)[:, None]] = 0
    rows = csr_array(x)
    rows.indices, rows.indptr = rows.indices.astype(index), rows.indptr.astype(index)
    assert np.diff(rows.indptr).max() < projection.d < rows.nnz
    together = projection.transform.apply_sparse(rows, x.dtype)
    assert_same_bits(together, np.vstack([projection.apply(rows[[row]]) for row in range(5)]))
    assert_same_bits(together, projection.apply(x))


@pytest.mark.parametrize(("dtype", "index"), [("f4", "i4"), ("f8", "i8")])
def test_srht_gives_sparse_rows_in_lanes_the_bits_of_dense_ones(dtype, index):
    projection, x = Projection(3100, 70), normal_rows(45, 3100, dtype)
    x[x < 1], x[[0, 44]], x[16:32, 1024:2048], x[5, -1] = 0, 0, 0, np.inf
    rows = csr_array(x)
    rows.indices, rows.indptr = rows.indices.astype(index), rows.indptr.astype(index)
    assert projection.transform._suits_lanes(np.diff(rows.indptr))
    found = projection.transform.apply_sparse(rows, x.dtype)
    assert_same_bits(np.delete(found, 5, axis=0), projection.apply(np.delete(x, 5, axis=0)))
    assert not np.isfinite(found[5]).any()


@pytest.mark.parametrize(("k", "s"), [(16, 4), (70, 9), (512, 23), (700, 27), (100, 100)])
@pytest.mark.parametrize(("dtype", "index"), [("f4", "i4"), ("f8", "i8")])
def test_counts_get_the_bits_of_dense_rows(k, s, dtype, index):
    projection, random = Projection(1500, k, method="sparse", s=s), np.random.default_rng(0)
    x = (random.integers(0, 256, (8, 1500)) * (random.random((8, 1500)) < 0.6)).astype(dtype)
    x[0], x[3, 3:], x[7, :-1] = 0, 0, 0
    # Whole numbers beyond a byte; then values whose sums would round in another order; then nothing like counts.
    for row, values in [(1, [256, -1, 70_000]), (2, [2**25 + 4, -(2**25), 2**60]), (2, [0.1]), (2, [0.3] * 1000)]:
        x[2] = x[4]
        x[row, : len(values)] = values
        rows = csr_array(x)
        rows.indices, rows.indptr = rows.indices.astype(index), rows.indptr.astype(index)
        assert_same_bits(projection.transform.apply_sparse(rows, x.dtype), projection.apply(x))
        if row == 1 and cpu().has("avx512vnni"):
            parts, out = csr_parts(rows, x.dtype), np.zeros((8, k), dtype)
            assert projection.transform._panels.take_counts(parts, out)[2].tolist() == values


def test_threads_share_tables_and_buffers_safely():
    x = normal_rows(30, 3000)
    jobs = [Projection(3000, 90, method=method, seed=900 + turn // 3) for method in METHODS for turn in range(6)]
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda job: in_pieces(job.transform, x, [100, 1500]), jobs))
    for job, result in zip(jobs, results, strict=True):
        assert_same_bits(result, job.apply(x))


ON_ANOTHER_CPU = """
import sys, numpy as np, scipy.sparse
from daskjl import Projection
from daskjl.jit.compiler import cpu
from daskjl.transforms.codes import Codes
from daskjl.transforms.registry import METHODS

x = np.random.default_rng(0).standard_normal((7, 2600))
found = {"cpu": np.array(cpu().name), "long": Projection(2600, 9000).apply(x, "f4")}
found["lanes"] = Projection(2600, 70).apply(scipy.sparse.csr_array(np.tile(x, (4, 1))), "f4")
found["narrow"] = Projection(7, 3, method="rotation").apply(x[:, :7], "f4")
for bits in (1, 3, 8):
    found[f"{bits} bits"] = Codes(2599, bits).encode(x[:, 1:])
    found[f"{bits} decoded"] = Codes(2599, bits).decode(found[f"{bits} bits"])
for source in ("f2", "u8", "?"):
    found[source] = Projection(2600, 70).apply(np.abs(x * 50).astype(source))
for method in METHODS:
    projection = Projection(2600, 70, method=method)
    found[f"{method} matrix"] = projection.matrix()
    found[f"{method} csr"] = projection.apply(scipy.sparse.csr_array(x), "f4")
    for dtype in ("f4", "f8"):
        found[f"{method} {dtype}"] = projection.apply(x, dtype)
np.savez(sys.argv[1], **found)
"""


@pytest.mark.parametrize(
    ("name", "features"), [("generic", ""), pytest.param("haswell", "+avx2,+fma,+f16c", marks=pytest.mark.system)]
)
def test_other_cpus(name, features, tmp_path, monkeypatch):
    if not all(cpu().has(feature[1:]) for feature in features.split(",") if feature):
        pytest.skip(f"this CPU cannot run code for {name}")
    environment = {**os.environ, "NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-c", ON_ANOTHER_CPU, tmp_path / "there"], env=environment, check=True)
    monkeypatch.setattr(sys, "argv", ["", tmp_path / "here"])
    exec(ON_ANOTHER_CPU, {})
    with np.load(tmp_path / "here.npz") as here, np.load(tmp_path / "there.npz") as there:
        assert there["cpu"] == name
        for key in set(here) - {"cpu"}:
            method, _, case = key.partition(" ")
            needs_fma = method == "orthogonal" or (
                method in ("gaussian", "rademacher", "achlioptas") and case != "matrix"
            )
            (assert_close if needs_fma and not features else assert_same_bits)(there[key], here[key])
