"""The stochastic vorticity model: (4.1) and (4.4) of Beyou et al."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.dynamics.models import Model, UserModel
from torchassim.fields.biot_savart import state_variance
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import centred_fields
from torchassim.priors.matern import Spectra

_DISSIPATION = 0.02  # The share of the shortest wave that viscosity takes in a step. A heuristic.


@dataclass(frozen=True)
class StochasticModel:
    """dξ = (-∇ξ·v + ν Δξ) dt + η dB, or another model with the same forcing.

    The forcing is Kraichnan's: white in time and free of divergence, with an energy spectrum
    k^-(ζ+1) from the scale `length` down to the grid's. That is `rotational_error`, whose slope is
    ζ + 1. `divergent_error` forces the divergence in the same way.
    """

    grid: SpectralGrid
    spectra: Spectra
    candidates: Sequence[Model]
    """One model, or two with the simpler first."""
    score: float = 0.0
    """How much better the second has lately forecast than the first. Its sign chooses."""

    @property
    def chosen(self) -> Model:
        return self.candidates[-1 if self.score > 0 else 0]

    @property
    def default_viscosity(self) -> float:
        return _DISSIPATION / self.grid.k_max**2

    @property
    def dynamics(self) -> Dynamics:
        return self.dynamics_of(self.chosen, self.default_viscosity)

    def dynamics_of(self, model: Model, viscosity: float) -> Dynamics:
        """A user's model may make divergence, which is removed if the flow is to have none."""
        diverges = self.spectra.divergent.rms > 0 or not isinstance(model, UserModel)
        return model.on(self.grid, diverges=diverges, viscosity=viscosity)

    @cached_property
    def variances(self) -> Tensor:
        """Of a state's coefficients: (flow or forcing, vorticity or divergence, ky, kx)."""
        variances = self.spectra.variances(self.grid.k2, self.grid) * self.grid.resolved
        # The drift varies as much as the longest waves.
        variances[..., 0, 0] = variances[..., 0, 1].sum(1, keepdim=True)
        return state_variance(variances, self.grid)

    def forcing(self, members: int, generator: torch.Generator) -> Tensor:
        """Draw η dB over one frame, for each member."""
        return centred_fields(self.variances[1], self.grid, generator, members)

    def variance_beside_members(self, duration: float, wavenumber: float) -> Tensor:
        """Return the variance of u, or of v, from this much forcing and from shorter waves."""
        grid = self.grid
        forcing = (self.variances[1] * grid.inverse_k2 * grid.multiplicity).sum()
        return (duration * forcing + self.spectra.beyond(wavenumber)) / 2
