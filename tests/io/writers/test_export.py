"""Exports, as OpenCV and pivpy read them. On the screen, the frames move right by 1 and up by ½."""

import numpy as np
import pytest
import xarray
from jobs import store
from scenes import drifting

import torchassim
from torchassim.io.writers.export import chosen_formats, export, require_exportable
from torchassim.io.writers.flow_file import stored_records

FILM = drifting(1, -0.5, frames=2)
FLUID = np.ones((48, 64), bool)
FLUID[:8, :8] = False


def exported(name, folder, source=FILM, **options):
    frames = torchassim.read(source, **options)
    flow = store(frames, folder / "flow.nc")
    export(stored_records(folder / "flow.nc"), name, frames.scene, folder)
    return flow, sorted((folder / name).iterdir())


def on_a_map():
    """The first row is the southernmost, so the frames move east and south."""
    coordinates = {
        "time": ("time", [0, 10], {"units": "s"}),
        "y": ("y", 3.0 * np.arange(48), {"units": "m"}),
        "x": ("x", 2.0 * np.arange(64), {"units": "m"}),
    }
    return xarray.DataArray(FILM, coordinates, ("time", "y", "x"))


@pytest.fixture
def cv2():
    return pytest.importorskip("cv2", reason="no opencv-python-headless")


@pytest.fixture
def read_piv():
    with xarray.set_options(keep_attrs="default"):  # Which pivpy changes for the whole process.
        yield pytest.importorskip("pivpy.io", reason="no pivpy").read_piv


def test_opencv_reads_each_record_and_the_wall_is_unknown(cv2, tmp_path):
    flow, files = exported("flo", tmp_path, mask=FLUID)
    assert [file.name for file in files] == ["flow_000000.flo", "flow_000001.flo"]
    found = cv2.readOpticalFlow(str(files[1]))
    np.testing.assert_allclose(found[FLUID], flow.velocity[1].permute(1, 2, 0)[FLUID], rtol=1e-6)
    assert (found[~FLUID] > 1e9).all()


@pytest.mark.parametrize(
    "options",
    [{"pixel_size": [1e-3, 2e-3], "dt": 0.1, "y_axis": "up", "spacing": 2}, {"source": on_a_map()}],
)
def test_flo_is_in_pixels_per_frame_down_the_rows_whatever_the_units(cv2, tmp_path, options):
    found = cv2.readOpticalFlow(str(exported("flo", tmp_path, **options)[1][0]))
    assert np.median(found, (0, 1)) == pytest.approx([1, -0.5], abs=0.02)


@pytest.mark.parametrize("y_axis", ["down", "up"])
def test_pivpy_finds_y_up_from_the_bottom_of_the_whole_frame(read_piv, tmp_path, y_axis):
    options = {"mask": FLUID, "roi": [2, 4, 50, 30], "spacing": 2, "y_axis": y_axis}
    flow, files = exported("openpiv", tmp_path, **options)
    found = read_piv(files[0]).isel(t=0)
    assert found.x.values.tolist() == list(range(2, 52, 2))
    assert found.y.values.tolist() == list(range(47 - 4, 47 - 34, -2))
    np.testing.assert_allclose(found.u, flow.u[0].nan_to_num(), rtol=1e-6)
    assert float(found.v.median()) == pytest.approx(0.5, abs=0.02)
    np.testing.assert_array_equal(found.chc, ~FLUID[4:34:2, 2:52:2])


def test_pivpy_finds_a_map_from_its_north_west_corner_and_in_its_units(read_piv, tmp_path):
    flow, files = exported("openpiv", tmp_path, on_a_map())
    found = read_piv(files[0]).isel(t=0)
    assert (found.x.values[0], found.y.values[0], found.y.values[-1]) == (0, 141, 0)
    np.testing.assert_allclose(found.v, flow.v[0].flip(0), rtol=1e-6)
    assert (found.u.median(), found.v.median()) == pytest.approx((0.2, -0.15), rel=0.03)


def test_a_curvilinear_grid_is_refused_for_openpiv():
    y, x = 0.1 * np.indices((48, 64))
    coordinates = {"lon": (("j", "i"), x - y / 5), "lat": (("j", "i"), y + x / 5)}
    frames = torchassim.read(xarray.DataArray(FILM, coordinates, ("time", "j", "i")), dt=1)
    with pytest.raises(torchassim.InputError, match="curvilinear"):
        require_exportable(["flo", "openpiv"], frames.scene)


def test_export_takes_a_name_or_a_list_and_nothing_else():
    assert [chosen_formats(value) for value in (None, "flo", ["flo"] * 2)] == [[], ["flo"], ["flo"]]
    for value in (True, 1, [1], {"flo": 1}, "vtk"):
        with pytest.raises(torchassim.InputError, match=r"export=.*\[flo,openpiv\]"):
            chosen_formats(value)
