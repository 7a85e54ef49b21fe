"""ODIM and KNMI files, laid out as OPERA's and KNMI's own composites are."""

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Proj

from torchassim import InputError, read

SHAPE = (20, 24)
STORED = np.random.default_rng(0).integers(1, 200, SHAPE)
STORED[:4], STORED[4:8] = 255, 0
OPERA = "+proj=laea +lat_0=55 +lon_0=10 +x_0=1950000 +y_0=-2100000 +units=m +ellps=WGS84"
MERCATOR_AT_60 = (0, 48e3, 8.37e6, 8.41e6)
KNMI = "+proj=stere +lat_0=90 +lon_0=0.0 +lat_ts=60.0 +a=6378.137 +b=6356.752 +x_0=0 +y_0=0"


def describe(file, group, **attributes):
    for key, value in attributes.items():
        file.require_group(group).attrs[key] = np.bytes_(value) if isinstance(value, str) else value


def odim(path, minute=0, layers=({},), kind="COMP", projdef=OPERA, edges=None, scale=2000.0):
    left, right, bottom, top = edges or (1e6, 1e6 + 48e3, -2e6 - 40e3, -2e6)
    with h5py.File(path, "w") as file:
        describe(file, "what", object=kind, date="20180824", time=f"18{minute:02}00")
        describe(file, "where", projdef=projdef, xscale=scale, yscale=scale)
        for corner, place in {"LL": (left, bottom), "UR": (right, top)}.items():
            lon, lat = place if "longlat" in projdef else Proj(projdef)(*place, inverse=True)
            describe(file, "where", **{f"{corner}_lon": lon, f"{corner}_lat": lat})
        for number, layer in enumerate(layers, 1):
            what = {"gain": 0.5, "offset": -32.0, "nodata": 255.0, "undetect": 0.0} | layer
            file[f"dataset{number}/data1/data"] = what.pop("data", STORED.astype("u1"))
            describe(file, f"dataset{number}/what", quantity="DBZH", gain=7.0)
            describe(file, f"dataset{number}/data1/what", **what)
    return path


def knmi(path, minutes=(0,), quantity="PRECIP_[MM]", formula="GEO=0.01*PV+0.0", missing=255):
    with h5py.File(path, "w") as file:
        dates = [f"26-AUG-2010;04:{minute:02}:00.000" for minute in minutes]
        describe(file, "overview", product_datetime_end=np.array(dates[:1], "S25"))
        sizes = {"geo_pixel_size_x": [1.0], "geo_pixel_size_y": [-1.0], "geo_dim_pixel": "KM,KM"}
        describe(file, "geographic", geo_column_offset=[0.0], geo_row_offset=[3650.0], **sizes)
        describe(file, "geographic/map_projection", projection_proj4_params=KNMI)
        for number, date in enumerate(dates, 1):
            file[f"image{number}/image_data"] = STORED.astype("u2")
            describe(file, f"image{number}", image_geo_parameter=quantity)
            describe(file, f"image{number}", image_datetime_valid=date)
            marks = {"calibration_missing_data": [missing], "calibration_out_of_image": [255]}
            describe(file, f"image{number}/calibration", calibration_formulas=formula, **marks)
    return path


def two_odim(folder, **options):
    """Their names are in the wrong order."""
    odim(folder / "r1.hdf", 15, **options)
    odim(folder / "r2.hdf", 0, **options)
    return folder


def expected(gain, offset, dry):
    return np.select([STORED == 255, STORED == 0], [np.nan, dry], STORED * gain + offset)


def test_odim_gives_its_times_its_cells_and_its_values(tmp_path):
    scene = read(two_odim(tmp_path)).scene
    axes, time_axis = scene.units.spatial_axes, scene.units.time_axis
    assert (time_axis.seconds, scene.images.label(0)) == (900, "r2.hdf")
    assert time_axis.values[0] == np.datetime64("2018-08-24T18:00:00").astype(int)
    np.testing.assert_allclose(axes.coordinates.x, 1_001_000 + 2000 * np.arange(24))
    np.testing.assert_allclose(axes.coordinates.y, -2_001_000 - 2000 * np.arange(20))
    np.testing.assert_allclose(scene.images[0], expected(0.5, -32, -32))


