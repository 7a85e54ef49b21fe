"""Telling the white noise of images from the rest, by their spectra."""

from dataclasses import replace

import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.conjugate_gradients import conjugate_gradients
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import fill
from torchassim.fields.rings import Radial

_TAIL = 0.03
"""Edges and fronts keep a spectrum from falling faster than k⁻⁴ by more than this factor."""
_WHITE_FROM = 2.2
"""In radians per pixel."""
_GAP_FADE, _KRIGING_STEPS = 4.0, 40


def tracer_spectrum(images: Tensor) -> Radial:
    """Return the spectral density of frames (time, y, x) without their white noise."""
    whole, white, excess = _above_white(images)
    tail = _TAIL * (excess * whole.k**4).cummax(0).values / whole.k**4
    return replace(whole, values=excess.maximum(tail).maximum(1e-3 * white / whole.k**2) + 1e-10)


def coherent_part(residual: Tensor) -> Tensor:
    """Return a residual (time, y, x) without its white noise, fading to 0 inside its gaps."""
    whole, white, excess = _above_white(residual)
    canvas = Canvas.around(residual, min(residual.shape[-2:]) // 8)
    grid, values = canvas.pixels, canvas.embed(residual)
    seen, floor = ~values.isnan(), 1e-6 * white
    signal = replace(whole, values=excess.maximum(floor)).on(grid)

    def covariance(weights: Tensor) -> Tensor:
        return grid.to_physical(signal * grid.to_spectral(weights))

    def whiten(fields: Tensor) -> Tensor:
        return seen * grid.to_physical(grid.to_spectral(fields) / (signal + white))

    def observed(weights: Tensor) -> Tensor:
        return seen * covariance(weights) + white * weights

    weights = conjugate_gradients(observed, values.nan_to_num(), whiten, _KRIGING_STEPS)
    return canvas.crop(covariance(weights))


def _above_white(images: Tensor) -> tuple[Radial, Tensor, Tensor]:
    """Return the spectral density of fields, that of their white noise, and what exceeds it."""
    shape = images.shape[-2], images.shape[-1]
    grid = SpectralGrid(shape, shape, images.device, images.dtype)
    y, x = (torch.hann_window(n + 1, device=grid.device)[1:] for n in shape)
    taper, seen = y[:, None] * x, ~images.isnan()
    # Gaps are bridged so that they have no edges, and fade out so that the bridges add nothing.
    filled = fill(images)
    taper = taper * grid.blur(seen.to(images), _GAP_FADE).clamp_min(0)
    filled = filled - (taper * filled).sum((1, 2), True) / taper.sum((1, 2), True).clamp_min(1e-6)
    shown = (taper.square() * seen).mean((1, 2)).sum().clamp_min(1e-6)
    whole = Radial.of(grid.power(grid.to_spectral(taper * filled)).sum(0) * grid.area / shown, grid)
    white = whole.values[whole.k > min(_WHITE_FROM, float(whole.k[-2]))].mean() + 1e-12
    # What chance alone might add to a ring is not counted.
    return whole, white, whole.values - white * (1 + 3 / (whole.modes * len(images) / 4).sqrt())
