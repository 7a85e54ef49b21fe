"""What the spectra of a flow and of its model error predict of a fit.

The tool is a homogeneous approximation of the true problem: every pixel tells as much as the
average one, and the model only turns phases. Each Fourier mode in space and cosine mode in time is
then a scalar Gaussian, and all that a fit should show is known in closed form.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid
from torchassim.priors.matern import Spectra

SLOW_CHANGE = 0.7
"""cos ω, at the frequency that is typical of the changes that a fit follows."""
_NEGLIGIBLE_SHARE = 0.02
_FINEST_SIGNAL_TO_NOISE = 10.0


@dataclass(frozen=True)
class ObservationStatistics:
    """How well the images of a window show the velocity."""

    pairs: int
    information: float
    """Precision of one velocity component per unit area, in one pair."""
    correlation: float = 0.0
    """Between the errors of successive pairs."""
    weight: float = 1.0
    """What the data term is multiplied by."""

    @classmethod
    def of(cls, pairs: int, information: float, correlation: float) -> "ObservationStatistics":
        """Weight the data by their noise at the slow changes that a fit follows.

        The cost takes pairs as independent. At frequency ω their noise is really 1 + 2c cos ω
        times that, where c is the correlation.
        """
        noise = 1 + 2 * SLOW_CHANGE * correlation * (1 - 1 / pairs)
        return cls(pairs, information, correlation, 1 / noise)

    def capped(self, spectra: Spectra, grid: SpectralGrid) -> "ObservationStatistics":
        """Lower the weight on a grid too coarse for the data, where finer flow acts as noise."""
        finest = float(spectra.variances(torch.tensor(grid.k_max**2, device="cpu"), grid)[0].max())
        signal_to_noise = finest * grid.area * self.information * self.pairs
        limit = _FINEST_SIGNAL_TO_NOISE / max(signal_to_noise, 1e-12)
        return replace(self, weight=min(self.weight, limit))


class HomogeneousApproximation:
    """The homogeneous problem at wavenumbers k² (n,). Arrays are (time mode, part, n)."""

    def __init__(
        self, spectra: Spectra, statistics: ObservationStatistics, k2: Tensor, grid: SpectralGrid
    ) -> None:
        pairs = statistics.pairs
        modes = torch.arange(pairs, device=k2.device, dtype=k2.dtype)
        frequency = math.pi / pairs * modes[:, None, None]
        self.variances = spectra.variances(k2, grid).clamp_min(1e-40)
        roughness = 2 - 2 * frequency.cos()
        # Each of the two quadratic terms' share in a mode's prior precision, as (term, ...).
        terms = torch.stack([torch.full_like(roughness, 1 / pairs), roughness])
        terms = terms / self.variances[:, None]
        self.prior = 1 / terms.sum(0)
        self.shares = terms * self.prior
        precision = grid.area * max(statistics.information, 1e-12)
        signal = statistics.weight * precision * self.prior
        self.gain = signal / (1 + signal)
        neighbours = frequency.cos() - (1 + (frequency > 0) * frequency.cos()) / pairs
        self.noise = (1 + 2 * statistics.correlation * neighbours) / precision

    def expected_energy(self) -> Tensor:
        """Return twice the mean of the prior and model terms per mode of a fit: (term, part, n)."""
        return (self.shares * self.gain**2 * (1 + self.noise / self.prior)).sum(1)

    def freedom(self) -> Tensor:
        """Return how many values the data decide for each term, per mode: (term, part, n)."""
        return (self.shares * self.gain).sum(1)

    def error_variance(self) -> Tensor:
        """Return the variance of the velocity error per mode and time: (n,)."""
        return ((1 - self.gain) ** 2 * self.prior + self.gain**2 * self.noise).mean(0).sum(0)


def resolution(
    spectra: Spectra, statistics: ObservationStatistics, grid: SpectralGrid
) -> tuple[float, float]:
    """Return the wavenumber up to which a grid should reach, and the RMS error to expect.

    Finer modes would together take only a small share off the squared error.
    """
    k, modes = _radial_modes(grid, math.pi)
    approximation = HomogeneousApproximation(spectra, statistics, k**2, grid)
    error = modes * approximation.error_variance()
    gain = (modes * approximation.prior.mean(0).sum(0) - error).clamp_min(0)
    worthwhile = gain.flip(0).cumsum(0).flip(0) > _NEGLIGIBLE_SHARE * error.sum()
    return float(k[min(int(worthwhile.sum()), len(k) - 1)]), math.sqrt(error.sum())


def complexity(spectra: Spectra, statistics: ObservationStatistics, grid: SpectralGrid) -> float:
    """Return the evidence's Occam term: the log of the prior volume over the posterior volume."""
    k, modes = _radial_modes(grid, grid.k_max)
    gain = HomogeneousApproximation(spectra, statistics, k**2, grid).gain
    return float(-(modes * torch.log1p(-gain)).sum() / 2)


def _radial_modes(grid: SpectralGrid, k_max: float) -> tuple[Tensor, Tensor]:
    """Return wavenumbers from the box's longest wave up, and how many modes each stands for."""
    longest = 2 * math.pi / max(grid.size)
    k = torch.logspace(math.log10(longest), math.log10(k_max), 96, device="cpu").double()
    return k, grid.area / (2 * math.pi) * k**2 * (k[1] / k[0]).log()