@pytest.mark.parametrize(("quantity", "dry"), [("RATE", 0), ("DBZH", -32), ("VRADH", np.nan)])
def test_no_echo_is_dry_however_it_is_marked(tmp_path, quantity, dry):
    marks = {"nodata": -9999000.0, "undetect": -8888000.1}
    data = np.select([STORED == 255, STORED == 0], list(marks.values()), STORED).astype("f4")
    layer = {"quantity": quantity, "gain": 1.0, "offset": 0.0, "data": data, **marks}
    frames = read(two_odim(tmp_path, layers=[layer, {"quantity": "QIND"}]))
    np.testing.assert_allclose(frames.scene.images[1], expected(1, 0, dry))


def test_a_quantity_and_a_height_are_asked_for(tmp_path):
    heights = [{"product": "CAPPI", "prodpar": height, "gain": height} for height in (1.0, 2.0)]
    two_odim(tmp_path, layers=[{"quantity": "RATE"}, *heights], kind="CVOL")
    with pytest.raises(InputError, match=r"variable=NAME: RATE, DBZH"):
        read(tmp_path)
    with pytest.raises(InputError, match=r"select.layer=INDEX, with 0 for CAPPI 1.0"):
        read(tmp_path, variable="DBZH")
    frames = read(tmp_path, variable="DBZH", select={"layer": 1})
    np.testing.assert_allclose(frames.scene.images[0], expected(2, -32, -32))


@pytest.mark.parametrize(
    "projdef",
    [
        "+proj=merc +lat_ts=0 +a=6378137.0 +b=6378137.0 +units=m +nadgrids=@null +no_defs",
        "+proj=somerc +lat_0=46.95 +lon_0=7.44 +ellps=bessel +towgs84=674.4,15.1,405.3,0,0,0,0",
        "+proj=stere +ellps=bessel +lat_0=90 +lon_0=14 +lat_ts=60 +datum=WGS84",
        "+proj=aeqd +lat_0=60 +lon_0=25 +ellps=sphere",
    ],
)
def test_the_projections_of_national_composites_put_the_cells_in_their_place(tmp_path, projdef):
    axes = read(two_odim(tmp_path, projdef=projdef)).scene.units.spatial_axes
    assert axes.ground is not None
    cell = axes.coordinates.isel(x=12, y=10)
    found = Proj(cell.crs.crs_wkt)(float(cell.x), float(cell.y), inverse=True)
    assert found == pytest.approx(Proj(projdef)(1_025_000, -2_021_000, inverse=True), abs=1e-4)


def test_the_corners_overrule_a_scale_in_another_unit(tmp_path):
    two_odim(tmp_path, projdef="+proj=longlat +ellps=WGS84", edges=(5, 7.4, 50, 52))
    axes = read(tmp_path).scene.units.spatial_axes
    assert axes.spherical
    np.testing.assert_allclose(axes.coordinates.y, 51.95 - 0.1 * np.arange(20))


@pytest.mark.parametrize(
    ("options", "cell", "warns"),
    [
        ({"scale": 2.0}, 2000, False),
        ({"projdef": "+proj=merc +R=6371000", "edges": MERCATOR_AT_60, "scale": 1e3}, 2000, False),
        ({"scale": 500.0}, 500, True),
    ],
)
def test_corners_that_belie_the_scale_get_a_warning(tmp_path, caplog, options, cell, warns):
    """A scale in kilometres, or one that holds on the ground, does not belie them."""
    axes = read(two_odim(tmp_path, **options)).scene.units.spatial_axes
    np.testing.assert_allclose(np.diff(axes.coordinates.x), cell)
    assert caplog.text.count("If the image was cropped") == warns


def test_files_on_different_projections_are_not_joined(tmp_path):
    odim(two_odim(tmp_path) / "r3.hdf", 30, projdef=OPERA.replace("lon_0=10", "lon_0=11"))
    with pytest.raises(InputError, match=r"r3.hdf is on another grid"):
        read(tmp_path)


