"""Observations reach a method in its pixels and frames, whatever the coordinates of the input."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import xarray
from jobs import store
from scenes import drifting
from torch.testing import assert_close

from torchassim import Flow, InputError, Probes, read
from torchassim.flow import time_tensor
from torchassim.io.observations import with_observations

IMAGES = drifting(1, -0.5, frames=6, shape=(24, 32))
ROWS, COLUMNS = np.arange(24.0), np.arange(32.0)
HOURS = np.datetime64("2024-05-01T12:00") + np.timedelta64(90, "m") * np.array([0, 1, 2, 4, 5, 6])


def velocity_at(time, points):
    """A flow that is linear in time and in a method's pixels, so that regridding keeps it."""
    x, y = points.unbind(-1)
    return torch.stack([1 + 0.05 * x - 0.02 * y + 0.1 * time, -0.5 + 0.03 * x + 0.04 * y], -1)


class Known:
    """A method whose result is that flow."""

    takes_vectors = takes_pairs = takes_observations = True

    def estimate(self, frames, observer, generator):
        time = time_tensor(frames.record_times, frames.fluid.device)
        y, x = torch.meshgrid(*map(torch.arange, frames.shape), indexing="ij")
        velocity = torch.stack([velocity_at(t, torch.stack([x, y], -1)) for t in time.tolist()])
        zero = torch.zeros_like(velocity[..., 0])
        fields = {"vorticity": zero, "divergence": zero, "flag": zero.to(torch.int8)}
        yield Flow(time=time, velocity=velocity.movedim(-1, 1), **fields)


def gridded(y, x, units, time=HOURS, **fields):
    names = ("lat", "lon") if units == "degrees" else ("y", "x")
    axes = {
        name: (("j", "i") if values.ndim == 2 else name, values, {"units": units})
        for name, values in zip(names, (y, x), strict=True)
    }
    dims = ("time", *(("j", "i") if x.ndim == 2 else names))
    variables = {name: (dims, *field) for name, field in (fields or {"dye": (IMAGES,)}).items()}
    return xarray.Dataset(variables, {"time": time, **axes})


def currents(unit):
    field = (np.full(IMAGES.shape, 0.5), {"units": unit})
    return gridded(2 * ROWS, 3 * COLUMNS, "km", u=field, v=field)


def piv_text(folder):
    (folder / "piv").mkdir()
    for n in range(2):
        rows = [f"{8 * x + 4} {200 - 8 * y} 1 2" for y in ROWS for x in COLUMNS]
        (folder / "piv" / f"field{n}.txt").write_text("\n".join(rows))
    return folder / "piv"


TURNED = (COLUMNS + 1j * ROWS[:, None]) * 0.1 * np.exp(0.5j) + 0.0005 * COLUMNS**2
DAYS_360 = xarray.date_range("2000-02-27", periods=6, calendar="360_day", use_cftime=True)
INPUTS = {
    "pixels": (IMAGES, {}),
    "metres": (IMAGES, {"pixel_size": 1e-4, "dt": 1 / 30, "y_axis": "up"}),
    "cut": (IMAGES, {"roi": [5, 3, 20, 16], "start": 1, "stride": 2, "y_axis": "up", "dt": 2}),
    "oblong": (IMAGES, {"pixel_size": [1e-3, 2.5e-3], "spacing": 3, "roi": [2, 4, 24, 16]}),
    "uneven": (IMAGES, {"times": [3, 4, 5.5, 6, 7, 8], "dt": 0.1}),
    "pairs": (IMAGES, {"pairs": True, "dt": 0.01, "pixel_size": 0.002}),
    "km": (gridded(100 + 2 * ROWS, 500 - 3 * COLUMNS, "km"), {}),
    "stretched": (gridded(ROWS + 0.02 * ROWS**2, COLUMNS, "m"), {}),
    "date line": (gridded(50 + 0.5 * ROWS, (350 + 0.5 * COLUMNS) % 360 - 180, "degrees"), {}),
    "curvilinear": (gridded(40 + TURNED.imag, TURNED.real, "degrees"), {}),
    "calendar": (gridded(ROWS, COLUMNS, "km", DAYS_360), {}),
    "currents": (currents("cm/s"), {}),
    "own unit": (currents("furlong"), {}),
    "piv": (piv_text, {"pixel_size": 1e-3, "dt": 0.5}),
}


