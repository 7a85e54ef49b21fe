"""Velocities on map projections, against geodesics and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray
from pyproj import CRS, Geod, Proj, Transformer, network
from scenes import drifting

import torchassim
from torchassim import Flow, HornSchunck, Probes, assimilate, forecast, interpolate, read
from torchassim.flow import concatenate
from torchassim.io.observations import with_observations
from torchassim.io.truth import read_truth
from torchassim.io.writers.netcdf import FlowWriter

FILM = drifting(1, 0.5, frames=2, shape=(24, 32))
RADIUS, HEIGHT = 6_371_000.0, 35_786_023.0
TIME = ("time", [0, 100], {"units": "seconds since 2020-01-01"})
GOES = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": HEIGHT,
    "semi_major_axis": 6378137.0,
    "semi_minor_axis": 6356752.31414,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}
GEOS = f"+proj=geos +h={HEIGHT} +lon_0=-75 +sweep=x +ellps=GRS80"
LAEA = "+proj=laea +lat_0=55 +lon_0=10 +ellps=WGS84"
POLAR = f"+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R={RADIUS}"
MERCATOR = {"grid_mapping_name": "mercator", "standard_parallel": 0.0, "earth_radius": RADIUS}
SIXTY_NORTH = RADIUS * np.log(np.tan(np.radians(75)))
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [30.0, 60.0],
    "longitude_of_central_meridian": -97.0,
    "latitude_of_projection_origin": 40.0,
    "false_easting": 900.0,
}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}
CASES = {
    # The grid mapping, the unit, the centre and the cell; PROJ's definition and its units in one.
    "mercator": (MERCATOR, "m", (0, SIXTY_NORTH), 1e3, f"+proj=merc +R={RADIUS}", 1),
    "polar in km": (
        {"proj4_params": POLAR.replace("6371000.0", "6371")},
        *("km", (900, -4400), 2, POLAR, 1e3),
    ),
    "lambert in km": (
        *(LAMBERT, "km", (2500, 800), 3),
        *("+proj=lcc +lat_1=30 +lat_2=60 +lat_0=40 +lon_0=-97 +x_0=9e5 +ellps=WGS84", 1e3),
    ),
    "equal area": ({"spatial_ref": CRS(LAEA).to_wkt()}, "", (3e6, -3e6), 2e3, LAEA, 1),
    "geostationary": (GOES, "rad", (0.07, 0.1), 56e-6, GEOS, HEIGHT),
    "rotated pole": (
        *(ROTATED, "degrees", (20, 35), 0.02),
        *("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +ellps=WGS84", 1),
    ),
}


def dataset(mapping, unit, centre, cell, film=FILM):
    rows, columns = film.shape[1:]
    x = centre[0] + cell * (np.arange(columns) - columns // 2)
    y = centre[1] - cell * (np.arange(rows) - rows // 2)
    coordinates = {"time": TIME, "y": ("y", y, {"units": unit}), "x": ("x", x, {"units": unit})}
    field = (("time", "y", "x"), film, {"grid_mapping": "crs"})
    return xarray.Dataset({"f": field, "crs": ((), 0, mapping)}, coordinates)


def expressed(frames, velocity):
    """Return what a method's velocity (2, y, x), in its own pixels a frame, is to the user."""
    (du_dy, du_dx), (dv_dy, dv_dx) = (torch.gradient(part) for part in velocity)
    fields = {"vorticity": dv_dx - du_dy, "divergence": du_dx + dv_dy, "velocity": velocity}
    fields |= {"flag": 0 * du_dx, "velocity_std": 0 * velocity + 0.1, "time": torch.zeros(())}
    flow = Flow(**{name: values[None] for name, values in fields.items()})
    return frames.scene.units.express(flow, torch.zeros(1, *frames.scene.whole, dtype=torch.int8))


def moving(frames, columns, rows):
    steps = torch.tensor([columns, rows]).double()[:, None, None].expand(2, *frames.scene.whole)
    return expressed(frames, frames.scene.units.regrid.steps_to_square(steps))


