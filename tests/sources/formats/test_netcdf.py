import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from daskjl.errors import InputError
from daskjl.operations.scan import open_reader
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads, numbers

CUBE = numbers((10, 3, 5))
TIMES = pd.date_range("2001-01-01", periods=10, freq="6h")
AXES = ("time", "lat", "lon")
same = np.testing.assert_array_equal


def dataset(values=CUBE, times=TIMES):
    bounds = {"time_bnds": (("time", "nv"), np.zeros((len(times), 2))), "edges": (("lat", "nv"), np.zeros((3, 2)))}
    coordinates = {"time": times, "lat": ("lat", [1.5, 2.5, 3.5], {"bounds": "edges"}), "lon": np.arange(5)}
    return xr.Dataset({"tas": (AXES, values), **bounds}, {**coordinates, "area": (AXES[1:], np.ones((3, 5)))})


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize(
    ("engine", "form"),
    [
        ("scipy", None),
        ("h5netcdf", None),
        *(("netcdf4", form) for form in ("NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA")),
    ],
)
def test_any_dimension_gives_the_rows(tmp_path, engine, form, unlimited):
    dataset().to_netcdf(path := tmp_path / "x.nc", engine=engine, format=form, unlimited_dims=unlimited)
    assert open_source(path).description.row_dimension == "time"
    for axis, name in enumerate(AXES):
        assert_reads(source := open_source(path, row_dimension=name), np.moveaxis(CUBE, axis, 0), axis)
        same(source.ids.read(0, source.rows), dataset()[name].values)
    with pytest.raises(InputError, match=r"no dimension 'day' to take the rows from\. Choose among time, lat, lon"):
        open_source(path, row_dimension="day")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_values_are_those_of_xarray_bit_for_bit(tmp_path, form):
    single, double = np.float32, np.float64
    rules = [
        {},
        {"scale_factor": single(0.1)},
        {"add_offset": single(0.1)},
        {"scale_factor": single(0.1), "add_offset": single(273.15)},
        {"scale_factor": double(0.1), "add_offset": double(273.15)},
        {"scale_factor": single(0.1), "add_offset": double(273.15)},
        {"missing_value": [3, 4]},
        {"_Unsigned": "true", "scale_factor": double(0.5)},
    ]
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w", format=form) as file:
        file.createDimension("time", None), file.createDimension("cell", 7)
        for number, (dtype, fill, attributes) in enumerate(
            (dtype, fill, rule) for dtype in ("i1", "i2", "i4", "f4", "f8") for fill in (None, -2) for rule in rules
        ):
            variable = file.createVariable(f"v{number}", dtype, ("time", "cell"), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attributes)
            variable[:] = np.arange(-10, 11).reshape(3, 7)
    with xr.open_dataset(path) as decoded:
        for name, variable in decoded.items():
            same(open_source(path / name).read(0, 3), variable.values, strict=True, err_msg=str(variable.encoding))


def test_a_lone_record_variable_is_not_padded(tmp_path):
    xr.Dataset({"x": (AXES, values := CUBE.astype("int8"))}).to_netcdf(
        tmp_path / "x.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"]
    )
    assert_reads(open_source(tmp_path / "x.nc"), values)


@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4"])
def test_stations_with_names(tmp_path, form):
    names = ["Oslo", "Tromsø", "Ås"]
    stations = xr.Dataset(
        {"rain": (("time", "station"), CUBE[:, :, 0])}, {"station": names, "code": ("station", [7, 8, 9])}
    )
    stations.to_netcdf(path := tmp_path / "x.nc", format=form)
    assert open_source(path, row_dimension="station").ids.read(0, 3).tolist() == names
    assert open_source(path, row_dimension="station", ids="code").ids.read(0, 3).tolist() == [7, 8, 9]


def test_groups_and_several_variables(tmp_path):
    dataset().assign(pr=(AXES, -CUBE)).to_netcdf(
        path := tmp_path / "x.nc", group="model", encoding={"pr": {"zlib": True}}
    )
    assert_reads(open_source(path / "model/pr"), -CUBE)
    with pytest.raises(InputError, match=r"several matrices: model/pr \(10, 3, 5\), model/tas \(10, 3, 5\)\. Name"):
        open_source(path)


