"""A first guess for small frames, whose pyramid is too low to find a large shift."""

import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.resize import fill
from torchassim.observations.alignment import both_frames, pyramid_scales
from torchassim.observations.brightness import band_pass

# All of these constants are heuristics.
_REACH = 32
"""The largest shift that is looked for, in pixels."""
_BLUR, _BACKGROUND = 1.0, 6.0
"""The widths of the band-pass filter, in pixels."""
_SIGNIFICANT, _CLEARLY = 5.0, 1.5
"""A peak must be the first of these times the RMS of the correlation, and the second times the
highest peak within the pyramid's reach."""


def large_drift(images: Tensor) -> Tensor:
    """Return each pair's uniform shift (pair, 2, 1, 1), or 0 if the pyramid can do without it.

    It is the peak of the cross-correlation, in whole pixels. Small frames have a low pyramid.
    """
    canvas = Canvas.around(images, _REACH // 2)
    grid, near = canvas.pixels, pyramid_scales(canvas)[0]
    if 2 * near >= _REACH:
        return images.new_zeros(len(both_frames(images)[0]), 2, 1, 1)
    values = canvas.embed(images)
    seen = (~values.isnan()).to(images.dtype)
    passed = band_pass(grid.k2, _BLUR, _BACKGROUND)
    detail = seen * grid.to_physical(passed * grid.to_spectral(fill(values)))
    products, overlap = (
        grid.to_physical(grid.to_spectral(second) * grid.to_spectral(first).conj()).flatten(1)
        for first, second in map(both_frames, (detail, seen))
    )
    y, x = (torch.fft.fftfreq(n, 1 / n, device=images.device) for n in grid.shape)
    shifts = torch.stack(torch.meshgrid(x, y, indexing="xy")).flatten(1).to(images.dtype)
    distance = shifts.norm(dim=0)
    usable = (distance <= _REACH) & (overlap > 0.3 * overlap[:, :1])
    # Over the root of the overlap, chance is the same at every shift.
    score = usable * products / overlap.clamp_min(1e-9).sqrt()
    chance = (score.square().sum(1) / usable.sum(1).clamp_min(1)).sqrt()
    peak, where = score.max(1)
    best_near = (score * (distance <= near)).amax(1)
    found = (peak > _SIGNIFICANT * chance) & (peak > _CLEARLY * best_near)
    return (shifts[:, where] * found).T[..., None, None]