@pytest.mark.parametrize("case", CASES)
def test_speed_and_direction_are_those_of_the_geodesic(case):
    mapping, unit, centre, cell, definition, size = CASES[case]
    crs = CRS(definition)
    to_degrees = Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform
    start, end = (size * (np.add(centre, [share * cell, -share * cell / 2])) for share in (0, 0.01))
    azimuth, _, metres = crs.get_geod().inv(*to_degrees(*start), *to_degrees(*end))
    data = moving(read(dataset(mapping, unit, centre, cell)), 1, 0.5).to_xarray()
    here = data.isel(time=0, y=12, x=16)
    assert np.hypot(here.u, here.v) == pytest.approx(metres, rel=2e-3)
    turn = float(here.get("grid_angle", 0))
    assert (90 - turn - np.degrees(np.arctan2(here.v, here.u)) - azimuth + 180) % 360 == (
        pytest.approx(180, abs=0.1)
    )
    assert ("eastward" in data.u.long_name) == (case == "mercator") == ("grid_angle" not in data)
    assert {data[name].grid_mapping for name in ("u", "v_std", "vorticity", "flag")} == {"crs"}
    if "crs_wkt" in data.crs.attrs:  # GDAL then takes x and y as they stand.
        own = CRS(data.crs.crs_wkt)
        placed = Transformer.from_crs(own, own.source_crs, always_xy=True).transform
        assert placed(*centre) == pytest.approx(to_degrees(*start), abs=1e-6)
    else:
        np.testing.assert_equal({key: data.crs.attrs[key] for key in mapping}, mapping)
    assert data.x.attrs.get("axis") == ("X" if crs.is_geographic else None)


@pytest.mark.parametrize("case", CASES)
def test_vorticity_divergence_and_error_bars_are_those_of_geodesic_triangles(case):
    """A flow deforms a small triangle, whose sides Geod measures in the plane of one corner."""
    mapping, unit, centre, cell, definition, size = CASES[case]
    crs, frames = CRS(definition), read(dataset(mapping, unit, centre, 8 * cell))
    to_degrees = Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform

    def steps(column, row):
        return np.array([1 + 0.02 * column + 0.05 * row, -0.5 - 0.03 * column + 0.01 * row])

    def in_plane(cells):
        lon, lat = to_degrees(*(size * (np.array([centre]).T + 8 * cell * cells * [[1], [-1]])))
        origin = (np.full(len(lon), angle) for angle in to_degrees(*np.multiply(size, centre)))
        azimuth, _, metres = crs.get_geod().inv(*origin, lon, lat)
        return metres * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])

    corners = 0.01 * np.array([[0, 1, 0], [0, 0, 1]])
    ahead, behind = (in_plane(corners + t * steps(*corners)) for t in (0.005, -0.005))
    velocity, sides = ahead - behind, in_plane(corners)[:, 1:]
    gradient = (velocity[:, 1:] - velocity[:, :1]) @ np.linalg.inv(sides)
    units = frames.scene.units
    field = torch.from_numpy(steps(*np.meshgrid(np.arange(32) - 16, np.arange(24) - 12)))
    flow = expressed(frames, units.regrid.steps_to_square(field))
    found = [flow.vorticity[0, 12, 16], flow.divergence[0, 12, 16]]
    expected = [gradient[1, 0] - gradient[0, 1], np.trace(gradient)]
    assert found == pytest.approx(expected, rel=0.01)
    squares = np.array(frames.shape[::-1]) - 1
    spread = 0.1 * np.linalg.norm(sides * [31, 23] / squares)
    assert flow.velocity_std[0, :, 12, 16].norm() == pytest.approx(spread, rel=0.02)


def velocity_at_centre(data):
    return moving(read(data), 1, 0.5).velocity[0, :, 12, 16].tolist()