@pytest.mark.parametrize(
    ("units", "calendar"),
    [
        ("days since 1850-1-1", "standard"),
        ("hours since 1900-01-01 00:00:00.0", "gregorian"),
        ("seconds since 1970-01-01T00:00:00+02:00", "proleptic_gregorian"),
        ("hours since 1-1-1 00:00:0.0", "standard"),
        ("days since 2000-01-01", "360_day"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_times_are_those_of_xarray(tmp_path, units, calendar):
    counts = np.arange(10) * 14.75 + 17_500_000 * ("1-1-1" in units)
    xr.Dataset({"x": (AXES, CUBE)}, {"time": ("time", counts, {"units": units, "calendar": calendar})}).to_netcdf(
        tmp_path / "x.nc"
    )
    ids = open_source(tmp_path / "x.nc").ids
    with xr.open_dataset(tmp_path / "x.nc") as decoded:
        times = decoded.time.values
    same(ids.read(0, 10), [time.isoformat() for time in times] if calendar == "360_day" else times)
    assert ids.dtype() == ids.read(0, 10).dtype


def test_files_along_time_each_with_its_own_packing_and_epoch(tmp_path):
    for number, rows in enumerate([slice(0, 3), slice(3, 4), slice(4, 10)]):
        packing = {"dtype": "int16", "scale_factor": 0.1 * (number + 1), "add_offset": 50.0, "_FillValue": -999}
        form = "NETCDF4" if number else "NETCDF3_64BIT"
        dataset().isel(time=rows).to_netcdf(tmp_path / f"tas_{number}.nc", format=form, encoding={"tas": packing})
    with xr.open_mfdataset(
        sorted(tmp_path.iterdir()), data_vars="minimal", compat="override", coords="minimal"
    ) as whole:
        for path in (tmp_path, tmp_path / "tas_*.nc/tas"):
            assert_reads(source := open_source(path), whole.tas.values)
            same(source.ids.read(2, 9), TIMES.values[2:9])
    dataset().assign_coords(lat=[1.5, 2.5, 4.5]).drop_vars("edges").to_netcdf(tmp_path / "tas_3.nc")
    with pytest.raises(InputError, match=r"tas_3\.nc/tas has other columns than .*tas_0\.nc/tas"):
        open_source(tmp_path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4"])
def test_public_packed_fields(data, tmp_path, form):
    xr.open_zarr(data / "xarray" / "ostia_packed_v3.zarr", consolidated=False).to_netcdf(
        path := tmp_path / "x.nc", format=form
    )
    with xr.open_dataset(path) as decoded:
        assert_reads(open_source(path / "analysed_sst"), decoded.analysed_sst.values)


FORMS = pytest.mark.parametrize("form", ["NETCDF3_64BIT_DATA", "NETCDF4"])


def with_gaps(variable):
    """As netCDF4 reads it, with NaN for what it masks."""
    return variable[:].astype(np.float64).filled(np.nan)


@pytest.mark.parametrize(
    "settings",
    [{}, {"fill_value": -9}, {"fill_value": False}, {"zlib": True, "chunksizes": (16, 600)}, {"datatype": "i2"}],
    ids=str,
)
@pytest.mark.parametrize("longest", ["time", "other"])
def test_an_unlimited_dimension_is_as_long_as_its_longest_variable(tmp_path, settings, longest):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w") as file:
        file.createDimension("time", None), file.createDimension("cell", 600)
        for name in ("time", "other"):
            file.createVariable(name, "i4", ("time",))[: 39 + (name == longest)] = np.arange(39 + (name == longest))
        file["time"].units = "days since 2000-01-01"
        file.createVariable("name", str, ("time",))[0] = "first"
        variable = file.createVariable("x", **{"datatype": "f4", **settings}, dimensions=("time", "cell"))
        variable[:39] = numbers((39, 600))
        expected = with_gaps(variable)
    assert np.isnan(expected).all(axis=1).tolist() == [False] * 39 + [True]
    if (gap := (source := open_source(path)).missing_integer) is not None:  # the scan takes it for NaN
        expected = np.nan_to_num(expected, nan=gap)
    assert_reads(source, expected)
    assert_reads(open_source(path, row_dimension="cell"), expected.T)
    dates = np.datetime64("2000-01-01", "us") + np.arange(40).astype("m8[D]")
    dates[39] = dates[39] if longest == "time" else "NaT"
    same(source.ids.read(0, 40), dates)
    assert open_source(path, ids="name").ids.read(0, 40).tolist() == ["first"] + [""] * 39


@FORMS
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [("f4", {}), ("f8", {"missing_value": 5.0}), ("i2", {"scale_factor": 0.5}), ("i4", {"missing_value": 5})],
)
def test_the_default_fill_is_missing(tmp_path, form, dtype, attributes):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w", format=form) as file:
        file.createDimension("row", 10), file.createDimension("cell", 7)
        (variable := file.createVariable("x", dtype, ("row", "cell"))).setncatts(attributes)
        variable[:4] = variable[6:] = numbers((4, 7))
        expected = with_gaps(variable)
    assert np.isnan(expected[4:6]).all()
    assert_reads(open_source(path), expected)


@FORMS
def test_the_default_fill_among_plain_integers_follows_the_policy(tmp_path, form):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w", format=form) as file:
        file.createDimension("row", 10), file.createDimension("cell", 7)
        file.createVariable("x", "i2", ("row", "cell"))[:9] = 1
        file.createVariable("bytes", "u1", ("row", "cell"))[:] = 255
        file.createVariable("own", "i2", ("row", "cell"), fill_value=0)[:] = -32767
    same(open_source(path / "x").read(0, 9), np.ones((9, 7), "i2"), strict=True)
    with netCDF4.Dataset(wide := tmp_path / "wide.nc", "w", format=form) as file:
        file.createDimension("row", 10), file.createDimension("cell", 7)
        file.createVariable("x", "i4", ("row", "cell"))[:] = 1
    for given, steps in ((path / "x", None), (path / "x", "total=7"), ([path / "x", wide / "x"], None)):
        with pytest.raises(InputError, match=r"holds NaN or infinity at row 9, column 0.*never written.*non_finite"):
            open_reader(given, None, "error", steps).read(range(10))
        tile = open_reader(given, None, "skip", steps).read(range(10))
        assert (tile.values.sum(axis=1).tolist(), tile.non_finite.tolist()) == ([7] * 9 + [0], [0] * 9 + [7])
    assert_reads(open_source(path / "bytes"), np.full((10, 7), 255))
    assert_reads(open_source(path / "own"), np.full((10, 7), -32767))


@pytest.mark.parametrize(
    ("units", "calendar", "second"),
    [
        ("days since 2000-01", "standard", "2000-01-03"),
        ("days since 2000", "standard", "2000-01-03"),
        ("Hrs Since 2000-01-01 06:00 GMT", "standard", "2000-01-01T08"),
        ("s since 2000-01-01 00:00:00 1:00", "standard", "1999-12-31T23:00:02"),
        ("weeks since 2000-1-1", "standard", "2000-01-15"),
        ("days since 1500-03", "standard", "1500-03-03"),
        ("months since 2000-01", "360_day", "2000-03-01T00:00:00"),
    ],
)
@pytest.mark.parametrize("fill", [{"_FillValue": -999}, {"missing_value": -999}, {}], ids=str)
def test_loosely_spelled_times_and_a_missing_one(tmp_path, units, calendar, second, fill):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", 3), file.createDimension("cell", 2)
        file.createVariable("x", "f4", ("time", "cell"))[:] = 1
        time = file.createVariable("time", "i4", ("time",), fill_value=fill.get("_FillValue"))
        time.setncatts({"units": units, "calendar": calendar, **({} if "_FillValue" in fill else fill)})
        time[:] = np.ma.masked_equal([0, 2, 7], 7)
    with netCDF4.Dataset(path) as file:
        for source in (open_source(path), open_source(file["x"])):
            expected = [second, ""] if calendar == "360_day" else np.array([second, "NaT"], "M8[us]")
            same(source.ids.read(1, 3), expected)


@FORMS
@pytest.mark.parametrize("dimensions", [("time", "depth"), ("depth", "time")])
def test_a_variable_that_is_called_like_a_dimension(tmp_path, form, dimensions):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w", format=form) as file:
        file.createDimension("time", 5), file.createDimension("depth", 5)
        file.createVariable("time", "i4", ("time",))[:] = np.arange(5) * 3
        file.createVariable("depth", "f4", dimensions)[:] = values = numbers((5, 5))
    for inside in ("", "depth"):
        assert_reads(open_source(path / inside), values)
        source = open_source(path / inside, row_dimension="time")
        assert_reads(source, values if dimensions[0] == "time" else values.T)
        assert source.ids.read(0, 5).tolist() == [0, 3, 6, 9, 12]
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("salt", "f4", ("time", "depth"))[:] = -values
    assert_reads(open_source(path), -values)


@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4"])
def test_a_missing_value_that_is_text_masks_nothing(tmp_path, form):
    dataset().to_netcdf(path := tmp_path / "x.nc", format=form)
    with netCDF4.Dataset(path, "a") as file:
        file["tas"].setncattr("missing_value", "N/A")
    assert_reads(open_source(path), CUBE)


@pytest.mark.parametrize("names", [["tas"], ["lon", "tas", "lat", "time"]])
@pytest.mark.parametrize("expand_refs", [False, True])
def test_a_variable_that_h5py_copied_is_still_unpacked(tmp_path, names, expand_refs):
    packing = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -999}
    dataset().to_netcdf(tmp_path / "x.nc", encoding={"tas": packing})
    with h5py.File(tmp_path / "x.nc") as original, h5py.File(tmp_path / "y.h5", "w") as copy:
        for name in names:
            original.copy(name, copy, expand_refs=expand_refs)
    assert_reads(source := open_source(tmp_path / "y.h5/tas"), CUBE)
    if "time" in names:
        same(source.ids.read(0, 10), TIMES.values)


@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("scalar", [True, False])
def test_files_of_one_map_and_one_time_are_a_row_each(tmp_path, form, scalar):
    for row in range(10):
        whole = dataset()[["tas"]].drop_vars("area")
        one = whole.isel(time=row) if scalar else whole.isel(time=row, drop=True).assign_coords(time=TIMES[[row]])
        one.to_netcdf(tmp_path / f"map-{row}.nc", format=form)
    assert_reads(source := open_source(tmp_path), CUBE)
    same(source.ids.read(0, 10), TIMES.values)
    assert (source.description.row_dimension, list(source.description.schema.coords), source.description.caution) == (
        "time",
        ["lat", "lon"],
        "",
    )
    assert_reads(open_source(tmp_path / "map-3.nc"), CUBE[3])
    assert_reads(open_source(tmp_path / "map-3.nc", row_dimension="time"), CUBE[3:4])
    assert_reads(open_source(tmp_path, row_dimension="lat"), CUBE.reshape(30, 5))
    assert_reads(as_recorded := open_source(tmp_path, recorded_rows="lat"), CUBE.reshape(30, 5))
    assert "keeps its rows" in as_recorded.description.caution


@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4"])
def test_files_are_joined_by_their_grids_and_units(tmp_path, form):
    whole = dataset()[["tas"]].drop_vars("area").assign_coords(lat=np.float32([10.1, 20.1, 30.1]))
    whole.tas.attrs = {"units": "K", "daskjl_note": "kept", "levels": [1, 2]}
    whole[{"time": slice(4)}].to_netcdf(tmp_path / "0.nc", format=form)
    attributes = open_source(tmp_path / "0.nc").description.attributes
    assert (attributes["daskjl_note"], attributes["levels"]) == ("kept", [1, 2])
    later = whole[{"time": slice(4, None)}]
    for alike in (
        later.assign_coords(lat=np.nextafter(later.lat.values, np.float32(99))),
        later.isel(lat=slice(None, None, -1)),
        later.transpose("time", "lon", "lat"),
        later.assign(tas=later.tas.assign_attrs(units="kelvin")),
    ):
        alike.to_netcdf(tmp_path / "1.nc", format=form)
        assert_reads(open_source(tmp_path), CUBE)
    later.assign(tas=later.tas.assign_attrs(units="degC")).to_netcdf(tmp_path / "1.nc", format=form)
    with pytest.raises(InputError, match=r"1\.nc/tas has other columns .* in degC, where .* has K"):
        open_source(tmp_path)
    with netCDF4.Dataset(tmp_path / "1.nc") as file:
        schema = open_source(file["tas"]).description.schema
    assert (schema.units, schema.coords["lon"].tolist()) == ("degC", [0, 1, 2, 3, 4])
