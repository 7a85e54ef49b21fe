"""Pixel locking: the bias of a measured shift towards whole pixels.

The image of a particle of about one pixel is aliased. Its power at the wavenumber k is shared by a
true wave, whose phase a shift d turns by kd, and an alias from k - 2π, whose phase it turns by
(k - 2π)d. A fit to both finds d - β sin 2πd in each component. Long waves have next to no alias, so
β is measured by comparing the shift that each filter finds with the one that the long waves find.
"""

import math

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid
from torchassim.fields.local_mean import local_mean
from torchassim.observations.alignment import Aligned
from torchassim.observations.contrast import standardise

LOCK_FREE_FILTER = (1.5, 4.0)
"""The smoothing and background, in pixels, of a band that particles of one pixel hardly alias."""
_BACKGROUND_WIDTH = 8.0
"""Pixels: wide enough to hold several particles, and narrow enough to follow the illumination."""


def locking_pattern(aligned: Aligned) -> Tensor:
    """Return sin 2πd (pair, 2, y, x), for the shift d in pixels by which the pairs were aligned."""
    return torch.sin(4 * math.pi * aligned.half_shift)


def locking_spectra(aligned: Aligned, pixels: SpectralGrid) -> Tensor:
    """Return, for each mode, the two sums that regress the residual on sin 2πd · ∇I."""
    gradient = pixels.to_physical(aligned.gradient_hat)
    regressor_hat = pixels.to_spectral(locking_pattern(aligned) * gradient)
    cross = (regressor_hat.sum(1) * aligned.difference_hat.conj()).real.sum(0)
    return torch.stack([cross * pixels.multiplicity, pixels.power(regressor_hat).sum((0, 1))])


def compressed(images: Tensor, strength: float) -> Tensor:
    """Return standardised images (..., y, x) of asinh(strength × brightness over the background).

    The brightness is in units of its RMS. Flattening the peak of a particle widens its image, which
    is then less aliased, and gives faint particles as much say as bright ones. It also amplifies
    the noise between them. A strength of 0 leaves the images as they are.
    """
    if not strength:
        return images
    detail = images - local_mean(images, _BACKGROUND_WIDTH)
    detail = detail / detail.square().nanmean().sqrt().clamp_min(1e-12)
    # The particles raise the local mean. With their peaks clipped, it is near the background.
    detail = detail - local_mean(detail.clamp(-0.5, 0.5), _BACKGROUND_WIDTH)
    return standardise(torch.asinh(strength * detail).flatten(0, -3))[0].view_as(images)
