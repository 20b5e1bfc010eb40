"""Columns are matched by name, or refused, whichever way they come."""

import pickle
import warnings

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xarray as xr
import zarr

from daskjl.errors import DaskJLWarning, InputError
from daskjl.operations.scan import open_rows
from daskjl.sources.ids import HeldIds
from daskjl.sources.opening import open_source
from daskjl.sources.schema import Axis, Schema, column_order
from daskjl.sources.views import matched
from tests.sources.helpers import assert_reads

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(0.7, (12, 30)).astype(np.float32)
GENES = [f"gene{number}" for number in range(30)]
SHUFFLE = RNG.permutation(30)


def cells(sparse=True, genes=GENES):
    matrix = scipy.sparse.csr_matrix(COUNTS) if sparse else COUNTS.copy()
    return anndata.AnnData(matrix, pd.DataFrame(index=[f"cell{n}" for n in range(12)]), pd.DataFrame(index=genes))


def maps(units="K"):
    coords = {"time": pd.date_range("2001-01-01", periods=12), "lat": np.linspace(-60.1, 60.1, 5), "lon": np.arange(6)}
    return xr.DataArray(COUNTS.reshape(12, 5, 6), coords, name="tas", attrs={"units": units})


def save(value, path):
    path.parent.mkdir(exist_ok=True)
    with warnings.catch_warnings(action="ignore"):
        if isinstance(value, anndata.AnnData):
            (value.copy().write_zarr if path.suffix == ".zarr" else value.copy().write_h5ad)(path)
        else:
            getattr(value, {".zarr": "to_zarr", ".nc": "to_netcdf", ".parquet": "to_parquet"}[path.suffix])(path)
    return path


def grid(values, units=None):
    return Schema((Axis(len(values), "lat", HeldIds("lat", values)),), units)


def order(found, wanted):
    return column_order(found, wanted, "it", "the target")


@pytest.mark.parametrize(
    ("first", "second", "suffix"),
    [
        (cells(), cells()[:, SHUFFLE], ".zarr"),
        (cells(sparse=False), cells(sparse=False)[:, SHUFFLE], ".zarr"),
        (maps(), maps("kelvin").isel(lat=slice(None, None, -1)), ".zarr"),
        (maps(), maps().transpose("time", "lon", "lat"), ".zarr"),
        (cells(sparse=False).to_df(), cells(sparse=False).to_df().iloc[:, SHUFFLE], ".parquet"),
    ],
)
def test_the_same_columns_in_another_order_are_read_in_the_right_one(tmp_path, first, second, suffix):
    paths = [save(value, tmp_path / "parts" / f"{name}{suffix}") for name, value in (("b", first), ("a", second))]
    recorded = Schema.from_text(open_source(paths[0]).description.schema.to_text(), "the target")
    for given, copies in ((paths[1], 1), (second, 1), (paths, 2), (tmp_path / "parts" / f"*{suffix}", 2)):
        source = matched(open_source(given), recorded, "the target")
        assert_reads(source, np.tile(COUNTS, (copies, 1)))
        assert source.description.schema is recorded


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (cells(), cells(genes=[*GENES[:7], "other", *GENES[8:]]), "its column 7 is 'other', where .* has 'gene7'"),
        (maps(), maps("degC"), "its values are in degC, where .* has K"),
        (
            maps(),
            maps().assign_coords(lat=[-60.1, -30.05, 1, 30.05, 60.1]),
            "its column 12 is lat 1.0, where .* lat 0.0",
        ),
    ],
)
def test_other_columns_are_refused_with_the_first_that_differs(tmp_path, first, second, message):
    paths = [save(first, tmp_path / "a.zarr"), save(second, tmp_path / "b.zarr")]
    with pytest.raises(InputError, match=message):
        open_source(paths)
    with pytest.raises(InputError, match=f"{message}.*(from_store|attrs)"):
        matched(open_source(second), open_source(paths[0]).description.schema, "the target")


