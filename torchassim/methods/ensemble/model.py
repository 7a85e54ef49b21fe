"""The stochastic vorticity model: (4.1) and (4.4) of Beyou et al."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics, Persistence
from torchassim.dynamics.closure import Closure
from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.fields.biot_savart import state_variance
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import centred_fields
from torchassim.priors.matern import Spectra

_DISSIPATION = 0.02
"""What the shortest wave loses per frame, unless a viscosity is given."""


@dataclass(frozen=True)
class Model:
    """dξ = (-∇ξ·v + ν Δξ) dt + η dB, or persistence with the same forcing.

    The forcing is Kraichnan's: white in time and free of divergence, with an energy spectrum
    k^-(ζ+1) from the scale `length` down to the grid's. That is `rotational_error`, whose slope is
    ζ + 1. `divergent_error` forces the divergence in the same way.
    """

    grid: SpectralGrid
    spectra: Spectra
    lead: float = 0.0
    """How much better Navier-Stokes has lately forecast than persistence. Its sign chooses."""
    viscosity: float | None = None
    closure: Closure | None = None

    @property
    def navier_stokes(self) -> NavierStokes:
        usual = _DISSIPATION / self.grid.k_max**2
        viscosity = usual if self.viscosity is None else self.viscosity
        return NavierStokes(self.grid, viscosity, closure=self.closure)

    @property
    def dynamics(self) -> Dynamics:
        return self.navier_stokes if self.lead > 0 else Persistence()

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

    def variance_beside_members(self, duration: float) -> Tensor:
        """Return the variance of u, or of v, from this much forcing and from unresolved eddies."""
        grid = self.grid
        forcing = (self.variances[1] * grid.inverse_k2 * grid.multiplicity).sum()
        unresolved = sum(part.beyond(grid.k_max) for part in self.spectra[:2])
        return (duration * forcing + unresolved) / 2
