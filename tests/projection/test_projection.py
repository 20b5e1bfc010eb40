import copy
import doctest
import inspect
import json
import pickle
import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import zarr

import daskjl
from daskjl import InputError, Projection
from daskjl.sklearn import JLProjection
from daskjl.transforms.registry import sparse_speedup
from tests.transforms.helpers import assert_close, assert_same_bits, every_method, in_pieces, normal_rows


@every_method
def test_it_is_a_value(method):
    projection = Projection(np.int64(100), 10, method=method, seed=2**64 - 1)
    projection.apply(np.ones(100))
    assert len(pickle.dumps(projection)) < 1000
    copies = [
        pickle.loads(pickle.dumps(projection)),
        copy.deepcopy(projection),
        Projection.from_dict(json.loads(json.dumps(projection.to_dict()))),
        eval(repr(projection)),
        projection.with_seed(0).with_seed(2**64 - 1),
    ]
    assert {projection, *copies} == {projection}
    assert projection != projection.with_seed(0)
    for name in ("k", "method", "other"):
        with pytest.raises(AttributeError):
            setattr(projection, name, 3)


@pytest.mark.parametrize(
    "documented", [Projection, Projection.apply, Projection.matrix, Projection.from_store, JLProjection]
)
def test_the_docstring_explains_every_keyword_and_its_example_runs(documented, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(documented)
    entries = re.findall(r"^(\w[\w, ]*) : ", text.partition("\nAttributes\n")[0], re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(entries))) == set(inspect.signature(documented).parameters) - {"self"}
    assert "Raises\n------\nInputError" in text
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "example", None, 0))
    assert outcome.attempted > 1
    assert not outcome.failed


def test_options_are_part_of_the_value():
    default = Projection(100, 30, method="sparse")
    assert default.to_dict() == {"format": 1, "method": "sparse", "d": 100, "k": 30, "seed": 0, "s": 6}
    assert default == Projection(100, 30, method="sparse", s=6) != Projection(100, 30, method="sparse", s=5)
    assert Projection(100, 30, s=None) == Projection(100, 30)


