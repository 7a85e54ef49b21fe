"""4dvar_pseudo_image on a twin that shares no code with it."""

import numpy as np
import pytest
import torch
from jobs import store
from scenes import rms

import torchassim
from torchassim import FourDVarPseudoImage

SIDE, FRAMES = 48, 5


def twin(drift=0.0):
    """Film a pattern in two steady cells that fill the frame. A drift carries them through it."""
    random, k = np.random.default_rng(0), np.pi / SIDE
    waves, phases = random.normal(0, 0.22, (40, 2)) @ [1, 1j], random.uniform(0, 7, 40)
    axis = np.arange(SIDE) + 0.5

    def cells(z):
        x, y = 2 * k * z.real, k * z.imag
        return np.sin(x) * np.cos(y) - 2j * np.cos(x) * np.sin(y)

    images, velocities = [], []
    for time in range(FRAMES):
        z = axis - drift * time + 1j * axis[:, None]
        flow = cells(z) + drift
        for _ in range(8 * time):
            z = z - cells(z - cells(z) / 16) / 8
        images.append(np.cos((z[..., None] * waves.conj()).real + phases).sum(-1) / 20**0.5)
        velocities.append([flow.real, flow.imag])
    return torch.tensor(np.array(images)).float(), torch.tensor(np.array(velocities)).float()


CLEAN, TRUTH = twin()
NOISY = CLEAN + torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(0))


def test_a_clean_twin_is_found_in_a_closed_box():
    flow = torchassim.assimilate(CLEAN, FourDVarPseudoImage())
    peer = torchassim.assimilate(CLEAN, torchassim.HornSchunck())
    assert flow.settings[0]["box"] == "closed"
    assert rms(flow.velocity - TRUTH) < min(0.02, rms(peer.velocity - TRUTH) / 5)
    assert flow.divergence.abs().max() < 1e-6


def test_noise_and_clouds_are_taken_out_of_the_image_and_it_is_stored(tmp_path):
    cloudy = NOISY.clone()
    cloudy[2, 10:30, 14:34] = torch.nan
    flow = store(cloudy, tmp_path / "flow.nc", FourDVarPseudoImage())
    peer = torchassim.assimilate(cloudy, torchassim.HornSchunck())
    assert rms(flow.velocity - TRUTH) < rms(peer.velocity - TRUTH) / 2
    assert ((flow.velocity - TRUTH).abs() < 2 * flow.velocity_std).float().mean() > 0.85
    assert flow.settings[0]["noise"] == pytest.approx(1, rel=0.2)
    error = flow.image - CLEAN
    assert max(error.std(), error[cloudy.isnan()].std()) < 0.3
    assert torch.equal(torchassim.open(tmp_path).image, flow.image)


def test_a_flow_through_the_frame_opens_the_box():
    images, truth = twin(drift=1.5)
    flow = torchassim.assimilate(images + 0.3 * (NOISY - CLEAN), FourDVarPseudoImage())
    assert flow.settings[0]["box"] == "open"
    assert rms(flow.velocity - truth) < 0.2


def test_two_sine_modes_a_side_hold_this_flow_and_one_does_not():
    few, fewer = (
        torchassim.assimilate(NOISY, FourDVarPseudoImage(box="closed", modes=n, outer_loops=1))
        for n in (2, 1)
    )
    assert rms(few.velocity - TRUTH) < 0.1
    assert rms(fewer.velocity - TRUTH) > 0.8
