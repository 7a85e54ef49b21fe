"""The Gaussian prior, given by energy spectra."""

from dataclasses import dataclass

from torch import Tensor

from torchassim.priors.base import Gaussian


@dataclass(frozen=True)
class SpectralPrior:
    """The Gaussian fitted to the data, as it stands."""

    def energy(self, state: Tensor, fitted: Gaussian) -> Tensor:
        return fitted.energy(state)
