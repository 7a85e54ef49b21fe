"""GeoTIFF, with its tags written by number as the standard and GDAL have them."""

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Proj
from scenes import drifting

from torchassim import HornSchunck, InputError, assimilate, read

FILM = drifting(2, 1, frames=3, shape=(40, 48)).clip(1, 254).round().astype("u1")
NAMES = ["202001011200.tif", "202001011205.tif", "202001011210.tif"]
FINLAND = {1024: 1, 1025: 1, 3072: 3067}


def write(path, image, keys=FINLAND, origin=(3e5, 7e6), cell=250.0, tags=None, **options):
    directory, doubles = [1, 1, 0, len(keys)], []
    for key, value in sorted(keys.items()):
        is_double = isinstance(value, float)
        directory += [key, 34736, 1, len(doubles)] if is_double else [key, 0, 1, value]
        doubles += [value] * is_double
    every = {33550: (cell, cell, 0), 33922: (0, 0, 0, *origin, 0), 34735: directory, 34736: doubles}
    extra = [
        (code, "s" if isinstance(value, str) else "H" if code == 34735 else "d", len(value), value)
        for code, value in (every | (tags or {})).items()
        if len(value)
    ]
    tifffile.imwrite(path, image, extratags=extra, metadata=None, **options)


def series(folder, film=FILM, names=NAMES, **options):
    for name, image in zip(names, film, strict=False):
        write(folder / name, image, **options)
    return folder


def metadata(*items):
    listed = "".join(f"<Item name={name}>{value}</Item>" for name, value in items)
    return {42112: f"<GDALMetadata>{listed}</GDALMetadata>"}


def test_the_flow_is_in_metres_a_second_and_no_data_is_unseen(tmp_path):
    film = np.where(np.arange(48) < 16, 255, FILM).astype("u1")
    flow = assimilate(read(series(tmp_path, film, tags={42113: "255"})), HornSchunck())
    data = flow.to_xarray()
    assert (flow.flag[..., :16] == 1).all()
    assert (flow.flag[..., 16:] == 0).all()
    seen = data.isel(x=slice(20, None))
    assert [seen.u.median(), seen.v.median()] == pytest.approx([500 / 300, -250 / 300], rel=0.02)
    assert (str(data.time.values[1])[:16], data.x[0], data.y[0]) == (
        "2020-01-01T12:05",
        300_125,
        6_999_875,
    )


@pytest.mark.parametrize(
    ("items", "dry"),
    [
        ([('"SCALE" sample="0" role="scale"', 0.5), ('"OFFSET" sample="0"', -99)], -98.5),
        (
            [('"Gain"', 0.5), ('"Offset"', -99), ('"Undetect"', 1), ('"Quantity" unit="dBZ"', "")],
            -32,
        ),
    ],
)
def test_gdal_and_fmi_give_a_scale_and_marks(tmp_path, items, dry):
    film = FILM.clip(2)
    film[:, 0, :2] = 255, 1
    series(tmp_path, film, tags=metadata(*items, ('"Nodata"', 255)))
    expected = film[0] / 2 - 99
    expected[0, :2] = np.nan, dry
    np.testing.assert_allclose(read(tmp_path).scene.images[0], expected)


WGS84 = {1024: 1, 2048: 4326, 3072: 32767, 3076: 9001}


@pytest.mark.parametrize(
    ("keys", "definition"),
    [
        (WGS84 | {3074: 16135}, "EPSG:32735"),
        (WGS84 | {3075: 7, 3078: 20.0, 3080: 5.0}, "+proj=merc +lat_ts=20 +lon_0=5 +datum=WGS84"),
        (
            {1024: 1, 2057: 6370040.0, 3075: 15, 3081: 60.0, 3095: 10.0},
            "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040",
        ),
        (
            WGS84 | {3075: 8, 3076: 9002, 3078: 30.0, 3079: 60.0, 3084: -97.0, 3086: 1e4},
            "+proj=lcc +lat_1=30 +lat_2=60 +lon_0=-97 +x_0=3048 +units=ft +datum=WGS84",
        ),
        ({1024: 1, 3072: 2263}, "EPSG:2263"),
    ],
)
def test_the_keys_give_the_projection(tmp_path, keys, definition):
    units = read(series(tmp_path, keys=keys, origin=(3e5, 2e6))).scene.units
    own, stated = Proj(units.spatial_axes.coordinates.crs.crs_wkt), Proj(definition)
    place = stated(3e5 + 125, 2e6 - 125, inverse=True)
    assert own(3e5 + 125, 2e6 - 125, inverse=True) == pytest.approx(place, abs=1e-7)
    cell = 250 * stated.crs.axis_info[0].unit_conversion_factor
    on_ground = cell / stated.get_factors(*place).parallel_scale
    assert units.jacobian[0, 0, 0, 0] == pytest.approx(on_ground, rel=1e-5)


def test_a_tie_point_may_be_at_the_centre_of_a_pixel(tmp_path):
    series(tmp_path, keys={1024: 2, 1025: 2, 2048: 4326}, origin=(10, 60), cell=0.01)
    axes = read(tmp_path).scene.units.spatial_axes
    assert axes.spherical
    assert [axes.coordinates.x[0], axes.coordinates.y[0]] == pytest.approx([10, 60])


