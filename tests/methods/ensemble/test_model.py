"""The random forcing, and members that blow up."""

import math

import numpy as np
import pytest
from scenes import double_grid, random_state, seeded

from torchassim.fields.biot_savart import velocity_of
from torchassim.methods.ensemble.cycle import BlowUp, without_blow_ups
from torchassim.methods.ensemble.model import StochasticModel
from torchassim.priors.matern import Matern, Spectra


def forcing(slope, length):
    """Return 200 draws of the forcing's velocity, without its drift, on cells of one pixel."""
    grid, none = double_grid((96, 96), (96.0, 96.0)), Matern(0, 5, 3)
    model = StochasticModel(
        grid, Spectra(Matern(1, 5, 3), none, Matern(0.1, length, slope), none), ()
    )
    velocity = velocity_of(model.forcing(200, seeded()), grid).numpy()
    return velocity - velocity.mean((2, 3), keepdims=True)


@pytest.mark.parametrize("roughness", [2 / 3, 4 / 3, 2])
def test_the_forcing_has_kraichnans_spectrum_and_no_divergence(roughness):
    u, v = np.fft.fft2(forcing(roughness + 1, length=20)).swapaxes(0, 1)
    kx, ky = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(96)] * 2)
    assert np.abs(kx * u + ky * v).max() < 1e-10 * np.abs(kx * v - ky * u).max()
    k = np.hypot(kx, ky)
    inertial = (k > 0.4) & (k < 2)
    energy = k * (np.abs(u) ** 2 + np.abs(v) ** 2).mean(0)
    slope = np.polyfit(np.log(k[inertial]), np.log(energy[inertial]), 1)[0]
    assert slope == pytest.approx(-(roughness + 1), abs=0.03)


def test_the_forcing_has_the_stated_size():
    assert math.sqrt(2 * np.square(forcing(4, length=4)).mean()) == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize("factor", [math.nan, math.inf, 1e3])
def test_a_member_that_blows_up_is_replaced_and_logged(factor, caplog):
    grid = double_grid()
    members = random_state(grid, (8,))
    assert without_blow_ups(members, grid) is members
    members[3] *= factor
    mended = without_blow_ups(members, grid)
    assert velocity_of(mended, grid).abs().max() < 6
    assert (mended == members).flatten(1).all(1).tolist() == [n != 3 for n in range(8)]
    assert "1 of 8 members blew up" in caplog.text
    members[:4] *= factor
    with pytest.raises(BlowUp, match="4 of 8"):
        without_blow_ups(members, grid)
