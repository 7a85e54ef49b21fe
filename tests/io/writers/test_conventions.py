"""flow.nc for each kind of axes, as a CF checker, xarray, VTK and `torchassim.open` find it."""

import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import torch
import xarray
from jobs import run_into, store
from scenes import drifting, three_vortices

import torchassim

FILM = drifting(1, -0.5, frames=3, shape=(24, 32))
ROWS, COLUMNS = np.arange(24), np.arange(32)
DATED = ("time", [0, 6, 12], {"units": "hours since 2001-02-28", "calendar": "noleap"})


def sea():
    """With the faults of real files: misspelt units, none, and a depth in 64 bits."""
    lon = ("lon", 10 + 0.1 * COLUMNS, {"units": "degrees East"})
    coordinates = {"time": DATED, "depth": [5], "lat": 40 + 0.1 * ROWS, "lon": lon}
    return xarray.Dataset({"sst": (("time", "depth", "lat", "lon"), FILM[:, None])}, coordinates)


def plane():
    coordinates = {
        "time": ("time", [0, 5, 10], {"units": "mins"}),
        "y": ("y", -ROWS, {"units": "km", "axis": "Y"}),
        "x": ("x", COLUMNS, {"units": "km", "axis": "X"}),
    }
    projection = {"grid_mapping_name": "orthographic", "false_easting": 0.0, "false_northing": 0.0}
    projection |= {f"{name}_of_projection_origin": 60.0 for name in ("longitude", "latitude")}
    rain = (("time", "y", "x"), FILM, {"grid_mapping": "crs"})
    return xarray.Dataset({"rain": rain, "crs": ((), 0, projection)}, coordinates)


def radar():
    """Its grid is turned from east, and it has only a PROJ string."""
    data = plane().drop_vars("crs").assign_coords(y=lambda data: data.y - 4000)
    data.y.attrs["units"] = "km"
    return data.assign_attrs(proj4="+proj=stere +lat_0=90 +lat_ts=60 +lon_0=0 +ellps=WGS84")


def swath():
    y, x = np.meshgrid(0.1 * ROWS, 0.1 * COLUMNS, indexing="ij")
    coordinates = {"time": DATED, "lon": (("j", "i"), x - y / 5), "lat": (("j", "i"), y + x / 5)}
    return xarray.Dataset({"sst": (("time", "j", "i"), FILM)}, coordinates)