def test_a_turned_grid_gives_east_and_north(tmp_path):
    """Its columns run north and its rows east, on the central meridian."""
    matrix = [0, 10, 0, 5e5, 10, 0, 0, 7e6, *[0] * 7, 1]
    steps = read(series(tmp_path, tags={34264: matrix, 33550: (), 33922: ()})).scene.units.jacobian
    np.testing.assert_allclose(steps[..., 0, 0], [[0, 10], [10, 0]], atol=0.05)


def test_an_unknown_projection_gets_a_warning(tmp_path, caplog):
    units = read(series(tmp_path, keys=WGS84 | {3075: 99})).scene.units
    assert "no projection that is known" in caplog.text
    assert units.jacobian[0, 0] == pytest.approx(250)


@pytest.mark.parametrize(
    ("names", "seconds"),
    [
        (["r_2020-01-01T23-50.tif", "r_2020-01-02T00-00.tif"], 600),
        (["MOD.A2020366.tif", "MOD.A2021001.tif"], 86400),
        (["G16_s20220660826400.tif", "G16_s20220660827405.tif"], 60.5),
        (["202001011200_202001011205.tif", "202001011200_202001011220.tif"], 900),
        (["20200101_0001.tif", "20200101_0002.tif"], None),
        (["frame1.tif", "frame2.tif"], None),
    ],
)
def test_dates_in_names_are_times_and_counters_are_not(tmp_path, names, seconds):
    assert read(series(tmp_path, names=names)).scene.units.time_axis.seconds == seconds


def test_a_time_in_the_metadata_counts_and_that_of_writing_does_not(tmp_path):
    for n, stamp in enumerate(["202001011230", "202001011200"]):
        write(tmp_path / f"a{n}.tif", FILM[n], tags=metadata(('"Observation time"', stamp)))
        write(tmp_path / f"b{n}.tif", FILM[n], datetime=f"2024:05:01 10:00:{7 + n:02}")
    scene = read(tmp_path / "a*").scene
    assert (scene.units.time_axis.seconds, scene.images.label(0)) == (1800, "a1.tif")
    assert read(tmp_path / "b*").scene.units.time_axis.seconds is None


def test_pixel_size_and_dt_still_replace_what_the_files_say(tmp_path):
    units = read(series(tmp_path), pixel_size=2, dt=4).scene.units
    assert [*units.jacobian.flatten().tolist(), units.seconds] == pytest.approx([2, 0, 0, 2, 4])


def test_bands_are_asked_for_and_pages_are_frames(tmp_path):
    planes = {"photometric": "minisblack", "planarconfig": "separate"}
    series(tmp_path, [FILM, FILM[::-1]], **planes)
    with pytest.raises(InputError, match=r"select.band=INDEX, with 0 to 2"):
        read(tmp_path)
    np.testing.assert_array_equal(read(tmp_path, select={"band": 2}).scene.images[1], FILM[0])
    with pytest.raises(InputError, match=r"3 bands.*times=even"):
        read(tmp_path / NAMES[0])
    write(tmp_path / "pages.tif", FILM, photometric="minisblack")
    dated = metadata(*((f'"DESCRIPTION" sample="{n}"', f"2020-01-0{n + 1}") for n in range(3)))
    write(tmp_path / "dated.tif", FILM, tags=dated, **planes)
    for name, times in ((NAMES[0], "even"), ("pages.tif", None), ("dated.tif", None)):
        np.testing.assert_array_equal(read(tmp_path / name, times=times).scene.images[2], FILM[2])


def test_a_picture_is_its_brightness_but_where_it_is_transparent(tmp_path):
    alpha = np.where(np.arange(48) < 5, 0, 255) + 0 * FILM
    series(tmp_path, np.stack([FILM, FILM, FILM, alpha], -1).astype("u1"), photometric="rgb")
    np.testing.assert_array_equal(read(tmp_path).scene.images[0], np.where(alpha, FILM, np.nan)[0])
    series(tmp_path, colormap=np.tile(257 * np.arange(256, dtype="u2")[::-1], (3, 1)))
    hidden = FILM[0] == FILM[0, 0, 0]
    found = read(tmp_path, missing_index=int(FILM[0, 0, 0])).scene.images[0]
    np.testing.assert_array_equal(found, np.where(hidden, np.nan, 255 - FILM[0]))


def test_a_file_that_is_cut_off_or_vast_is_refused_by_name(tmp_path):
    path = series(tmp_path) / NAMES[1]
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match=r"1205.tif cannot be read.*cut off"):
        read(tmp_path)
    write(path, FILM[1])
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["ImageWidth"].overwrite(2**30, dtype="I")
    with pytest.raises(InputError, match=r"1205.tif claims frames"):
        read(tmp_path)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    changes=st.dictionaries(st.integers(0, 620), st.integers(0, 255), max_size=4),
    length=st.none() | st.integers(0, 900),
)
def test_mutated_or_truncated_bytes_give_a_refusal_or_frames(tmp_path_factory, changes, length):
    folder = tmp_path_factory.mktemp("mutated")
    keys, tags = WGS84 | {3075: 10, 3088: 10.0, 3089: 55.0}, metadata(('"Gain"', 2)) | {42113: "9"}
    write(folder / NAMES[0], FILM[0, :16, :16], keys, (1e5, 2e5), tags=tags)
    content = bytearray((folder / NAMES[0]).read_bytes())
    for place, value in changes.items():
        content[place] = value
    for name in NAMES[:2]:
        (folder / name).write_bytes(content[:length])
    try:
        scene = read(folder).scene
        found = scene[0].ndim == 2 and bool(scene.units.jacobian.isfinite().all())
    except InputError as error:
        found = folder.name in str(error)
    assert found
