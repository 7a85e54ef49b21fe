"""NetCDF input. The tracer is a closed form on a sphere or a plane, so its velocity is known."""

import netCDF4
import numpy as np
import pytest
import xarray

from torchassim import FourDVar, HornSchunck, InputError, assimilate, read
from torchassim.io.writers.netcdf import FlowWriter

METRES_A_DEGREE = 111_195.0
HOURS = np.array([0.0, 1, 2, 4])


def tracer(x, y):
    """Waves of 5 to 20 units, in all directions."""
    random = np.random.default_rng(0)
    k = random.uniform(0.3, 1.2, 40) * np.exp(2j * np.pi * random.random(40))
    return np.cos(x[..., None] * k.real + y[..., None] * k.imag + 7 * random.random(40)).sum(-1)


def ocean(west=10.0):
    """Water at 60°N that moves 0.1° east and 0.03° south an hour, on cells of 0.1° by 0.07°."""
    lon, lat = west + 0.1 * np.arange(48), 59 + 0.07 * np.arange(30)
    t, y, x = np.meshgrid(HOURS, lat, lon - west, indexing="ij")
    values = 15 + tracer((x - 0.1 * t) / 0.14, (y + 0.03 * t) / 0.07) / 10
    time = ("time", HOURS, {"units": "hours since 2001-02-28 22:00", "calendar": "noleap"})
    return xarray.Dataset(
        {"sst": (("time", "lat", "lon"), values)}, {"time": time, "lat": lat, "lon": lon}
    )


def flow_of(source, method=None, **options):
    return assimilate(read(source, **options), method or HornSchunck()).to_xarray()


@pytest.fixture(scope="module")
def reference():
    return flow_of(ocean())


def assert_same_flow(flow, reference, atol=1e-4):
    for name in "uv":
        np.testing.assert_allclose(flow[name], reference[name], atol=atol)


def test_velocities_are_eastward_and_northward_in_metres_a_second(reference):
    inner = reference.isel(lat=slice(4, -4), lon=slice(4, -4))
    east = 0.1 * METRES_A_DEGREE * np.cos(np.radians(inner.lat)) / 3600
    assert abs(inner.u / east - 1).max() < 0.04
    assert float((inner.u / east).mean()) == pytest.approx(1, abs=0.005)
    assert float(inner.v.mean()) == pytest.approx(-0.03 * METRES_A_DEGREE / 3600, rel=0.005)
    assert reference.u.dims == ("time", "lat", "lon")
    assert reference.u.units == "m s-1"
    assert str(reference.time.values[-1]) == "2001-03-01 02:00:00"
    np.testing.assert_array_equal(reference.lat, ocean().lat)


def test_the_order_of_dimensions_and_of_their_values_does_not_matter(tmp_path, reference):
    backwards = {dim: slice(None, None, -1) for dim in ("lat", "lon", "time")}
    ocean().isel(backwards).transpose("lon", "time", "lat").to_netcdf(tmp_path / "a.nc")
    flow = flow_of(tmp_path / "a.nc")
    assert flow.lat[0] > flow.lat[-1]
    assert_same_flow(flow.sortby(["lat", "lon"]), reference)
    np.testing.assert_allclose(
        flow.sortby(["lat", "lon"]).vorticity, reference.vorticity, atol=1e-8
    )


@pytest.mark.parametrize(("west", "sort"), [(178, False), (178, True), (-2, True)])
def test_longitudes_may_cross_the_date_line_or_the_meridian(reference, west, sort):
    data = ocean(west)
    data["lon"] = (data.lon + 180) % 360 - 180 if west > 0 else data.lon % 360
    flow = flow_of(data.sortby("lon") if sort else data)
    assert_same_flow(flow.sel(lon=data.lon), reference)


def test_files_are_ordered_by_their_times_whatever_their_names_and_units(tmp_path, reference):
    data = ocean()
    data.isel(time=[0, 2]).to_netcdf(tmp_path / "c.nc", format="NETCDF3_CLASSIC")
    data.isel(time=1).to_netcdf(tmp_path / "a.nc")
    last = ("time", [120], {"units": "minutes since 2001-03-01", "calendar": "noleap"})
    data.isel(time=[3]).assign_coords(time=last).to_netcdf(tmp_path / "b.nc")
    flow = flow_of(tmp_path)
    assert_same_flow(flow, reference)
    np.testing.assert_array_equal(flow.time, reference.time)


@pytest.mark.parametrize("calendar", ["noleap", "standard"])
def test_dates_that_xarray_has_decoded_are_times_too(reference, calendar):
    data = ocean()
    data.time.attrs["calendar"] = calendar
    data = xarray.decode_cf(data)
    flow = flow_of(data.sst)
    assert_same_flow(flow, reference)
    np.testing.assert_array_equal(flow.time, data.time)


def test_packed_fill_and_invalid_values_and_a_mask_variable(tmp_path, reference):
    data = ocean()
    data["sea"] = 3 * (data.lon + 0 * data.lat < 14.25).astype("i1")
    data.sst[1, 5:9, 5:9], data.sst[2, 20, 20] = np.nan, 40
    data.sst.attrs["valid_max"] = np.int16(20_000)
    packing = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 15.0, "_FillValue": -32768}
    data.to_netcdf(tmp_path / "a.nc", encoding={"sst": packing})
    flow = flow_of(tmp_path / "a.nc", mask="sea")
    expected = xarray.where(data.sea == 0, 2, ~(data.sst < 35)).transpose(*flow.flag.dims)
    np.testing.assert_array_equal(flow.flag, expected)
    np.testing.assert_array_equal(flow.u.isnull(), expected == 2)
    assert abs(flow.u - reference.u).mean() < 0.02