INPUTS = {
    "pixels": lambda: torchassim.read(FILM, mask=np.tile(COLUMNS < 28, (24, 1))),
    "metres": lambda: torchassim.read(FILM, pixel_size=1e-3, dt=0.25, y_axis="up"),
    "metres_per_frame": lambda: torchassim.read(FILM, pixel_size=1e-3, spacing=2),
    "pixels_per_second": lambda: torchassim.read(FILM, dt=0.25),
    "sea": lambda: torchassim.read(sea()),
    "plane": lambda: torchassim.read(plane()),
    "radar": lambda: torchassim.read(radar()),
    "swath": lambda: torchassim.read(swath()),
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The path and the flow of each input."""
    paths = {name: tmp_path_factory.mktemp(name) / "flow.nc" for name in INPUTS}
    method = torchassim.StochasticLucasKanade(iterations=1)
    return {name: (path, store(INPUTS[name](), path, method)) for name, path in paths.items()}


@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
def test_a_cf_checker_finds_nothing_to_correct(stored):
    checker = pytest.importorskip("compliance_checker.suite", reason="no compliance-checker")
    suite = checker.CheckSuite()
    suite.load_all_available_checkers()
    for name, (path, _) in stored.items():
        with netCDF4.Dataset(path) as file:
            # A file that named a table of standard names would have the checker fetch it.
            assert "standard_name_vocabulary" not in file.ncattrs()
            results, crashes = suite.run_all(file, ["cf:1.8"])["cf:1.8"]
        assert len(results) > 10
        faults = [result.msgs for result in results if result.value[0] < result.value[1]]
        assert (name, faults, crashes) == (name, [], {})


def test_vtk_finds_the_times_the_values_and_the_plane(stored):
    reading = pytest.importorskip("vtkmodules.vtkIONetCDF", reason="no vtk")
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

    for name, (path, flow) in stored.items():
        reader = reading.vtkNetCDFCFReader()
        reader.SetFileName(str(path))
        reader.UpdateInformation()
        times = reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS())
        assert list(times) == flow.time.tolist()
        reader.UpdateTimeStep(times[1])
        grid, on_globe = reader.GetOutput(), name in ("sea", "swath")
        arrays = grid.GetPointData() if grid.GetPointData().HasArray("u") else grid.GetCellData()
        for variable in ("u", "v_std", "flag"):
            found = vtk_to_numpy(arrays.GetArray(variable))
            np.testing.assert_array_equal(found, getattr(flow, variable)[1].flatten())
        if not on_globe:
            x, y = (flow.to_xarray()[axis].values for axis in "xy")
            assert grid.GetPoint(0) == pytest.approx((x[0], y[0], 0))
            last = grid.GetPoint(grid.GetNumberOfPoints() - 1)
            assert last == pytest.approx((x[-1], y[-1], 0))


def test_xarray_makes_dates_only_of_times_that_have_them(stored):
    times = {name: xarray.load_dataset(path).time.values for name, (path, _) in stored.items()}
    assert [times[name].tolist() for name in ("pixels", "metres", "plane")] == [
        [0, 1, 2],
        [0, 0.25, 0.5],
        [0, 5, 10],
    ]
    assert str(times["sea"][-1]) == "2001-02-28 12:00:00"


def test_frames_that_stand_as_seconds_are_read_back_as_frames(stored):
    units = [torchassim.read(stored[n][0], variable="v").source.units for n in ("pixels", "metres")]
    assert [each.time_axis.seconds for each in units] == [None, 0.25]


def test_open_returns_the_flow_that_was_stored(stored):
    for path, flow in stored.values():
        opened = torchassim.open(path.parent)
        for name in ("time", "velocity", "vorticity", "divergence", "velocity_std", "flag"):
            found, expected = getattr(opened, name), getattr(flow, name)
            torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
        xarray.testing.assert_identical(opened.to_xarray(), xarray.load_dataset(path))


def test_open_returns_the_settings_and_the_vortices(tmp_path):
    np.save(tmp_path / "frames.npy", three_vortices(2, noise=3).images)
    metrics = run_into(tmp_path, f"input={tmp_path}/frames.npy", method="vortex_fit")
    flow = torchassim.open(str(tmp_path / "flow.nc"))
    assert list(flow.settings) == metrics["settings"] != []
    assert flow.vortices["circulation"][:3].tolist() == pytest.approx([260, 220, -170], rel=0.1)
    assert len(flow.sources["id"]) == 0


def test_a_file_of_the_first_release_opens():
    """It is from spots that move by (1, -0.5) pixels of 2 mm, beside a wall."""
    path = Path(__file__).with_name("format_1.nc")
    flow = torchassim.open(path)
    assert (flow.time.tolist(), flow.velocity_std.shape) == ([0, 1], (2, 2, 6, 8))
    assert flow.velocity.nanmean((0, 2, 3)).tolist() == pytest.approx([2e-3, -1e-3], rel=0.05)
    assert flow.u.isnan().equal(flow.flag == 2)
    assert "noise" in flow.settings[0]
    xarray.testing.assert_equal(flow.to_xarray(), xarray.load_dataset(path))


def test_open_names_what_is_wrong_with_a_file(stored, tmp_path):
    def refused(path, message):
        with pytest.raises(torchassim.InputError, match=message):
            torchassim.open(path)

    path = tmp_path / "flow.nc"
    refused(tmp_path, "flow.nc does not exist. Give a result folder")
    (tmp_path / "flow.nc.partial").touch()
    refused(tmp_path, "has not finished")
    plane().to_netcdf(path)
    refused(path, "no result of torchassim")
    shutil.copy(stored["pixels"][0], path)
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = 2
    refused(path, "has format 2.*Update")
    path.write_bytes(path.read_bytes()[:2000])
    refused(path, "flow.nc")
    refused(None, "a result folder")


def test_a_star_import_leaves_the_built_in_open():
    names = {}
    exec("from torchassim import *", names)
    assert "read" in names
    assert "open" not in names
