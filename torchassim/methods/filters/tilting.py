"""A prior's part in an ensemble: it tilts the random draws towards the flows that it favours.

Weighting a Gaussian draw of covariance C by prior / Gaussian shifts it, to first order, by C times
the slope of the log of that ratio. This is one step of Langevin's equation.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.methods.filters.model import Model
from torchassim.priors.base import Prior
from torchassim.priors.forms import pull
from torchassim.priors.spectral import SpectralPrior


@dataclass(frozen=True)
class Tilt:
    prior: Prior
    weight: float = 1.0

    def slope(
        self, members: Tensor, model: Model, information: float, generator: torch.Generator
    ) -> Tensor | None:
        """`information` is the images' precision of a velocity component per unit area."""
        if isinstance(self.prior, SpectralPrior) or not self.weight:
            return None
        grid = model.grid
        noise = (max(information, 1e-6) * grid.spacing[0] * grid.spacing[1]) ** -0.5
        fitted = model.spectra.gaussians(grid)[0]
        return self.weight * pull(self.prior, members, noise, fitted, generator)


def tilted(draws: Tensor, variance: Tensor, slope: Tensor | None) -> Tensor:
    """Return draws (member, 2, ky, kx) of this variance, shifted by at most their own size."""
    if slope is None:
        return draws
    shift = variance * slope
    size = (shift.abs().square() / variance.clamp_min(1e-30)).sum((1, 2, 3), keepdim=True)
    return draws + shift * (1 + size / (variance > 0).sum()).rsqrt()
