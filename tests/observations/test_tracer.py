import numpy as np
import pytest
import torch
from scenes import drifting, seeded, tiny_particles

import torchassim
from torchassim.experiments.simulation import Simulation
from torchassim.observations.tracer import without_tracer


def with_empty_places(noise):
    """Return particles with a black band along the top, and a round core that has none."""
    y, x = np.indices((112, 128))
    radius = np.hypot(x - 70, y - 70)
    images = drifting(1, 0.5, frames=3, shape=(112, 128)) * (y >= 30) * (radius > 20)
    return images + np.random.default_rng(0).normal(0, noise, images.shape), y, radius


@pytest.mark.parametrize("noise", [0, 4])
@pytest.mark.parametrize("method", ["FourDVar", "WEnKF", "StochasticLucasKanade"])
def test_a_band_and_a_core_without_tracer_are_flagged_and_uncertain(method, noise):
    images, y, radius = with_empty_places(noise)
    flow = torchassim.assimilate(images, getattr(torchassim, method)())
    seeded_part, std = (y > 36) & (radius > 26), flow.velocity_std[1].norm(dim=0)
    assert (flow.flag[:, (y < 22) | (radius < 14)] == 1).float().mean() > 0.95
    assert (flow.flag[:, seeded_part] == 0).all()
    assert std[y < 15].mean() > 2 * std[seeded_part].median()
    assert flow.velocity.isfinite().all()


@pytest.mark.parametrize("camera", [{"particle_density": 0.004}, {"noise": 30}, {"tracer": "dye"}])
def test_sparse_or_noisy_particles_and_dye_are_mostly_seen(camera):
    images = Simulation(height=160, width=160, frames=2, **camera).run(seeded()).images
    # Sparse particles do leave holes of 50 pixels, and those are rightly flagged.
    assert without_tracer(images).float().mean() < (0.2 if "particle_density" in camera else 0.02)


def test_particles_of_one_pixel_are_not_taken_for_noise():
    assert not without_tracer(torch.from_numpy(tiny_particles(lambda z, time: z, 2))).any()
