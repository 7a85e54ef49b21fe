import numpy as np
import pytest
import torch
from scenes import seeded
from scipy import ndimage

from torchassim.experiments.simulation import Simulation


@pytest.mark.parametrize("tracer", ["particles", "dye"])
@pytest.mark.parametrize(
    "flow", ["turbulence", "shear_layer", "source", "wall_layer", "jet", "sheet"]
)
def test_the_true_velocity_carries_one_frame_to_the_next(flow, tracer):
    # A jet moves only a quarter of the frame, and must outweigh the dye's diffusion in the rest.
    faster = {"speed": 4} if flow == "jet" else {}
    filmed = Simulation(flow, tracer, 64, 72, frames=2, noise=0, **faster).run(seeded())
    first, second = filmed.images.numpy()
    here, half = np.indices(first.shape), filmed.velocity.mean(0).nan_to_num().numpy()[::-1] / 2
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


def test_the_wall_lies_between_two_rows_and_the_fluid_sticks_to_it():
    filmed = Simulation("wall_layer", height=48, width=64, frames=2, speed=4).run(seeded())
    assert filmed.fluid[:, 0].tolist() == [True] * 39 + [False] * 9
    assert float(filmed.velocity[0, 0, 38].mean()) == pytest.approx(4 * 0.1 / 10, rel=0.2)


def test_particles_have_their_size_and_density_and_fade_as_they_cross_the_sheet():
    def film(**camera):
        return Simulation("source", frames=2, speed=0, noise=0, **camera).run(seeded()).images - 10

    for size in (1.0, 4.0):
        image = film(particle_size=size, particle_density=0.002)[0].numpy()
        peaks = (image == ndimage.maximum_filter(image, 3)) & (image > 10)
        assert peaks.sum() == pytest.approx(0.002 * 128**2, rel=0.4)
        # The light of a spot over its peak is 2πσ², or one pixel if that is more.
        area = max(2 * np.pi * (size / 4) ** 2, 1)
        assert area <= image.sum() / image[peaks].sum() < 1.6 * area
    still, crossing = (np.corrcoef(film(crossing=c).flatten(1))[0, 1] for c in (0, 0.5))
    assert still == pytest.approx(1)
    assert crossing < 0.7