def test_other_spellings_of_a_projection_give_the_same_velocity():
    place = ("m", (2e6, -2e6), 2e3)
    one_parallel = "+proj=lcc +lat_1=25 +lat_0=40 +lon_0=-97 +x_0=900 +ellps=WGS84"
    plain = dataset({}, *place).drop_vars("crs")
    del plain.f.attrs["grid_mapping"]
    expected = velocity_at_centre(dataset({"proj4": one_parallel}, *place))
    for data in (
        dataset(LAMBERT | {"standard_parallel": 25.0}, *place),
        dataset({k: str(v) for k, v in (LAMBERT | {"standard_parallel": 25}).items()}, *place),
        plain.assign_attrs(gdal_projection=one_parallel),
    ):
        assert velocity_at_centre(data) == pytest.approx(expected, rel=1e-6)


def test_a_rotated_poles_degrees_may_wrap_and_be_called_eastward():
    data = dataset(ROTATED, "degrees", (0, 35), 0.02)
    odd = data.assign_coords(x=("x", data.x.values % 360, {"units": "degrees_east"}))
    odd.y.attrs["units"] = "degrees_north"
    assert velocity_at_centre(odd) == pytest.approx(velocity_at_centre(data), rel=1e-6)
    assert moving(read(odd), 1, 0).to_xarray().x.standard_name == "grid_longitude"


def test_scan_angles_need_no_unit(caplog):
    stated, bare = (dataset(GOES, unit, (0.07, 0.1), 56e-6) for unit in ("rad", ""))
    assert velocity_at_centre(bare) == pytest.approx(velocity_at_centre(stated))
    assert "have no unit, and are taken to be in rad" in caplog.text


def with_degrees(data, definition, size=1):
    lon, lat = Proj(definition)(*np.meshgrid(size * data.x, size * data.y), inverse=True)
    return data.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))


def test_the_cells_own_degrees_overrule_a_projection_that_puts_them_elsewhere(caplog):
    data = with_degrees(dataset(MERCATOR, "m", (0, SIXTY_NORTH), 1e3), f"+proj=merc +R={RADIUS}")
    assert velocity_at_centre(data) == pytest.approx([5, -2.5], rel=1e-3)
    assert "do not fit" not in caplog.text
    from_zero = data.assign_coords(y=data.y.copy(data=data.y.values - SIXTY_NORTH))
    assert velocity_at_centre(from_zero) == pytest.approx([5, -2.5], rel=1e-3)
    assert "do not fit" in caplog.text


def test_a_grid_around_a_pole_has_no_seam():
    data = with_degrees(dataset({"proj4": POLAR}, "100 km", (0.005, 0.005), 0.01), POLAR, 1e5)
    speed = moving(read(data), 1, 0).velocity[0].norm(dim=0)
    np.testing.assert_allclose(speed, 10 * 2 / (1 + np.sin(np.radians(60))), rtol=1e-4)


def test_a_field_that_has_lost_its_grid_mapping_gets_a_warning(caplog):
    read(dataset(MERCATOR, "m", (0, SIXTY_NORTH), 1e3).f)
    assert "lacks the variable crs" in caplog.text


def test_a_wind_at_sixty_north_on_mercators_map_is_half_as_fast_as_it_looks():
    data = dataset(MERCATOR, "m", (0, SIXTY_NORTH), 1e3)
    unstated = with_degrees(data.drop_vars("crs"), f"+proj=merc +R={RADIUS}")
    for source in (data, unstated):
        flow = assimilate(read(source), HornSchunck())
        assert [flow.u.median(), flow.v.median()] == pytest.approx([5, -2.5], rel=0.02)


def test_scan_angles_at_the_nadir_are_eastward_and_pixel_size_still_overrules_them():
    data = dataset(GOES, "rad", (0, 0), 56e-6)
    flow = moving(read(data), 2, 1)
    speed = 56e-6 * HEIGHT / 100
    assert flow.velocity[0, :, 12, 16].tolist() == pytest.approx([2 * speed, -speed], rel=1e-4)
    assert flow.to_xarray().v.long_name.startswith("northward")
    assert moving(read(data, pixel_size=500), 2, 1).u.mean() == pytest.approx(10)


