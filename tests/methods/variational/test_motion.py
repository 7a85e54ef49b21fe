"""4dvar_motion on vectors with a known truth."""

import numpy as np
import pytest
import torch
import xarray
from jobs import run_into
from scenes import lamb_oseen, rms, seeded
from scipy import ndimage

import torchassim
from torchassim import FourDVarMotion, InputError
from torchassim.fields.kinematics import kinematics_of_velocity


def vortex_pair(frames=8, side=40):
    """Two vortices that circle each other in a stream."""
    places = np.arange(side) + 1j * np.arange(side)[:, None]
    fields = []
    for time in range(frames):
        arm = 7 * np.exp(40j / (np.pi * 14**2) * time)
        centres = 17 + 19j + 0.8 * time + np.array([arm, -arm])
        flow = 0.8 + lamb_oseen(places, centres, np.array([40.0, 40]), np.array([4.0, 4]))
        fields.append([flow.real, flow.imag])
    return torch.tensor(np.array(fields)).float()


TRUTH = vortex_pair()
NOISY = TRUTH + 0.2 * torch.randn(TRUTH.shape, generator=seeded())


def dataset(velocity):
    return xarray.Dataset({c: (("time", "y", "x"), velocity[:, n]) for n, c in enumerate("uv")})


def vorticity_error(velocity):
    return rms(kinematics_of_velocity(torch.as_tensor(velocity) - TRUTH)[:, 2:3], border=2)


@pytest.fixture(scope="module")
def flow():
    return torchassim.assimilate(dataset(NOISY))


def test_it_beats_the_best_gaussian_blur_and_knows_its_error(flow):
    blurs = [(time, 0, space, space) for time in (0, 0.5, 1) for space in (1, 1.5, 2)]
    best = min(vorticity_error(ndimage.gaussian_filter(NOISY, b, mode="nearest")) for b in blurs)
    assert vorticity_error(flow.velocity) < 0.8 * best
    assert 0.88 < ((flow.velocity - TRUTH).abs() < 2 * flow.velocity_std).float().mean() < 0.998
    assert flow.settings[0]["dynamics"] == "navier_stokes"
    assert flow.settings[0]["noise"] == pytest.approx(0.2, rel=0.15)


def test_the_central_scheme_gives_much_the_same(flow):
    other = torchassim.assimilate(dataset(NOISY), FourDVarMotion(scheme="central"))
    assert 0 < rms(other.velocity - flow.velocity) < rms(flow.velocity - TRUTH)


def test_holes_and_outliers_are_flagged_and_filled(flow):
    spoilt, wrong = NOISY.clone(), torch.rand(8, 40, 40, generator=seeded(1)) < 0.03
    spoilt[:, 0] += 6 * wrong
    spoilt[3, :, 8:30, 10:30] = torch.nan
    filled = torchassim.assimilate(dataset(spoilt))
    assert (filled.flag[wrong | spoilt[:, 0].isnan()] == 1).all()
    assert (filled.flag[~wrong & spoilt[:, 0].isfinite()] == 1).float().mean() < 0.01
    assert rms(filled.velocity[3] - TRUTH[3]) < 2 * rms(flow.velocity[3] - TRUTH[3])
    assert filled.u_std[3, 19, 20] > flow.u_std[3, 19, 20]


def test_the_unit_of_the_vectors_does_not_matter(flow):
    slow = torchassim.assimilate(dataset(NOISY / 500))
    assert slow.settings[0]["time_scale"] == pytest.approx(500, rel=0.25)
    assert rms(500 * slow.velocity - TRUTH) < 1.3 * rms(flow.velocity - TRUTH)


def test_no_tensor_is_made_on_the_default_device():
    frames = torchassim.read(dataset(NOISY[:3]))
    with torch.device("meta"):
        flow = torchassim.assimilate(frames, FourDVarMotion(outer_loops=1), device="cpu")
    assert rms(flow.velocity - TRUTH[:3]) < 0.15


def test_vectors_at_rest_stay_so():
    assert torchassim.assimilate(dataset(0 * NOISY[:3])).velocity.abs().max() < 1e-6


@pytest.mark.parametrize(("velocity", "level"), [(NOISY, "good"), (NOISY - TRUTH, "bad")])
def test_the_command_judges_by_vectors_that_it_left_out(tmp_path, velocity, level):
    dataset(velocity[:3]).to_netcdf(tmp_path / "in.nc")
    verdict = run_into(tmp_path / "o", f"input={tmp_path}/in.nc", method="4dvar_motion")["verdict"]
    assert verdict["level"] == level
    assert verdict["residual"] == pytest.approx(0.2 * 1.18, rel=0.2)  # The median of the noise.
    assert (tmp_path / "o" / "report.html").is_file()


def test_a_forecast_of_vectors_is_refused_before_the_run(tmp_path):
    dataset(NOISY).to_netcdf(tmp_path / "in.nc")
    with pytest.raises(InputError, match="forecast needs images"):
        run_into(tmp_path / "o", f"input={tmp_path}/in.nc", "forecast=2", method="4dvar_motion")
