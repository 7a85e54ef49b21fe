import numpy as np
import pytest
import torch
from scenes import seeded
from scipy import ndimage

from torchassim.experiments.simulation import Simulation


@pytest.mark.parametrize("tracer", ["particles", "dye"])
@pytest.mark.parametrize("flow", ["turbulence", "shear_layer", "source"])
def test_the_true_velocity_carries_one_frame_to_the_next(flow, tracer):
    filmed = Simulation(flow, tracer, 64, 72, frames=2, noise=0).run(seeded())
    first, second = filmed.images.numpy()
    here, half = np.indices(first.shape), filmed.velocity.mean(0).numpy()[::-1] / 2
    left = ndimage.map_coordinates(second, here + half) - ndimage.map_coordinates(
        first, here - half
    )
    assert left[4:-4, 4:-4].std() < 0.3 * (second - first).std()


def test_flow_round_the_cylinder_does_not_enter_it_and_doubles_at_its_sides():
    filmed = Simulation("cylinder", height=200, width=200, frames=2, speed=3).run(seeded())
    u = filmed.velocity[0, 0]
    blockage = (20 / 20.5) ** 2
    expected = 3 * (1 - blockage), 3 * (1 + blockage)
    assert (float(u[100, 79]), float(u[79, 100])) == pytest.approx(expected, abs=0.01)
    assert torch.equal(u.isnan(), ~filmed.fluid)


def test_a_seed_fixes_the_sequence():
    first, same, other = (Simulation(height=32, width=32).run(seeded(s)).images for s in (1, 1, 2))
    assert torch.equal(first, same)
    assert not torch.equal(first, other)