def test_pixels_off_the_disc_have_no_fluid_and_those_beside_them_the_right_scale():
    film = np.random.default_rng(0).random((2, 150, 160))
    data = dataset(GOES, "rad", (0.14, 0.02), 4e-4, film)
    frames, proj = read(data), Proj(GEOS)
    x, y = np.meshgrid(data.x * HEIGHT, data.y * HEIGHT)
    west, east = (proj(x + step, y, inverse=True) for step in (-25, 25))
    metres = Geod(ellps="GRS80").inv(*west, *east)[2] / 50 * 4e-4 * HEIGHT
    axes, off = frames.scene.units.spatial_axes, ~np.isfinite(metres)
    assert 0.1 < off.mean() < 0.5
    np.testing.assert_allclose(axes.jacobian(*axes.positions())[0, 0][~off], metres[~off], 1e-3)
    flow = moving(frames, 1, 0)
    np.testing.assert_allclose(flow.u[0][~off], metres[~off] / 100, 1e-3)
    for found in (frames.scene.images[0].isnan(), flow.flag[0] == 2, flow.vorticity[0].isnan()):
        np.testing.assert_array_equal(found, off)


def test_a_turning_sphere_has_its_vorticity_and_no_divergence_on_a_skewed_map():
    definition = f"+proj=laea +lat_0=40 +lon_0=0 +R={RADIUS}"
    data, rate = dataset({"proj4": definition}, "m", (3e6, 3e6), 2e4), 1e-6
    frames, proj = read(data), Proj(definition)
    lon, lat = proj(*np.meshgrid(data.x, data.y), inverse=True)
    before, after = (np.array(proj(lon + np.degrees(rate * t), lat)) for t in (-50, 50))
    steps = torch.from_numpy((after - before) / 2e4) * torch.tensor([1, -1])[:, None, None]
    flow, inner = expressed(frames, frames.scene.units.regrid.steps_to_square(steps)), np.s_[2:-2]
    speed, spin = rate * RADIUS * np.cos(np.radians(lat)), 2 * rate * np.sin(np.radians(lat))
    np.testing.assert_allclose(flow.velocity[0].norm(dim=0), speed, rtol=1e-3)
    np.testing.assert_allclose(flow.vorticity[0, inner, inner], spin[inner, inner], rtol=2e-3)
    assert flow.divergence[0, inner, inner].abs().max() < 2e-3 * rate


def test_error_bars_probes_and_the_way_back_to_pixels_share_the_scale():
    frames = read(dataset(MERCATOR, "m", (0, SIXTY_NORTH), 1e3))
    flow = moving(frames, 1, 0.5)
    assert flow.velocity_std[0, :, 12, 16].tolist() == pytest.approx([0.5, 0.5], rel=1e-4)
    back = frames.scene.units.to_pixels(flow.velocity[0])
    np.testing.assert_allclose(back.flatten(1).T, [[1, 0.5]] * 768)
    probe = Probes(time=[0], x=[0], y=[SIXTY_NORTH], u=[5], v=[-3.5], std=[1])
    (observed,) = with_observations(frames, [probe]).observations
    residual = observed.residual(torch.tensor([[[1, 0.5]]]))
    assert residual.abs().flatten().tolist() == pytest.approx([0, 1], abs=1e-3)


def test_a_stored_flow_keeps_its_projection_in_all_that_is_made_of_it(tmp_path):
    frames = read(dataset(*CASES["polar in km"][:4]))
    first = moving(frames, 1, 0.5)
    flow = concatenate([first, replace(first, time=first.time + 100)])
    writer = FlowWriter(tmp_path / "flow.nc")
    writer.append(flow)
    writer.finish()
    stored, data = torchassim.open(tmp_path), flow.to_xarray()
    xarray.testing.assert_identical(stored.to_xarray(), data)
    for made in (interpolate(stored, 50).to_xarray(), forecast(frames, stored, 1)):
        assert made.u.grid_mapping == "crs"
        assert made.crs.crs_wkt == data.crs.crs_wkt
        np.testing.assert_array_equal(made.grid_angle, data.grid_angle)
        np.testing.assert_allclose(made.u[0], data.u[0], rtol=0.01)
    as_truth, as_input = read_truth(tmp_path / "flow.nc", frames)[0], read(tmp_path).vectors(0)
    for steps in (as_truth, as_input):
        np.testing.assert_allclose(steps.flatten(1).T, [[1, 0.5]] * 768, rtol=1e-5)


