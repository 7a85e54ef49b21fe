"""The aperture problem: a tracer that is drawn into filaments hides the motion along them."""

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid

_WIDTH = 5.0
"""Pixels that the structure tensor is averaged over: enough to hold several particles."""
_COHERENCE = (0.55, 0.9)
"""From the most that scattered particles show by chance, to that of a clear filament."""


def hidden_direction(structure: Tensor, grid: SpectralGrid) -> Tensor:
    """Return the projector onto the image's contours, faded to 0 where they have no one direction.

    Both it and the structure tensor ∇I ∇Iᵀ have their entries xx, xy and yy on axis -3.
    """
    xx, xy, yy = grid.blur(structure, _WIDTH).unbind(-3)
    trace = (xx + yy).maximum(1e-3 * (xx + yy).mean((-2, -1), keepdim=True)).clamp_min(1e-30)
    cos, sin = (xx - yy) / trace, 2 * xy / trace
    coherence = torch.hypot(cos, sin).clamp_min(1e-6)
    low, high = _COHERENCE
    fade = ((coherence - low) / (high - low)).clamp(0, 1)
    entries = [1 - cos / coherence, -sin / coherence, 1 + cos / coherence]
    return fade.unsqueeze(-3) * torch.stack(entries, dim=-3) / 2
