import math

import pytest
import torch
from scenes import double_grid, seeded

from torchassim.fields.random import gaussian_field, matern
from torchassim.priors.base import Gaussian
from torchassim.priors.matern import Spectrum, fit_spectrum

K2 = torch.logspace(-4, 0, 20, dtype=torch.float64)
MODES = torch.full_like(K2, 1e4)


def test_a_spectrum_is_recovered_from_its_variances():
    fitted = fit_spectrum(K2, 4 * matern(K2, 16.0, 3.6, 1e5), MODES, 1e5, Spectrum(), math.inf)
    assert (fitted.rms, fitted.length, fitted.slope) == pytest.approx((2, 16, 3.6), rel=1e-3)


def test_given_values_are_kept():
    given = Spectrum(rms=0.7, slope=2.0)
    fitted = fit_spectrum(K2, 4 * matern(K2, 16.0, 3.6, 1e5), MODES, 1e5, given, math.inf)
    assert (fitted.rms, fitted.slope) == (0.7, 2.0)


def test_a_draw_has_half_a_unit_of_energy_per_degree_of_freedom():
    grid = double_grid()
    variance = matern(grid.k2, 5.0, 3.0, grid.area).expand(2, -1, -1)
    energy = Gaussian(grid, variance).energy(gaussian_field(variance, grid, seeded(), (200,)))
    assert float(energy.mean()) == pytest.approx(math.prod(grid.shape), rel=0.01)
