"""A periodic grid and its Fourier space. Names that end in `_hat` hold Fourier coefficients."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

_FAINTEST = 40.0


def fft_size(at_least: float) -> int:
    """Return the smallest even size, at least this, with no prime factor above 5."""
    size = max(2, 2 * math.ceil(at_least / 2))
    while 30 ** size.bit_length() % size:
        size += 2
    return size


@dataclass(frozen=True)
class SpectralGrid:
    """`shape` = (rows, columns) cells that tile a periodic box of `size` = (height, width) pixels.

    Values sit at cell centres. Coefficients are amplitudes (`norm="forward"`), so the one at
    k = 0 is the mean and their size does not depend on the resolution.
    """

    shape: tuple[int, int]
    size: tuple[float, float]
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    dtype: torch.dtype = torch.float32

    def with_spacing(self, spacing: float) -> "SpectralGrid":
        """Return a grid over the same box, with cells at most `spacing` pixels wide."""
        rows, columns = (fft_size(max(8, side / spacing - 1e-6)) for side in self.size)
        return replace(self, shape=(rows, columns))

    @property
    def spacing(self) -> tuple[float, float]:
        return self.size[0] / self.shape[0], self.size[1] / self.shape[1]

    @property
    def area(self) -> float:
        return self.size[0] * self.size[1]

    @cached_property
    def k(self) -> Tensor:
        """The wave vectors (kx, ky) in radians per pixel, as (2, ky, kx)."""
        (rows, columns), (dy, dx) = self.shape, self.spacing
        ky = torch.fft.fftfreq(rows, dy, device=self.device, dtype=self.dtype)
        kx = torch.fft.rfftfreq(columns, dx, device=self.device, dtype=self.dtype)
        return 2 * math.pi * torch.stack(torch.meshgrid(kx, ky, indexing="xy"))

    @cached_property
    def k2(self) -> Tensor:
        return self.k.square().sum(0)

    @cached_property
    def inverse_k2(self) -> Tensor:
        """1/k², and 0 for the mean."""
        return torch.where(self.k2 > 0, 1 / self.k2, 0)

    @cached_property
    def ik(self) -> Tensor:
        """The symbol of the gradient. Nyquist modes have no odd derivative."""
        dy, dx = self.spacing
        kx, ky = self.k
        below = (kx.abs() * dx < 0.99999 * math.pi) & (ky.abs() * dy < 0.99999 * math.pi)
        return 1j * self.k * below

    @property
    def k_max(self) -> float:
        """The limit of the two-thirds rule: products of modes under it do not alias under it."""
        return 2 / 3 * math.pi / max(self.spacing)

    @cached_property
    def resolved(self) -> Tensor:
        """1 for the modes under `k_max`, otherwise 0."""
        return (self.k2 < 0.9999 * self.k_max**2).to(self.dtype)

    @cached_property
    def resolved_places(self) -> Tensor:
        """Their places among the flattened modes, found on the host so that it need not wait."""
        (rows, columns), (dy, dx) = self.shape, self.spacing
        k = 2 * math.pi * np.hypot(np.fft.fftfreq(rows, dy)[:, None], np.fft.rfftfreq(columns, dx))
        # The limit is a little above that of `resolved`, so that rounding loses no mode.
        places = np.flatnonzero(k**2 < 0.99995 * self.k_max**2)
        return torch.as_tensor(places, device=self.device)

    @cached_property
    def multiplicity(self) -> Tensor:
        """How many modes each stored one stands for: itself, and mostly its conjugate too."""
        column = torch.arange(self.shape[1] // 2 + 1, device=self.device)
        return (2 - (2 * column % self.shape[1] == 0).to(self.dtype)).expand_as(self.k2)

    def to_spectral(self, values: Tensor) -> Tensor:
        return torch.fft.rfft2(values, norm="forward")

    def to_physical(self, values_hat: Tensor) -> Tensor:
        return torch.fft.irfft2(values_hat, s=self.shape, norm="forward")

    def power(self, values_hat: Tensor) -> Tensor:
        """Return each stored mode's share of the field's mean square."""
        real, imaginary = values_hat.real, values_hat.imag
        return real.square().addcmul(imaginary, imaginary) * self.multiplicity

    def gradient(self, values_hat: Tensor) -> Tensor:
        """Return the coefficients of (∂/∂x, ∂/∂y), as (..., 2, ky, kx)."""
        return self.ik * values_hat.unsqueeze(-3)

    def gaussian(self, width: float) -> Tensor:
        """Return the symbol of a Gaussian blur whose standard deviation is `width` pixels."""
        # Numbers too small to be normal would slow all that is done with them.
        return torch.exp((-0.5 * width**2 * self.k2).clamp_min(-_FAINTEST))

    def blur(self, values: Tensor, width: float) -> Tensor:
        return self.to_physical(self.to_spectral(values) * self.gaussian(width))

    def resample(self, values_hat: Tensor, target: "SpectralGrid") -> Tensor:
        """Return the coefficients on another grid over the same box: the modes that both hold."""
        if target.shape == self.shape:
            return values_hat
        rows, columns = ((min(n) + 1) // 2 for n in zip(self.shape, target.shape, strict=True))
        dy, dx = ((new - old) / 2 for old, new in zip(self.spacing, target.spacing, strict=True))
        result = values_hat.new_zeros(*values_hat.shape[:-2], *target.k2.shape)
        along_x = torch.exp(1j * dx * self.k[0, :1, :columns])
        for part in (slice(rows), slice(1 - rows, None))[: min(rows, 2)]:
            to_new_centres = along_x * torch.exp(1j * dy * self.k[1, part, :1])
            result[..., part, :columns] = values_hat[..., part, :columns] * to_new_centres
        return result
