"""A prior's part in an ensemble: it shifts the random draws towards the flows that it favours."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.methods.ensemble.model import Model
from torchassim.priors.adapters import shift_of_draws
from torchassim.priors.base import Prior
from torchassim.priors.spectral import SpectralPrior


@dataclass(frozen=True)
class Tilt:
    prior: Prior
    weight: float
    generator: torch.Generator

    @property
    def acts(self) -> bool:
        return self.weight > 0 and not isinstance(self.prior, SpectralPrior)

    def shift(self, members: Tensor, variance: Tensor, model: Model, information: float) -> Tensor:
        """Return that of draws about these members: at most about as large as the draws.

        `information` is the images' precision of a velocity component per unit area.
        """
        grid = model.grid
        noise = (max(information, 1e-6) * grid.spacing[0] * grid.spacing[1]) ** -0.5
        fitted = model.spectra.gaussians(grid)[0]
        shift = shift_of_draws(self.prior, members, variance, noise, fitted, self.generator)
        size = (shift.abs().square() / variance.clamp_min(1e-30)).sum((1, 2, 3), keepdim=True)
        return self.weight * shift * (1 + size / (variance > 0).sum()).rsqrt()
