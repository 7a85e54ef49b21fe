"""The four spectra that describe a flow and its model error."""

from dataclasses import asdict
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.fields.biot_savart import state_variance
from torchassim.fields.grid import SpectralGrid
from torchassim.priors.base import Gaussian
from torchassim.priors.spectrum import Matern

_DRIFT_DEVIATION = 100.0


class Spectra(NamedTuple):
    """The two parts of the flow, and the change of each per frame that the model misses."""

    rotational: Matern
    divergent: Matern
    rotational_error: Matern
    divergent_error: Matern

    def saved(self) -> dict[str, dict[str, float]]:
        return {name: asdict(part) for name, part in self._asdict().items()}

    @classmethod
    def restored(cls, saved: dict[str, dict[str, float]]) -> "Spectra":
        return cls(**{name: Matern(**part) for name, part in saved.items()})

    def variances(self, k2: Tensor, grid: SpectralGrid) -> Tensor:
        """Return each mode's velocity variance: (flow or error, rotational or divergent, ...)."""
        return torch.stack([part.variance(k2, grid) for part in self]).unflatten(0, (2, 2))

    def gaussians(self, grid: SpectralGrid) -> tuple[Gaussian, Gaussian]:
        """Return the distributions of a state and of a model error."""
        flow, error = self.variances(grid.k2, grid)
        # The floor keeps precisions, and their products, within single precision.
        error = torch.maximum(error, 1e-8 * flow).clamp_min(1e-22)
        flow = torch.where(flow > 0, flow.clamp_min(1e-22), 0) * grid.resolved
        flow[:, 0, 0] = _DRIFT_DEVIATION**2
        error[:, 0, 0] = self.rotational_error.rms**2 + self.divergent_error.rms**2 + 1e-4
        error = error * (flow > 0)
        return Gaussian(grid, state_variance(flow, grid)), Gaussian(
            grid, state_variance(error, grid)
        )
