import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from daskjl.errors import InputError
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
    assert open_source(path).row_dimension == "time"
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
    dataset().assign_coords(lat=[3.5, 2.5, 1.5]).drop_vars("edges").to_netcdf(tmp_path / "tas_3.nc")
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
