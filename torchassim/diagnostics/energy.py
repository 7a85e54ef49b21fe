"""How the kinetic energy of a flow is shared among scales, and between its mean and the rest."""

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import fill

_SHELLS_PER_OCTAVE = 6


def energy_spectrum(velocity: Tensor) -> tuple[Tensor, Tensor]:
    """Return wavenumbers k, in cycles per pixel, and E(k) of a velocity (2, y, x), on the CPU.

    ∫E dk is ½⟨|u - ⟨u⟩|²⟩ under a Hann window, which keeps the edges from adding fine scales.
    NaN is filled in smoothly, and does not count in that mean.
    """
    rows, columns = velocity.shape[-2:]
    down, across = (
        torch.hann_window(n + 2, periodic=False, device=velocity.device)[1:-1].double()
        for n in (rows, columns)
    )
    taper = down[:, None] * across
    weight = taper.square() * ~velocity[0].isnan()
    weight /= weight.sum().clamp_min(1e-30)
    power, energy = torch.zeros(rows, columns // 2 + 1, dtype=torch.float64, device="cpu"), 0.0
    for part in velocity:  # One at a time, since a frame can be large.
        fluctuation = fill(part).double()
        fluctuation -= (weight * fluctuation).sum()
        energy += float((weight * fluctuation.square()).sum()) / 2
        power += torch.fft.rfft2(taper * fluctuation).abs().square().cpu()

    ky = torch.fft.fftfreq(rows, dtype=torch.float64, device="cpu")
    kx = torch.fft.rfftfreq(columns, dtype=torch.float64, device="cpu")
    k = torch.hypot(ky[:, None], kx)
    count = SpectralGrid((rows, columns), (rows, columns), dtype=torch.float64).multiplicity
    power *= energy / (count * power).sum().clamp_min(1e-300)
    inside = (k > 0) & (k <= 0.5)
    k, power, count = k[inside], power[inside], count[inside]
    # Wavenumber shells are one mode wide at first, and then grow in proportion to k.
    modes, growth = k * max(rows, columns), 2 ** (1 / _SHELLS_PER_OCTAVE)
    knee = 1 / (growth - 1)
    shell = torch.where(modes < knee, modes, knee + _SHELLS_PER_OCTAVE * (modes / knee).log2())
    shell = shell.round().long()
    sizes = shell.bincount(count)
    centres, mean_power = ((shell.bincount(count * v) / sizes)[sizes > 0] for v in (k, power))
    return centres, 2 * torch.pi * centres * mean_power * rows * columns


class Moments:
    """The mean and the variance over time of fields that arrive one by one, by Welford's update.

    NaN does not count.
    """

    def __init__(self) -> None:
        self.records = 0
        self._count = self._mean = self._squares = torch.zeros(())

    def add(self, field: Tensor) -> None:
        known = ~field.isnan()
        self.records += 1
        self._count = self._count + known
        change = torch.where(known, field.double() - self._mean, 0)
        step = change / self._count.clamp_min(1)
        self._mean, self._squares = self._mean + step, self._squares + change * (change - step)

    @property
    def mean(self) -> Tensor:
        return self._mean.masked_fill(self._count == 0, torch.nan)

    @property
    def variance(self) -> Tensor:
        return self._squares / self._count


def turbulence_intensity(velocity: Moments) -> Tensor:
    """Return √((⟨u'²⟩ + ⟨v'²⟩) / 2) (y, x), over the RMS speed of the whole mean flow.

    Over the local mean speed, it would be infinite at every stagnation point.
    """
    reference = velocity.mean.square().sum(0).nanmean().sqrt()
    return velocity.variance.mean(0).sqrt() / reference.clamp_min(1e-30)