def test_a_first_file_without_labels_does_not_excuse_the_later_ones(tmp_path):
    values = cells(genes=list(map(str, range(30)))), cells(), cells(genes=[f"{gene}b" for gene in GENES])
    paths = [save(value, tmp_path / f"{number}.zarr") for number, value in enumerate(values)]
    assert list(open_source(paths[:2]).description.schema.names) == GENES
    with pytest.raises(InputError, match="its column 0 is 'gene0b'"):
        open_source(paths)


def test_coordinates_may_differ_by_a_float32_step_but_not_by_a_cell():
    latitudes = np.linspace(-89.9, 89.9, 1799)
    single = latitudes.astype(np.float32)
    for same in (single, np.nextafter(single, np.float32(100)), latitudes.round(6)):
        assert order(grid(same), grid(latitudes)) is None
        assert np.array_equal(order(grid(same[::-1]), grid(single)), np.arange(1799)[::-1])
    # float32 cannot tell these seconds apart, nor these tiny values from 0 beside the largest.
    for values, other in ((1.7e9 + np.arange(9.0), 1.7e9 + np.arange(1.0, 10)), ([1e-9, 1e-8, 1e3], [2e-8, 1e-7, 1e3])):
        with pytest.raises(InputError, match="its column 0"):
            order(grid(other), grid(values))


@pytest.mark.parametrize(
    "spellings",
    [("K", "kelvin", "degK"), ("degC", "degrees Celsius", "°C"), ("kg m-2 s-1", "kg/m^2/s", "kg m**-2 s**-1")],
)
def test_units_are_compared_by_meaning(spellings):
    for units in spellings:
        assert order(grid([1], units), grid([1], spellings[0])) is None
        with pytest.raises(InputError, match="its values are in"):
            order(grid([1], units), grid([1], "kg m2 s-1"))


def test_names_that_come_twice_match_only_in_their_own_order():
    names = Schema.named(["a", "b", "a"])
    assert order(Schema.named(["a", "b", "a"]), names) is None
    with pytest.raises(InputError, match="its column 1 is 'a'"):
        order(Schema.named(["a", "a", "b"]), names)


def test_labels_are_stored_compactly_and_never_sent_to_tasks():
    names = np.array([f"feature_{number}" for number in range(100_000)], object)
    text = Schema.named(names).to_text()
    assert len(text) < 4 * len(names)
    assert np.array_equal(Schema.from_text(text, "t").names, names)
    for values in (np.linspace(0, 1, 7, dtype=">f4"), np.arange(7).astype("M8[D]")):
        assert np.array_equal(Schema.from_text(grid(values).to_text(), "t").coords["lat"], values)
    with pytest.raises(InputError, match="labels of t are damaged"):
        Schema.from_text(text.replace("100000", "99999"), "t")
    assert b"gene7" not in pickle.dumps(open_source(cells()).part(0, 3))


def test_maps_with_a_scalar_time_are_a_row_each(tmp_path):
    for day in range(12):
        save(maps().isel(time=day), tmp_path / "days" / f"{day}.zarr")
    for given in (tmp_path / "days" / "*.zarr", [maps().isel(time=day) for day in range(12)]):
        assert_reads(source := open_rows(given), COUNTS)
        assert np.array_equal(source.ids.read(0, 12), maps().time)
        assert order(source.description.schema, open_source(maps()).description.schema) is None
    assert open_source(tmp_path / "days" / "*.zarr", row_dimension="lat").rows == 60
    for alone in (tmp_path / "days" / "3.zarr", maps().isel(time=3)):
        assert open_source(alone).rows == 5
        assert_reads(open_source(alone, row_dimension="time"), COUNTS[3:4])


def test_a_list_of_anndata_objects_is_joined_by_gene(tmp_path):
    backed = anndata.read_h5ad(save(cells(), tmp_path / "a.h5ad"), backed="r")
    for items in ([cells(), cells(sparse=False)[:, SHUFFLE]], [backed, backed]):
        assert_reads(source := open_source(items), np.tile(COUNTS, (2, 1)))
        assert list(source.ids.read(11, 13)) == ["cell11", "cell0"]
    with pytest.raises(InputError, match="Item 1 of the list has other columns than item 0"):
        open_source([cells(), cells()[:, 1:]])