def plane(move, x, y):
    """A tracer on a grid of x + iy in km, which `move(z, hours)` carries."""
    start = np.array([move(x + 1j * y, -hour) for hour in HOURS[:3]])
    time = ("time", HOURS[:3], {"units": "h"})
    return xarray.DataArray(
        tracer(start.real / 2, start.imag / 2), {"time": time}, ("time", "y", "x")
    )


def test_the_physics_sees_true_distances_on_cells_that_are_not_square():
    x, y = np.linspace(-24, 24, 49), 26 * np.sinh(np.linspace(-0.9, 0.9, 27))
    data = plane(lambda z, hours: z * np.exp(0.04j * hours), x, y[:, None])
    data = data.assign_coords(x=("x", x, {"units": "km"}), y=("y", 1e3 * y, {"units": "m"}))
    flow = flow_of(data, FourDVar()).isel(x=slice(5, -5), y=slice(3, -3))
    rate = 0.04 / 3600
    assert np.hypot(flow.u + rate * flow.y, flow.v - rate * 1e3 * flow.x).mean() < 0.004
    assert float(flow.vorticity.mean()) == pytest.approx(2 * rate, rel=0.05)


def test_on_a_turned_grid_u_is_still_eastward():
    z = (1.5 * np.arange(40) + 2j * np.arange(32)[:, None]) * np.exp(0.6j)
    data = plane(lambda z, hours: z + 1.8 * hours, z.real, z.imag)
    degrees = z * 1e3 / METRES_A_DEGREE
    flow = flow_of(
        data.assign_coords(lon=(("y", "x"), degrees.real), lat=(("y", "x"), degrees.imag))
    )
    assert (float(flow.u.median()), float(flow.v.median())) == pytest.approx((0.5, 0), abs=0.005)


def test_the_result_is_stored_on_the_coordinates_of_the_input(tmp_path):
    frames = read(ocean().expand_dims(depth=[0, 10]), select={"depth": 1}, spacing=2)
    flow, writer = assimilate(frames, HornSchunck()), FlowWriter(tmp_path / "flow.nc")
    writer.append(flow)
    writer.finish()
    stored = xarray.load_dataset(tmp_path / "flow.nc")
    xarray.testing.assert_identical(stored, flow.to_xarray())
    np.testing.assert_array_equal(stored.lon, ocean().lon[::2])
    assert stored.depth == 10


def test_unknown_times_are_not_guessed(caplog, reference):
    data = ocean().drop_vars("time").isel(time=slice(3))
    u = flow_of(data).u
    assert (u.units, u.long_name) == ("m", "eastward velocity, in metres per frame")
    assert "time between frames (dt)" in caplog.text
    assert_same_flow(flow_of(data, dt=3600).isel(time=[0, 1]), reference.isel(time=[0, 1]), 0.01)


def test_a_record_with_no_time_is_left_out(caplog):
    data = ocean().assign_coords(time=ocean().time.copy(data=[0, np.nan, 2, 4]))
    assert read(data).times == [0, 1, 2]
    assert "their time is missing: record 1" in caplog.text


FAULTS = {
    "Add variable=NAME: sst, salt": (lambda data: data.assign(salt=data.sst), {}),
    "Did you mean sst": (lambda data: data, {"variable": "SST"}),
    "select.depth=INDEX, with 0 for 0, 1 for 10": (
        lambda data: data.expand_dims(depth=[0, 10]),
        {},
    ),
    "select.depth=10 is not valid": (
        lambda d: d.expand_dims(depth=[0, 10]),
        {"select": {"depth": 10}},
    ),
    "no such extra dimension": (lambda data: data, {"select": {"level": 0}}),
    "record 1 of a.nc and record 2 of a.nc have the same time": (
        lambda d: d.isel(time=[0, 1, 1]),
        {},
    ),
    "nor one of sst": (lambda data: data, {"mask": "land"}),
    "has times of its own": (lambda data: data, {"dt": 1}),
    "Leave pixel_size out": (lambda data: data, {"pixel_size": 1}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_with_the_choices(tmp_path, message):
    change, options = FAULTS[message]
    change(ocean()).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=message):
        read(tmp_path, **options)


def test_a_file_is_not_held_open_between_frames(tmp_path):
    ocean().to_netcdf(tmp_path / "a.nc")
    frames = read(tmp_path)
    first = frames.scene.images[0]
    (ocean() + 1).to_netcdf(tmp_path / "a.nc")  # HDF5 refuses to replace a file that is open.
    np.testing.assert_allclose(frames.scene.images[0], first + 1, rtol=1e-6)


@pytest.mark.parametrize("sizes", [(10**9, 16, 16), (2, 10**9, 16), (2, 10**5, 10**5)])
def test_a_vast_variable_is_refused_before_its_coordinates_are_read(tmp_path, sizes):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in zip(("time", "y", "x"), sizes, strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "f8", name, chunksizes=[2])
        file.createVariable("rain", "f4", ("time", "y", "x"), chunksizes=[1, 8, 8])
    with pytest.raises(InputError, match=r"a\.nc.* claims"):
        read(tmp_path)


def test_files_on_different_grids_are_refused(tmp_path):
    ocean().isel(time=[0, 1]).to_netcdf(tmp_path / "1.nc")
    ocean(west=11).isel(time=[2, 3]).to_netcdf(tmp_path / "2.nc")
    with pytest.raises(InputError, match=r"2\.nc is on another grid"):
        read(tmp_path)


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_a_cut_off_file_is_refused(tmp_path, form, unlimited):
    path = tmp_path / "a.nc"
    ocean().to_netcdf(path, format=form, unlimited_dims=unlimited, engine="netcdf4")
    assert len(read(path)) == 4
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(InputError, match=r"a\.nc cannot be read as NetCDF"):
        read(path)
