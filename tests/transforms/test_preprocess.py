"""The steps against NumPy in extended precision, and `apply` with steps or in half precision."""

import json
import pickle

import dask.array as da
import numpy as np
import pytest
from scipy.sparse import csr_array

from daskjl import InputError, Projection
from daskjl.transforms.preprocess import Preprocessor, parse_steps
from tests.transforms import reference
from tests.transforms.helpers import assert_close, assert_same_bits, normal_rows

COUNTS = np.random.default_rng(0).poisson(np.linspace(0, 3, 40)[:, None] ** 2, (40, 333))
CHAINS = ["unit", "total=1e4", "log1p", "total=1e4,log1p,unit"]


def stepped(steps, x, dtype="f4"):
    return Preprocessor(parse_steps(steps), np.dtype(dtype), "x").apply(x, range(x.shape[0]))


@pytest.mark.parametrize("steps", CHAINS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_steps_agree_with_numpy_however_the_values_are_stored(steps, dtype):
    found = stepped(steps, COUNTS.astype(dtype), dtype)
    np.testing.assert_allclose(found, reference.preprocessed(COUNTS, steps), rtol=4 * np.finfo(dtype).eps)
    assert not found[0].any()
    for stored in (COUNTS.astype("u1"), COUNTS.astype("f2"), np.asfortranarray(COUNTS.astype(">i8"))):
        assert_same_bits(stepped(steps, stored, dtype), found)
    sparse = stepped(steps, csr_array(COUNTS), dtype)
    assert sparse.nnz == np.count_nonzero(COUNTS)
    assert_same_bits(sparse.toarray(), found)


def test_log1p_over_its_whole_domain():
    x = np.concatenate([np.logspace(-320, 308, 5001), -np.logspace(-320, -1e-15, 5001), np.linspace(-0.99, 3, 5001)])
    np.testing.assert_allclose(stepped("log1p", x[None], "f8")[0], np.log1p(x.astype(np.longdouble)), rtol=5e-16)


@pytest.mark.parametrize("steps", ["unit", "total=3"])
def test_multiples_of_a_row_become_equal_and_no_size_overflows(steps):
    multiples = stepped(steps, COUNTS[9] * np.arange(1, 200)[:, None])
    assert (multiples == multiples[0]).all()
    for dtype, powers in [("f4", [-145, -70, 0, 70, 124]), ("f8", [-1070, -600, -520, 0, 520, 1020])]:
        found = stepped(steps, np.ldexp(COUNTS[9].astype(dtype), np.array(powers)[:, None]), dtype)
        np.testing.assert_allclose(found, reference.preprocessed(COUNTS[[9] * len(powers)], steps), rtol=2e-7)


@pytest.mark.parametrize("kind", [np.asarray, csr_array])
def test_nan_and_infinity_stay_in_place_and_count_as_zero(kind):
    x, where = COUNTS.astype("f4"), ([3, 3, 20], [0, 330, 17])
    x[where] = 0
    expected = stepped(CHAINS[-1], x)
    x[where] = expected[where] = np.nan, np.inf, -np.inf
    np.testing.assert_array_equal(csr_array(stepped(CHAINS[-1], kind(x))).toarray(), expected)


@pytest.mark.parametrize("kind", [np.asarray, csr_array, lambda x: da.from_array(x, (7, 100))])
def test_apply_takes_raw_rows_and_names_a_value_outside_the_domain(kind, monkeypatch):
    monkeypatch.setattr("daskjl.projection.rules._STRIP_BYTES", 1)
    projection, x = Projection(333, 20, preprocess=CHAINS[-1]), COUNTS.astype("f4")
    found = np.asarray(projection.apply(kind(x)))
    assert_close(found, reference.preprocessed(x, CHAINS[-1]).astype(float) @ projection.matrix())
    assert_same_bits(found[33], projection.apply(x[33]))
    x[33, 201], x[2, 2] = -0.5, np.nan
    with pytest.raises(InputError, match=r"-0\.5 at row 33, column 201, but the step total=10000 takes no negative"):
        np.asarray(projection.apply(kind(x)))
    x[34, 5] = -1
    with pytest.raises(InputError, match="-1 at row 34, column 5, but the step log1p takes values above -1"):
        np.asarray(Projection(333, 20, preprocess="log1p").apply(kind(x)))


def test_steps_are_part_of_the_value():
    projection = Projection(333, 20, preprocess=" total = 1e4, log1p")
    assert projection.to_dict()["preprocess"] == ["total=10000", "log1p"]
    copies = [
        Projection(333, 20, preprocess=["total=10000.0", "log1p"]),
        Projection.from_dict(json.loads(json.dumps(projection.to_dict()))),
        pickle.loads(pickle.dumps(projection)),
        eval(repr(projection)),
        projection.with_seed(1).with_seed(0),
    ]
    assert {projection, *copies} == {projection}
    assert projection != Projection(333, 20) == Projection(333, 20, preprocess=[])
    x = da.from_array(COUNTS)
    assert len({Projection(333, 20, preprocess=steps).apply(x).name for steps in [None, *CHAINS]}) == 5


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ("log", "Did you mean 'log1p'"),
        ("unit=2", "Unknown preprocessing step 'unit=2'"),
        ("total=10,000", "Unknown preprocessing step '000'"),
        *[(step, "needs the sum") for step in ("total", "total=0", "total=-1", "total=nan", "total=inf", "total=x")],
        *[(steps, "must be a list of steps") for steps in (True, {"unit"}, [1])],
    ],
)
def test_bad_steps(steps, message):
    with pytest.raises(InputError, match=message):
        Projection(3, 2, preprocess=steps)


@pytest.mark.parametrize("kind", [np.asarray, csr_array, lambda x: da.from_array(x, (7, 100))])
@pytest.mark.filterwarnings("ignore:Row . of the input is so small")
def test_float16_is_float32_rounded_once_and_never_overflows_silently(kind):
    projection, x = Projection(333, 21), normal_rows(20, 333) * np.logspace(-8, 3, 20, dtype="f4")[:, None]
    assert_same_bits(np.asarray(projection.apply(kind(x), "float16")), projection.apply(x).astype(np.float16))
    x[3, 0] = np.nan
    assert np.isnan(np.asarray(projection.apply(kind(x), "float16"))).any(axis=1).nonzero()[0].tolist() == [3]
    for size in (1e6, 3e38):
        x[17] = size
        with pytest.raises(InputError, match="Row 17 of the input is so large that its projection overflows float16"):
            np.asarray(projection.apply(kind(x), "float16"))