def test_planning_compiles_nothing():
    script = """
import sys, numpy as np
from daskjl import Projection
from daskjl.transforms.registry import METHODS, sparse_speedup
for method in METHODS:
    assert Projection(2**30, 4096, method=method).transform.memory(10, np.dtype("f4")) > 0
    assert sparse_speedup(method, 2**30, 4096, 100) > 0
assert not {"numba", "llvmlite.binding", "scipy", "dask"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_sparse_is_advised_for_wide_thin_rows_only():
    assert sparse_speedup("srht", 2**20, 1024, 100) > 5
    assert sparse_speedup("srht", 4096, 1024, 2000) < 1


@every_method
def test_shapes_and_types(method):
    projection = Projection(6, 4, method=method)
    assert projection.apply(np.ones((0, 6))).shape == projection.apply(sp.csr_array((0, 6))).shape == (0, 4)
    assert not projection.apply(sp.csr_array((2, 6))).any()
    assert_same_bits(projection.apply([1.0, 2, 3, 4, 5, 6]), projection.apply(np.arange(1.0, 7)[None])[0])
    found = [projection.apply(np.ones((1, 6), source)).dtype for source in ("f8", ">f8", "f4", "i8", "?")]
    assert found == ["f8", "f8", "f4", "f4", "f4"]


@every_method
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.filterwarnings("error")
def test_a_non_finite_value_shows_in_its_own_row_only(method, bad):
    for k in (1, 9):
        projection, x = Projection(2100, k, method=method), np.zeros((40, 2100), np.float32)
        x[np.arange(0, 40, 2), np.linspace(0, 2099, 20).astype(int)] = bad
        for rows in (x, x.astype(np.float16), sp.csr_array(x)):
            assert np.isfinite(projection.apply(rows)).all(axis=1).tolist() == [False, True] * 20


def test_masked_values_are_not_read_as_numbers():
    x = np.ma.masked_equal([[1, 2, 3], [1, -999, 3]], -999)
    assert np.isnan(Projection(3, 2).apply(x)).all(axis=1).tolist() == [False, True]


@pytest.mark.parametrize(
    "kind", ["csr_matrix", "csc_array", "coo_array", "lil_matrix", "dok_array", "bsr_array", "dia_array"]
)
def test_every_sparse_format(kind):
    projection, x = Projection(30, 8), np.random.default_rng(0).poisson(0.2, (6, 30))
    result = projection.apply(getattr(sp, kind)(x))
    assert type(result) is np.ndarray
    assert_close(result, x @ projection.matrix())


@every_method
def test_repeated_and_unsorted_entries_add_up_and_are_left_alone(method):
    projection, values, columns = Projection(2000, 8, method=method), np.array([200, 7, 200], np.uint8), [1500, 3, 1500]
    expected = 400 * projection.matrix(1500, 1501) + 7 * projection.matrix(3, 4)
    rows = sp.csr_array((values, columns, [0, 3]), shape=(1, 2000))
    assert_close(projection.apply(rows), expected)
    assert (rows.indices.tolist(), rows.data.tolist()) == (columns, [200, 7, 200])
    assert_close(projection.apply(sp.coo_array((values, (columns,)), shape=(2000,))), expected[0])


def peak_bytes(run):
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("method", ["srht", "gaussian", "sparse", "countsketch"])
def test_a_billion_sparse_columns_take_no_memory(method):
    projection = Projection(2**30, 64, method=method)
    x = sp.csr_array((np.ones(300, "f4"), np.arange(300) * 3_000_000, [0, 100, 200, 300]), shape=(3, 2**30))
    expected = sum(projection.matrix(column, column + 1)[0] for column in x.indices[200:])
    assert_close(projection.apply(x)[2], expected)
    assert peak_bytes(lambda: projection.apply(x)) < 2**20


@every_method
@pytest.mark.parametrize(("rows", "d", "k"), [(1, 30_000, 200), (3000, 1500, 300)])
def test_memory_is_as_predicted(method, rows, d, k, monkeypatch):
    transform, x = Projection(d, k, method=method, seed=rows).transform, np.ones((rows, d), np.uint8)
    in_pieces(Projection(d, 2, method=method).transform, x[:1], [7])
    monkeypatch.setattr("daskjl.transforms.buffers._idle", [])
    peak = peak_bytes(lambda: in_pieces(transform, x, [7, 1100]))
    assert peak <= transform.memory(rows, np.dtype(np.float32)) <= 2 * peak + 2**22


def test_integers_are_not_copied_to_floats():
    projection, x = Projection(2**16, 64), np.ones((200, 2**16), np.uint8)
    projection.apply(x[:1])
    assert peak_bytes(lambda: projection.apply(x)) < x.nbytes / 10


def test_new_rows_join_a_stored_target(tmp_path):
    x = normal_rows(20, 300)
    daskjl.project(x, tmp_path / "y.zarr", k=16, seed=9, method="sparse", s=3)
    stored = zarr.open_array(tmp_path / "y.zarr", mode="r")
    assert Projection.from_store(stored) == Projection(300, 16, method="sparse", seed=9, s=3)
    assert_same_bits(Projection.from_store(tmp_path / "y.zarr").apply(x[7]), stored[7])


def test_from_store_refuses_what_has_no_projection(tmp_path):
    zarr.create_array(tmp_path / "plain.zarr", shape=(2, 2), dtype="f4")
    daskjl.project(normal_rows(5, 30), tmp_path / "exact.zarr", method="isometry")
    for name, message in [("plain", "not a target"), ("absent", "not a target"), ("exact", "depends on the data")]:
        with pytest.raises(InputError, match=rf"{name}\.zarr .*{message}"):
            Projection.from_store(tmp_path / f"{name}.zarr")


def damaged(columns, starts):
    rows = sp.csr_array(np.eye(2, 10))
    rows.indices[:], rows.indptr[:] = columns, starts
    return rows


SMALL = Projection(10, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Projection(10, 0), "k must be at least 1, not 0"),
        (lambda: Projection(10.5, 2), "d must be a whole number"),
        (lambda: Projection(10, 2, seed=-1), "at least 0, not -1"),
        (lambda: Projection(10, 2, seed=2**64), "past the limit"),
        (lambda: Projection(10, 2, method="gauss"), "srht, gaussian, rademacher"),
        (lambda: Projection(10, 2, method="isometry"), "depends on the data"),
        (lambda: Projection(10, 11, method="orthogonal"), "k is 11 and d is 10"),
        (lambda: Projection(10, 11, method="rotation"), "k is 11 and d is 10"),
        (lambda: Projection(2**31, 2, method="rotation"), "limited to 1073741824"),
        (lambda: Projection(2**20, 2**16, method="orthogonal"), "limited to 32768"),
        (lambda: Projection(2**31, 2, method="fjlt"), "limited to 1073741824"),
        (lambda: Projection(10, 2, method="sparse", s=3), "s is 3, but k is only 2"),
        (lambda: Projection(10, 2, method="sparse", s=0), "s must be at least 1, not 0"),
        (lambda: Projection(10, 2, method="countsketch", s=2), "belongs to 'sparse'"),
        (lambda: Projection.from_dict({**SMALL.to_dict(), "format": 2}), "format 2.*up to 1"),
        (lambda: Projection.from_dict({**SMALL.to_dict(), "rounds": 3}), "no keyword 'rounds'"),
        (lambda: Projection(10, 2, sed=1), r"^Projection\(\) has no keyword 'sed'. Did you mean 'seed'"),
        (lambda: SMALL.apply(np.ones(10), dtyp="f4"), "Did you mean 'dtype'"),
        (lambda: JLProjection(n_component=2), "Did you mean 'n_components'"),
        (lambda: daskjl.min_dim(10, 0.5, detla=0.1), "Did you mean 'delta'"),
        (lambda: Projection.from_store("a.zarr", storage_option={}), "Did you mean 'storage_options'"),
        (lambda: Projection.from_dict({"d": 3, "k": 2}), "lacks method, seed"),
        (lambda: Projection.from_dict("srht"), "is a mapping.*not str"),
        (lambda: SMALL.apply(np.ones((3, 9))), "9 columns, but the projection takes 10"),
        (lambda: SMALL.apply(sp.csr_array((10, 3))), "transpose"),
        (lambda: SMALL.apply(np.ones((2, 2, 10))), r"shape \(2, 2, 10\)"),
        (lambda: SMALL.apply(3.0), r"shape \(\)"),
        (lambda: SMALL.apply(np.ones(10, complex)), "complex128"),
        (lambda: SMALL.apply(["a"] * 10), "not real numbers"),
        (lambda: SMALL.apply([[1], [1, 2]]), "not an array of numbers"),
        (lambda: SMALL.apply(np.ones(10), "int32"), "float16, float32 or float64, not 'int32'"),
        (lambda: SMALL.apply(np.ones(10), "nonsense"), "float32 or float64"),
        (lambda: SMALL.apply(damaged([0, 10], [0, 1, 2])), "from 0 to 10, outside 0 to 9"),
        (lambda: SMALL.apply(damaged([0, 1], [0, 5, 2])), "indptr"),
        (lambda: SMALL.matrix(5, 11), "stop is 11"),
        (lambda: SMALL.matrix(5, 4), "stop must be at least 5, not 4"),
        (lambda: Projection(2**30, 1024).matrix(), "8,192 GiB"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@every_method
def test_no_kernel_is_run_in_half_precision(method):
    transform, x, half = Projection(40, 4, method=method).transform, np.ones((2, 40), "f4"), np.dtype("f2")
    for call in (lambda: transform.apply_dense(x, half), lambda: transform.apply_sparse(sp.csr_array(x), half)):
        with pytest.raises(ValueError, match="compute in float32 or float64, not float16"):
            call()


def test_an_accumulator_refuses_pieces_that_do_not_fit():
    for shape in [(3, 10), (2, 11)]:
        with pytest.raises(ValueError, match="does not fit"):
            SMALL.transform.accumulator(2, np.dtype(np.float32)).add(np.ones(shape))