def test_a_list_of_matrices_is_a_row_each_with_a_warning():
    with pytest.warns(DaskJLWarning, match="list of 2 matrices, and each is taken as one row of 360 columns"):
        assert open_rows([COUNTS, COUNTS]).rows == 2
    assert not open_source(list(COUNTS)).description.caution


def test_a_data_frame_in_obsm_is_its_numeric_columns(tmp_path):
    data = cells(sparse=False)
    data.obsm["scores"] = data.to_df().assign(kind=pd.Categorical(["a", "b"] * 6))
    source = open_source(save(data, tmp_path / "a.zarr") / "obsm" / "scores")
    assert_reads(source, COUNTS)
    assert (list(source.description.schema.names), source.ids.read(0, 1)[0]) == (GENES, "cell0")


def test_categories_of_an_early_anndata_store_are_their_names(tmp_path):
    group = zarr.open_group(tmp_path / "old.zarr", mode="w", zarr_format=2)
    group["X"] = COUNTS[:3]
    group["obs"] = np.array([("a", 1), ("b", 0), ("c", -1)], [("index", "U1"), ("kind", "i1")])
    group["var"] = np.array([(gene,) for gene in GENES], [("index", "U6")])
    group["uns/kind_categories"] = np.array(["B", "T"])
    source = open_source(tmp_path / "old.zarr", ids="kind")
    assert (list(source.ids.read(0, 3)), list(source.description.schema.names)) == (["T", "B", ""], GENES)


@pytest.mark.parametrize("write", [lambda row: str(row.tolist()), str, lambda row: ",".join(map(str, row))])
def test_vectors_that_became_text_are_refused(tmp_path, write):
    rows = RNG.standard_normal((4, 2000))
    frame = pd.DataFrame({"a": range(4), "b": 1.0, "c": 2, "title": "1 or 2", "vector": list(map(write, rows))})
    for given in (frame, save(frame, tmp_path / "a.parquet")):
        with pytest.raises(InputError, match=r"column vector .* holds its vectors as text"):
            open_source(given)
    assert open_source(save(frame.assign(vector="[1, 2]"), tmp_path / "b.parquet")).columns == 3


def test_one_numeric_column_of_pandas_is_a_matrix(tmp_path):
    assert_reads(open_source(save(pd.DataFrame({"x": COUNTS[:, 0]}), tmp_path / "a.parquet")), COUNTS[:, :1])


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)])
def test_a_tensor_is_read_in_its_logical_order(tmp_path, axes):
    stored = COUNTS.reshape(12, 2, 3, 5)
    kind = pa.fixed_shape_tensor(pa.float32(), [2, 3, 5], permutation=[axis - 1 for axis in axes[1:]])
    table = pa.table({"t": pa.ExtensionArray.from_storage(kind, pa.FixedSizeListArray.from_arrays(COUNTS.ravel(), 30))})
    pq.write_table(table, tmp_path / "a.parquet")
    for given in (table, tmp_path / "a.parquet", [tmp_path / "a.parquet"]):
        assert_reads(open_source(given), stored.transpose(axes).reshape(12, 30))


@pytest.mark.parametrize(("fine", "expected"), [("2001-01-01", "M8[ms]"), ("2001-01-01T00:00:00.000000001", "O")])
def test_times_of_mixed_units_keep_their_dates(tmp_path, fine, expected):
    times = np.array([fine], "M8[ns]"), np.array(["3000-01-01"], "M8[ms]")
    for number, time in enumerate(times):
        pq.write_table(pa.table({"v": [[1.0, 2.0]], "t": time}), tmp_path / f"{number}.parquet")
    names = open_source(tmp_path, ids="t").ids.read(0, 2)
    assert names.dtype == expected
    assert [str(name)[: len(fine)] for name in names] == [fine, "3000-01-01"]
