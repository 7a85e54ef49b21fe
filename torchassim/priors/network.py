"""A small U-Net that says what the Wiener filter has missed.

Its inputs are ratios on the cells of the fit's own grid, which follows what the data resolve. So
it knows nothing of the frame's size, the speed or the spacing.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchassim.fields.biot_savart import state_of, velocity_of
from torchassim.fields.grid import SpectralGrid
from torchassim.priors.base import Gaussian

CHANNELS = 12
_WIDTHS = (24, 40, 56)


def inputs_of(noisy: Tensor, noise: float, fitted: Gaussian) -> tuple[Tensor, float]:
    """Return the features (n, CHANNELS, y, x), and the output's unit: the Wiener filter's error."""
    grid, cell = fitted.grid, math.sqrt(math.prod(fitted.grid.spacing))
    gain, state = fitted.gain(noise)[0] * (grid.k2 > 0), state_of(noisy, grid)
    information = fitted.information
    if information is None:
        information = noisy.new_tensor([1, 0, 1])[:, None, None].expand(len(noisy), 3, *grid.shape)
        information = information / noise**2
    xx, xy, yy = (information * noise**2).unbind(1)
    trace = (xx + yy).clamp_min(0)
    seen = trace / (trace + 0.1)

    def rms(fields: Tensor) -> Tensor:
        return ((seen * fields.square()).sum() / seen.sum().clamp_min(1e-6)).sqrt() + 1e-20

    vorticity_hat, (kx, ky) = gain * state[:, 0], grid.k
    strains = (kx * kx - ky * ky) * grid.inverse_k2, 2 * kx * ky * grid.inverse_k2
    high_passes = (1 - gain).sqrt(), (1 - gain) * gain.clamp_min(1e-4) ** -0.6
    symbols = torch.stack([torch.ones_like(kx), *strains, *high_passes])
    vorticity, shear, strain, fine, finest = grid.to_physical(symbols[:, None] * vorticity_hat)
    error = ((1 - gain) * fitted.variance[0] * grid.inverse_k2 * grid.multiplicity).sum().sqrt()
    size, flat = rms(vorticity), torch.ones_like(seen)
    features = [
        *(torch.asinh(part / size) for part in (vorticity, shear, strain)),
        *(torch.asinh(part / rms(part)) for part in (fine, finest)),
        (xx - yy) / (trace + 0.1),
        2 * xy / (trace + 0.1),
        seen,
        torch.log1p(trace),
        flat * (error / (size * cell)).log().clamp(-4, 2) / 2,
        flat * (rms(fine) / size).log().clamp_min(-4),
        flat * (error / noise).log().clamp(-3, 3),
    ]
    return torch.stack(features, dim=1), float(error)


def _block(inputs: int, outputs: int, layers: int = 2, stride: int = 1) -> nn.Sequential:
    block = nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, padding=1), nn.SiLU())
    for _ in range(layers - 1):
        block.extend([nn.Conv2d(outputs, outputs, 3, padding=1), nn.SiLU()])
    return block


class Network(nn.Module):
    """From features to a velocity (n, 2, y, x) without divergence, in the unit of `inputs_of`."""

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.down = nn.ModuleList(
            [_block(CHANNELS, fine), _block(fine, middle, 2, 2), _block(middle, coarse, 3, 2)]
        )
        self.narrow = nn.ModuleList([nn.Conv2d(coarse, middle, 1), nn.Conv2d(middle, fine, 1)])
        self.up = nn.ModuleList([_block(middle, middle), _block(fine, fine)])
        self.out = nn.Conv2d(fine, 3, 3, padding=1)
        nn.init.zeros_(self.out.weight)

    def forward(self, features: Tensor) -> Tensor:
        levels, values = [], features.contiguous(memory_format=torch.channels_last)
        for block in self.down:
            levels.append(values := block(values))
        for narrow, block, finer in zip(self.narrow, self.up, levels[-2::-1], strict=True):
            values = F.interpolate(narrow(values), scale_factor=2.0, mode="nearest")
            values = block(finer + values[..., : finer.shape[-2], : finer.shape[-1]])
        return _solenoidal(self.out(values).contiguous())


def _solenoidal(outputs: Tensor) -> Tensor:
    """A vortex is local in its vorticity, and a jet in its velocity, so the network gives both."""
    shape = outputs.shape[-2], outputs.shape[-1]
    grid = SpectralGrid(shape, shape, outputs.device, outputs.dtype)
    vorticity_hat = state_of(outputs[:, :2], grid)[:, 0] + grid.to_spectral(outputs[:, 2]) / 4
    vorticity_hat = vorticity_hat * (grid.k2 > 0)
    return velocity_of(torch.stack([vorticity_hat, 0 * vorticity_hat], dim=1), grid)


def turned(features: Tensor, symmetry: int) -> Tensor:
    """Return the features of a mirror image: bit 0 flips x, bit 1 flips y, and bit 2 swaps them."""
    signs = [1.0] * CHANNELS
    for bit, odd in enumerate(((0, 1, 3, 4, 6), (0, 1, 3, 4, 6), (0, 2, 3, 4, 5))):
        if symmetry >> bit & 1:
            features = features.mT if bit == 2 else features.flip(-1 - bit)
            signs = [-sign if n in odd else sign for n, sign in enumerate(signs)]
    return features * features.new_tensor(signs)[:, None, None]


def turned_velocity(velocity: Tensor, symmetry: int, back: bool = False) -> Tensor:
    """Return the same mirror image of velocities (..., 2, y, x), or undo it."""
    for bit in (2, 1, 0) if back else (0, 1, 2):
        if symmetry >> bit & 1 and bit == 2:
            velocity = velocity.mT.flip(-3)
        elif symmetry >> bit & 1:
            signs = velocity.new_tensor([1, -1] if bit else [-1, 1])[:, None, None]
            velocity = velocity.flip(-1 - bit) * signs
    return velocity