def test_the_distortion_leaves_the_grid_of_a_stopped_run_as_it_was():
    data = dataset({"proj4": LAEA}, "m", (2e6, 0), 2e3)
    units, plain = (read(each).scene.units for each in (data, data.drop_vars("crs")))
    assert units.regrid.is_identity
    assert units.map_jacobian.equal(plain.jacobian)


def velocities(grid, names, **attributes):
    return grid.drop_vars("f").assign(
        {name: (grid.f.dims, 0 * FILM + n + 1, attributes) for n, name in enumerate(names)}
    )


@pytest.mark.parametrize(("name", "steps"), [("x_wind", [1, -2]), ("eastward_wind", [-2, -1])])
def test_stored_velocities_run_as_their_standard_name_says(name, steps):
    """At 60°N and 90° east of the central meridian, east is up the map, and the scale is 1."""
    grid = dataset({"proj4": POLAR}, "m", (RADIUS / 2, 0), 100)
    frames = read(velocities(grid, "uv", standard_name=name, units="m/s"))
    assert frames.vectors(0)[:, 12, 16].tolist() == pytest.approx(steps, abs=1e-3)
    assert ("eastward" in moving(frames, 1, 0).to_xarray().u.long_name) == ("east" in name)


def test_velocities_along_a_turned_grid_are_not_called_eastward(caplog):
    grid = dataset({}, "", (0, 0), 100).drop_vars("crs")
    places = np.exp(1j * np.radians(82)) * (grid.x + 1j * grid.y).T / np.radians(RADIUS)
    grid = grid.assign_coords(lon=places.real, lat=places.imag)
    frames = read(velocities(grid, ["v_x", "v_y"], units="m/s"), variable="v_x,v_y")
    assert frames.vectors(0)[:, 12, 16].tolist() == pytest.approx([1, -2], abs=1e-3)
    data = moving(frames, 1, -2).to_xarray()
    assert "east" not in data.u.long_name
    assert [data.u.mean(), data.v.mean(), data.grid_angle.mean()] == pytest.approx([1, 2, 82], 1e-3)
    assert not caplog.text.count("nothing says which way")
    read(velocities(grid, "uv", units="m/s"))
    assert "nothing says which way u points" in caplog.text


@pytest.mark.parametrize(
    ("mapping", "unit", "words"),
    [({"grid_mapping_name": "unheard_of"}, "m", "not understood"), (GOES, "furlong", "do not fit")],
)
def test_a_projection_that_cannot_be_used_gets_a_warning(caplog, mapping, unit, words):
    assert read(dataset(mapping, unit, (0, 0), 2)).scene.units.spatial_axes.ground is None
    assert words in caplog.text


def test_proj_is_offline_while_it_works_whatever_the_user_has_set(monkeypatch):
    """PROJ fetches a file that a definition names as early as when it parses that."""
    states, during = [True], []
    monkeypatch.setattr(network, "is_network_enabled", lambda: states[-1])
    monkeypatch.setattr(network, "set_network_enabled", states.append)

    def watch(owner, name):
        real = getattr(owner, name)

        def watched(*arguments, **options):
            during.append((name, states[-1]))
            return real(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)

    watch(CRS, "__init__")
    watch(Transformer, "transform")
    read(dataset({"proj4": "+proj=tmerc +lon_0=9.25 +nadgrids=@null"}, "m", (0, 5e6), 1e3))
    assert during[0] == ("__init__", False)
    assert {state for name, state in during if name == "transform"} == {False}
    assert states[-1]
