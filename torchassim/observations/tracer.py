"""Places that are in view but hold no tracer, such as a shadow, unseeded fluid or an empty core.

A place is empty if it lies in a disc that has far less contrast than the frame, that looks like a
camera's noise, and that is too wide to be a chance gap between the particles of this frame.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.local_mean import local_mean
from torchassim.fields.resize import fill, resize

_BLUR, _BACKGROUND = 0.8, 3.0
"""Widths in pixels between which the contrast of a tracer is measured."""
_CELL = 2
"""Pixels. The discs are placed on cells of this width."""
_NEAR, _WIDE = 3.0, 9.0
"""Widths in pixels between which the contrast varies from particle to particle."""
_PARTICLES_PER_DISC = 7.0
"""A disc is so wide that it would hold this many on average, and none once in 1,000 times."""
_RADII = (8.0, 48.0)
"""The least and the largest radius of a disc, in pixels."""
_LEAST_COVER = 0.75
"""So much of a disc must be in view. With less, it would often be empty by chance."""
_SKEWED = 0.3
"""The least skewness of particles' detail. Dye has none, and is often faint where it is even."""
_SPREAD = 2.5
"""Pixels beyond its own image at which a filtered particle still adds contrast."""
_FAINT, _DARK, _BLANK = 0.12, 0.03, 0.003
"""An empty disc has under these shares of the frame's usual variance: if it looks like white
Gaussian noise, if it looks like white noise of any kind, and whatever it looks like. They were set
on real and simulated particle images."""
_DEEP, _UNKNOWN_SHARE = 10.0, 0.1
"""Some such lengths in pixels from any tracer, an error bar is at least this share of the speed."""
_NOISE_TOLERANCE = 1.7
"""The factor by which a disc may exceed the kurtosis and the smoothness of white Gaussian noise."""


def without_tracer(images: Tensor) -> Tensor:
    """Return where images (time, y, x) show no tracer. It is false where they are NaN."""
    return torch.stack([_empty_discs(image) for image in images]) & ~images.isnan()


def shows_particles(image: Tensor) -> bool:
    """Return whether the detail of an image (y, x) is spots on a background, dark or bright."""
    return bool(_moments(image)[1].abs() > _SKEWED)


def least_deviation(empty: Tensor, velocity: Tensor) -> Tensor:
    """Return the least error bar (time, 1, y, x) of a velocity (time, 2, y, x) in the empty places.

    A method continues the flow into them as smoothly as it is outside. Deep inside, where there may
    be a body or another stream, that deserves little trust however smooth the rest is.
    """
    speed = velocity.square().sum(1).nanmean((1, 2), keepdim=True).sqrt()
    depth = local_mean(empty.to(velocity), _DEEP).square()
    return (_UNKNOWN_SHARE * speed * depth * empty)[:, None]


def _empty_discs(image: Tensor) -> Tensor:
    moments, skewness = _moments(image)
    fields = F.avg_pool2d(moments, _CELL, ceil_mode=True)
    canvas = Canvas.around(fields, math.ceil(_RADII[1] / _CELL / 2))
    grid, fields = canvas.pixels, canvas.embed(fields, margin=0)
    fields_hat, seen = grid.to_spectral(fields), fields[0]

    def means(symbol: Tensor, count: int) -> tuple[Tensor, ...]:
        sums = grid.to_physical(fields_hat[: 1 + count] * symbol)
        return sums[0], *(sums[1:] / sums[0].clamp_min(0.01))

    near, wide = (means(grid.gaussian(width / _CELL), 1)[1] for width in (_NEAR, _WIDE))
    # Weighting each place by its own contrast keeps the empty places out of what is usual.
    weight = seen * wide.clamp_min(0).sqrt()
    weight = weight / weight.sum().clamp_min(1e-30)
    usual = (weight * wide.clamp_min(1e-30).log()).sum().exp()
    # The relative variance of a sum over randomly placed particles is 1 over their number.
    scatter = (weight * ((near - wide) / wide.maximum(_FAINT * usual)).square()).sum()
    windows = 1 / _NEAR**2 + 1 / _WIDE**2 - 4 / (_NEAR**2 + _WIDE**2)
    radius = (4 * _PARTICLES_PER_DISC * scatter / windows).sqrt().clamp(*_RADII)
    y, x = (torch.fft.fftfreq(side, 1 / side, device=grid.device) for side in grid.shape)
    # The filters spread each particle, so the tracer begins a little beyond an empty disc.
    disc, wider = (
        (r / _CELL + 0.5 - x.hypot(y[:, None])).clamp(0, 1) for r in (radius, radius + _SPREAD)
    )
    cover, contrast, white, fourth = means(grid.to_spectral(disc / disc.mean()).real, 3)
    is_white = (contrast < _NOISE_TOLERANCE * white) & (skewness.abs() > _SKEWED)
    is_gaussian = fourth < _NOISE_TOLERANCE * 3 * white**2
    share = torch.where(is_white, torch.where(is_gaussian, _FAINT, _DARK), _BLANK)
    centres = seen * (cover > _LEAST_COVER) * (contrast < share * usual)
    covered = grid.to_physical(grid.to_spectral(centres) * grid.to_spectral(wider).real)
    return resize(canvas.crop(covered * seen.numel()), image.shape) > 0.5


def _moments(image: Tensor) -> tuple[Tensor, Tensor]:
    """Return where the image is seen, its squared contrast, and the powers 2 and 4 of its detail.

    The detail keeps the finest waves, and is scaled so that in white noise it has that contrast.
    The second result is its skewness over the whole image.
    """
    seen, canvas = ~image.isnan(), Canvas.around(image.float(), math.ceil(3 * _BACKGROUND))
    grid, values = canvas.pixels, fill((image - image.nanmean()).float())
    values = values / values.square().mean().sqrt().clamp_min(1e-30)
    sharp = 1 - grid.gaussian(_BACKGROUND)
    smooth = sharp * grid.gaussian(_BLUR)
    filters = torch.stack([smooth, sharp * smooth.norm() / sharp.norm()])
    values_hat = grid.to_spectral(canvas.extend(values[None, None])[0])
    contrast, detail = seen * canvas.crop(grid.to_physical(filters * values_hat))
    square = detail.square()
    skewness = (square * detail).sum() * seen.sum().sqrt() / square.sum().clamp_min(1e-20) ** 1.5
    return torch.stack([seen.to(detail), contrast.square(), square, square.square()]), skewness
