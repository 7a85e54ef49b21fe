"""The learned prior, and its files."""

from dataclasses import replace
from pathlib import Path

import cases
import pytest
import torch
from scenes import random_state, rms, seeded
from torch.testing import assert_close

import torchassim
from torchassim import FourDVar, InputError, LearnedPrior
from torchassim.experiments.simulation import Simulation
from torchassim.fields.grid import SpectralGrid
from torchassim.priors.learned import SHIPPED
from torchassim.priors.matern import Matern, Spectra
from torchassim.priors.network import inputs_of, turned, turned_velocity

PINNED = [-0.0234, -0.029, -0.0119]
"""Users' weights rely on these inputs and layers. A change needs a new format."""


def problem(shape=(30, 30), spacing=4.0, speed=1.0):
    """Return the arguments of `denoise`: the same numbers, whatever the spacing and the speed."""
    unit = SpectralGrid(shape, (4.0 * shape[0], 4.0 * shape[1]))
    noisy = Spectra(*[Matern(1, 1, 3)] * 4).gaussians(unit)[0].velocity(random_state(unit, (2,)))
    noisy = noisy + 0.2 * torch.randn(noisy.shape, generator=seeded(1))
    grid = replace(unit, size=(spacing * shape[0], spacing * shape[1]))
    flow, none = (Matern(rms, 2 * spacing, 4.0) for rms in (speed, 0.0))
    return speed * noisy, 0.2 * speed, Spectra(flow, none, flow, none).gaussians(grid)[0]


@pytest.mark.parametrize("shape", [(8, 10), (30, 54)])
def test_the_answer_does_not_depend_on_the_speed_or_the_spacing(shape):
    prior, given = LearnedPrior(), problem(shape)
    answer = prior.denoise(*given)
    assert (answer - given[2].denoise(*given[:2])).std() > 0.003
    assert_close(prior.denoise(*problem(shape, 11.0, 0.02)) / 0.02, answer, atol=1e-3, rtol=0)


@pytest.mark.parametrize("symmetry", range(1, 8))
def test_mirrored_features_are_those_of_the_mirrored_flow(symmetry):
    noisy, noise, fitted = problem()
    slope = torch.randn(2, 2, 30, 30, generator=seeded(2))

    def features(velocity, slope):
        x, y = slope.unbind(1)
        seen = replace(fitted, information=torch.stack([x * x, x * y, y * y], dim=1))
        return inputs_of(velocity, noise, seen)[0]

    mirrored = [turned_velocity(part, symmetry) for part in (noisy, slope)]
    assert_close(features(*mirrored), turned(features(noisy, slope), symmetry), atol=1e-3, rtol=0)
    assert torch.equal(turned_velocity(mirrored[0], symmetry, back=True), noisy)


def test_it_lowers_the_error_on_a_flow_that_it_has_not_seen():
    film = Simulation(frames=3, noise=25).run(seeded(2**40))
    plain, learned = (
        torchassim.assimilate(film.images, FourDVar(**prior))
        for prior in ({}, {"prior": LearnedPrior()})
    )
    assert rms(learned.velocity - film.velocity) < 0.95 * rms(plain.velocity - film.velocity)
    assert learned.settings[0]["prior_weight"] > 0.5


def test_it_gains_a_tenth_on_a_noisy_pair_from_elsewhere(data):
    frames = torchassim.read(data / "turbulence" / "particles_noisy", stop=2)
    case = cases.against_truth(None, cases.read_truth(data / "turbulence" / "truth.nc", frames))
    plain, learned = (
        case.score(torchassim.assimilate(frames, method).velocity)
        for method in (FourDVar(), FourDVar(prior=LearnedPrior()))
    )
    assert learned < 0.9 * plain


def test_the_shipped_file_is_small_and_of_format_1_and_still_means_the_same():
    stored = torch.load(SHIPPED, weights_only=True)
    assert SHIPPED.stat().st_size < 2e6
    assert (stored["format_version"], stored["training"]["input"]) == (1, None)
    given = problem()
    missed = LearnedPrior().denoise(*given) - given[2].denoise(*given[:2])
    assert missed[0, 0, 10, 10:13].tolist() == pytest.approx(PINNED, abs=2e-4)


class Hostile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_bad_file_is_named_and_none_of_its_code_runs(tmp_path):
    path, good = tmp_path / "mine.pt", torch.load(SHIPPED, weights_only=True)
    poisoned = {name: torch.nan * value for name, value in good["network"].items()}
    for content, message in [
        (None, "cannot be read"),
        (SHIPPED.read_bytes()[:5000], "is cut off"),
        (b"", "is cut off"),
        (good | {"training": Hostile(tmp_path / "touched")}, "is cut off, or is not"),
        (torch.nn.Linear(2, 2).state_dict(), "is not a torchassim prior"),
        (good | {"format_version": 2}, "has the later format 2"),
        (good | {"network": {}}, "holds the weights of another network"),
        (good | {"network": poisoned}, "holds weights that are NaN"),
    ]:
        if content is not None:
            path.write_bytes(content) if isinstance(content, bytes) else torch.save(content, path)
        with pytest.raises(InputError, match=rf"prior\.weights: .*mine\.pt {message}"):
            LearnedPrior(path)
    assert not (tmp_path / "touched").exists()