@pytest.mark.parametrize(
    ("kind", "decoded"), [*((kind, False) for kind in INPUTS), ("km", True), ("calendar", True)]
)
def test_probes_taken_from_a_result_have_no_residual(kind, decoded, tmp_path):
    source, options = INPUTS[kind]
    source = source(tmp_path) if callable(source) else source
    store(read(source, **options), tmp_path / "flow.nc", Known())
    with xarray.open_dataset(tmp_path / "flow.nc", decode_times=decoded) as data:
        table = data[["u", "v"]].to_dataframe().reset_index()
    table = table.iloc[[0, *range(7, len(table), 37), -1]]
    table["std"] = float(np.hypot(table.u, table.v).mean())
    table.to_csv(tmp_path / "probes.csv", index=False)

    (probes,) = read(source, probes=tmp_path / "probes.csv", **options).observations
    assert len(probes) == len(table)
    velocity = velocity_at(probes.time[:, None], probes.points)
    # The metric of a curved grid is interpolated in one way for a field, and another for a point.
    curved = kind in ("stretched", "date line", "curvilinear")
    assert probes.residual(velocity).abs().max() < (0.01 if curved else 1e-5)
    assert probes.residual(2 * velocity).norm(dim=1).mean() == pytest.approx(1, abs=0.01)


def converted(observation, **options):
    return with_observations(read(IMAGES, **options), [observation]).observations[0]


def test_a_probe_between_pixels_and_frames_is_converted_by_the_units():
    options = {"pixel_size": 0.01, "dt": 0.5, "y_axis": "up", "roi": [4, 2, 20, 20], "start": 1}
    probes = converted(Probes(1.25, 0.105, 0.0525, 0.04, None, 0.01), **options)
    assert_close(probes.time, torch.tensor([2.5]).double())
    assert_close(probes.points, torch.tensor([[[10.5 - 4, 23 - 5.25 - 2]]]).double())
    residual, jacobian = probes.linearised(torch.tensor([[[3.0, 7.0]]]))
    assert_close(residual, torch.tensor([[2.0, 0]]))
    assert_close(jacobian, torch.tensor([[[[2.0, 0]], [[0, 0]]]]))


def test_dates_and_longitudes_may_be_given_in_any_equivalent_form():
    frames = read(INPUTS["date line"][0])
    forms = [
        (np.datetime64("2024-05-01T14:15", "ns"), -178),
        ("2024-05-01T16:15+02:00", 182),
        (np.datetime64("2024-05-01T14:15").item(), -538),
        ("1.5.2024 14:15", 182),
        (8100, 182),
    ]
    found = with_observations(frames, [Probes(t, x, 55, 0, 0, 1) for t, x in forms]).observations
    assert [probes.time.item() for probes in found] == [1.5] * 5
    for probes in found:
        assert_close(probes.points, found[0].points)


@pytest.mark.parametrize("size", [1e-6, 1e3])
def test_an_exact_probe_has_an_error_of_a_thousandth_of_a_pixel_in_any_unit(size):
    probes = converted(Probes(0, size, size, 0, 0, 0), pixel_size=size, dt=3)
    assert_close(probes.residual(torch.ones(1, 1, 2)), torch.full((1, 2), 1e3))


def test_the_floor_of_the_error_follows_the_speed_of_velocity_fields():
    frames = with_observations(read(currents("mm/s")), [Probes(0, 9, 9, 0, 0, 0)])
    residual = frames.observations[0].residual(frames.load_vectors()[0, :, 3, 3].view(1, 1, 2))
    assert residual.norm() == pytest.approx(1e3, rel=0.02)


def test_probes_that_cannot_be_used_are_counted_in_one_warning(caplog):
    caplog.set_level(logging.INFO, "torchassim")
    mask = np.ones(IMAGES.shape)
    mask[3, :, :8] = 0
    time, x = [0, 5, -1, 5.5, 1, 1, 3.2, 2, 2], [-0.5, 31.5, 9, 9, 32, -1e9, 4, 4, 4]
    probes = converted(Probes(time, x, 5, [1] * 8 + [None], None, 1), mask=mask)
    assert probes.numbers.tolist() == [0, 1, 7]
    (warning,) = [record.message for record in caplog.records if record.levelname == "WARNING"]
    reasons = "1 without a velocity, 2 outside the time span, 2 outside the frame, 1 under the mask"
    assert reasons in warning
    assert "3 of 9 measurements are used" in caplog.text


def test_a_probe_between_separate_pairs_is_left_out(caplog):
    probes = converted(Probes([0, 0.5, 1, 1.5, 2, 3.9, 4.5], 5, 5, 1, 1, 1), pairs=True)
    assert probes.time.tolist() == [0, 0.5, 1, 2, 4.5]
    assert "2 within no pair" in caplog.text