def test_knmi_gives_its_times_its_place_and_its_values(tmp_path):
    for minute in (0, 5):
        knmi(tmp_path / f"RAD_{minute}.h5", [minute])
    scene = read(tmp_path).scene
    coordinates = scene.units.spatial_axes.coordinates
    corner = float(coordinates.x[0]) - 500, float(coordinates.y[0]) + 500
    # KNMI's files list this corner in geo_product_corners.
    found = Proj(coordinates.crs.crs_wkt)(*corner, inverse=True)
    assert found == pytest.approx((0, 55.974), abs=1e-3)
    assert scene.units.time_axis.seconds == 300
    np.testing.assert_allclose(scene.images[0], expected(0.01, 0, 0), rtol=1e-6)


def test_a_knmi_file_may_hold_many_times_and_call_clear_air_missing(tmp_path):
    formula = "GEO = 0.500000 * PV + -32.000000"
    frames = read(knmi(tmp_path / "a.h5", [0, 5, 10], "REFLECTIVITY_[DBZ]", formula, missing=0))
    assert (len(frames), frames.scene.units.time_axis.seconds) == (3, 300)
    np.testing.assert_allclose(frames.scene.images[2], expected(0.5, -32, -32))


def test_knmis_later_images_may_share_a_calibration_and_a_satellites_zero_is_missing(tmp_path):
    with h5py.File(knmi(tmp_path / "a.h5", [0, 5], "ALBEDO_[-]", missing=0), "a") as file:
        del file["image2/calibration"]
    np.testing.assert_allclose(read(tmp_path).scene.images[1], expected(0.01, 0, np.nan), 1e-6)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_opens_under_the_suffixes_of_hdf5(tmp_path, kind):
    data = xarray.Dataset({"rain": (("time", "y", "x"), np.stack([STORED, STORED + 1.0]))})
    data.to_netcdf(tmp_path / "rain.h5", format=kind, engine="netcdf4")
    np.testing.assert_allclose(read(tmp_path).scene.images[1], STORED + 1)


def test_what_is_no_map_is_refused_with_the_cure(tmp_path):
    with pytest.raises(InputError, match=r"r1.hdf holds a radar's polar scans.*CAPPI"):
        read(two_odim(tmp_path, kind="PVOL"))
    (tmp_path / "r1.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(99))
    with pytest.raises(InputError, match="HDF4"):
        read(tmp_path / "r1.hdf")


def test_a_vast_image_is_refused_before_it_is_read(tmp_path):
    with h5py.File(two_odim(tmp_path) / "r1.hdf", "a") as file:
        del file["dataset1/data1/data"]
        file.create_dataset("dataset1/data1/data", (10**6, 10**6), "u1", chunks=(64, 64))
    with pytest.raises(InputError, match=r"r1.hdf claims frames of 1000000x1000000"):
        read(tmp_path)


@pytest.mark.parametrize("write", [odim, knmi])
@settings(derandomize=True, database=None, deadline=None, max_examples=12)
@given(share=st.floats(0, 0.999))
def test_a_file_that_is_cut_off_is_refused_by_name(tmp_path_factory, write, share):
    folder = tmp_path_factory.mktemp("cut")
    whole = write(folder / "r1.h5").read_bytes()
    (folder / "r2.h5").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=r"r2.h5 cannot be read.*cut off"):
        read(folder)


@pytest.mark.parametrize("write", [odim, knmi])
@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(
    number=st.integers(0, 99),
    value=st.sampled_from([None, "", "x", 0.0, -1.0, np.nan, np.inf, 1e300, 1e-300, [1, 2]]),
)
def test_any_bad_attribute_gives_a_refusal_or_frames(tmp_path_factory, write, number, value):
    """The bytes of the structure are libhdf5's to parse, and it may crash on some."""
    path, places = tmp_path_factory.mktemp("bad") / "r.h5", []
    later = [{"enddate": "20180824", "endtime": f"18{minute}00"} for minute in (10, 20)]
    with h5py.File(odim(path, layers=later) if write is odim else knmi(path, [0, 5]), "a") as file:
        file.visititems(lambda name, item: places.extend((name, key) for key in item.attrs))
        group, key = places[number % len(places)]
        del file[group].attrs[key]
        describe(file, group, **({} if value is None else {key: value}))
    try:
        scene = read(path).scene
        found = scene.images[0].shape, bool(scene.units.jacobian.isfinite().all())
    except InputError as error:
        found = "r.h5" in str(error)
    assert found in (True, (SHAPE, True))