def test_a_rounded_time_of_the_last_frame_counts_as_that():
    assert converted(Probes(0.167, 5, 5, 1, 1, 1), dt=1 / 30).time.tolist() == [5]


def test_frames_whose_probes_all_lie_outside_have_no_observation(caplog):
    assert not with_observations(read(IMAGES), [Probes(1, 500, 5, 1, 1, 1)]).observations
    assert "x from 0 to 31 (pixels)" in caplog.text


class Shear:
    """The difference of v between the two points of each measurement."""

    time = np.array([0.5, 9, 1, 2])
    x = torch.tensor([[2.0, 4], [2, 4], [10, 12], [20, 26]])
    y = torch.full((4, 2), 6.0)

    def residual(self, u, v):
        return (v[:, 1] - v[:, 0] - torch.arange(4)) / 0.5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_observation_of_the_user_is_evaluated_in_parts_and_differentiated(dtype):
    with torch.inference_mode():
        shear = converted(Shear(), pixel_size=2, dt=1, y_axis="up").between(1, 5)
    assert_close(shear.points[1], torch.tensor([[10.0, 20], [13, 20]]).double())
    velocity = torch.tensor([[[0, 1], [0, 2]], [[9, 5], [9, 1]]], dtype=dtype)
    residual, jacobian = shear.linearised(velocity)
    assert_close(residual, torch.tensor([[-8], [10]], dtype=dtype))
    assert_close(jacobian, torch.tensor([[0, 4], [0, -4]], dtype=dtype).expand(2, 1, 2, 2))


def test_probes_follow_the_device_of_the_velocity():
    residual = converted(Probes([1, 2], 5, 5, 1, 1, 1)).residual(torch.ones(2, 1, 2, device="meta"))
    assert (residual.device.type, residual.dtype) == ("meta", torch.float32)


def test_a_subclass_of_probes_keeps_its_own_residual():
    class HotWire(Probes):
        def residual(self, u, v):
            return (u.square() + v.square()).sqrt() - self.u

    wire = converted(HotWire(1, 5, 5, 2, None, 1))
    assert wire.residual(torch.tensor([[[3.0, 4.0]]])).tolist() == [[3]]
    assert not wire.linearised(torch.zeros(1, 1, 2))[1].any()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"residual": lambda u, v: 1 / 0}, "raises ZeroDivisionError"),
        ({"residual": lambda u, v: u.sum()}, r"returns the shape \(\)"),
        ({"residual": lambda u, v: torch.stack([u, v])}, r"returns the shape \(2, 5\)"),
        ({"residual": lambda u, v: u.detach().numpy()}, "returns ndarray"),
        ({"residual": lambda u, v: u * torch.nan}, "returns NaN"),
        ({"residual": lambda u, v: u.detach()}, "has no gradient"),
        ({"residual": lambda u, v: u.round()}, "gradient of zero"),
        ({"residual": lambda u, v: u + (v * torch.nan).nan_to_num()}, "gradient that is NaN"),
        ({"residual": lambda u, v: u - u.mean()}, "other measurements"),
        ({"residual": lambda u, v: u + v[[0, 1, 2, 3, 0]].detach()}, "other measurements"),
        ({"y": None}, "has no y"),
        ({"x": np.ones(4)}, r"x \(4,\)"),
        ({"x": ["left"] * 5}, "real numbers"),
        ({"time": np.full(5, np.nan)}, "NaN"),
        ({"time": HOURS[:5]}, "no dates"),
    ],
)
def test_a_faulty_observation_is_named_by_its_class(change, cause):
    class Meter(SimpleNamespace):
        pass

    parts = dict.fromkeys(("time", "x", "y"), np.arange(5.0)) | {"residual": lambda u, v: u}
    meter = Meter(**{key: part for key, part in (parts | change).items() if part is not None})
    with pytest.raises(InputError, match=f"Meter.*{cause}"):
        converted(meter)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 1], [1, 2, 3], 0, 0, 0, 1), r"time \(2,\), x \(3,\)"),
        ((0, 1, 1, 0, 0, [1, -1]), "measurement 1 has a negative std"),
        ((0, 1, 1, np.inf, 0, 1), "infinite velocity"),
        ((np.timedelta64(3, "s"), 1, 1, 0, 0, 1), "time must be an array of real numbers"),
    ],
)
def test_probes_refuse_what_is_no_measurement(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Probes(*arguments)
