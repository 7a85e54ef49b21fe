"""A second measurement of a pair of frames, in interrogation windows, as ordinary PIV makes it.

The frames are deformed by the flow that is to be checked, and each window then measures the shift
that is left. It uses no prior and no dynamics, and only wavelengths too long for peak locking.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.warp import sample
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity
from torchassim.observations.alignment import Aligned, FramePairs
from torchassim.observations.brightness import band_pass
from torchassim.observations.contrast import standardise
from torchassim.observations.locking import LOCK_FREE_FILTER, compressed

BLOCK, BLOCKS = 16, 3
"""A window is so many blocks of so many pixels a side. Their scatter gives its random error."""
WINDOW = BLOCK * BLOCKS
_PIECE = 20 * WINDOW
"""Pixels a side of the pieces in which a large frame is worked on."""
_MARGIN = 8
_COMPRESSION = 1.0
"""It keeps a few bright particles from deciding a window."""
_PEAK_FILTER = (0.8, 4.0)
"""The smoothing and background, in pixels, for the cross-correlation."""
_LEAST_SEEN = 0.5
_STRIPED = 0.6
"""The coherence of a window's gradients from which it shows stripes, such as a dye's filaments or a
streak of glare, and cannot measure a shift. Particles stay under 0.4."""
_CLEAR_PEAK, _FAR = 0.5, 2.0
"""A correlation coefficient that chance does not reach in a window, and a distance in pixels."""


class Windows(NamedTuple):
    """What each window of one pair found, with shifts in pixels."""

    place: Tensor
    """(2, window): x and y of its centre."""
    shift: Tensor
    """(2, window): the residual displacement, which the flow has missed."""
    squared_shift: Tensor
    """(window,): an unbiased estimate of its squared length, without the share of the noise."""
    locking_sine: Tensor
    """(2, window): the mean of sin 2πd, for the flow's own displacement d."""
    variance: Tensor
    """(window,): the mean squared length of the flow's error bars, or NaN."""
    speed: Tensor
    """(window,): the mean length of the flow's displacement."""
    has_distant_peak: Tensor
    """(window,): whether the correlation has a clear peak far from the flow, and none at it."""

    @staticmethod
    def join(parts: Sequence["Windows"]) -> "Windows":
        """Return them all, on the CPU."""
        return Windows(*(torch.cat(part, dim=-1).cpu() for part in zip(*parts, strict=True)))


def interrogate(
    first: FrameWithVelocity,
    second: FrameWithVelocity,
    seen: Tensor,
    std: Tensor | None,
    steady: bool,
) -> Windows:
    """Measure the windows that are mostly `seen` (y, x). `std` is that of the displacement.

    With `steady`, both frames hold the velocity half-way between them.
    """
    displacement, bend = _path(first, second, steady)
    images = torch.stack([first.image, second.image])
    variance = torch.full_like(images[0], torch.nan) if std is None else std.square().sum(0)
    fields = torch.cat([images, displacement, bend, variance[None], seen[None]])
    pieces = []
    for top, left in product(*(range(0, side, _PIECE) for side in seen.shape)):
        found = _measured(fields[:, top : top + _PIECE, left : left + _PIECE])
        pieces.append(found._replace(place=found.place + fields.new_tensor([[left], [top]])))
    return Windows.join(pieces)


def _path(
    first: FrameWithVelocity, second: FrameWithVelocity, steady: bool
) -> tuple[Tensor, Tensor]:
    """Return the chord and the bend (2, y, x) of the path that is at each pixel half-way."""
    start, end = ((second.time - first.time) * each.velocity[None] for each in (first, second))
    middle = (start + end) / 2
    before, after = sample(start, -middle / 2, "bicubic"), sample(end, middle / 2, "bicubic")
    # Simpson's rule would need the velocity half-way. The mean at the pixel stands in for it.
    chord = middle if steady else (before + after + 4 * middle) / 6
    return chord[0], (after - before)[0]


def _measured(fields: Tensor) -> Windows:
    images, displacement, bend, variance, seen = fields.split([2, 2, 2, 1, 1])
    canvas = Canvas.around(images, _MARGIN)
    pixels, frames = canvas.pixels, compressed(standardise(images)[0], _COMPRESSION)
    path = (canvas.extend(part[None]) for part in (displacement, bend))
    aligned = FramePairs(frames, canvas).align(next(path), slice(1), next(path))
    seen = seen * canvas.crop(aligned.seen)
    both_hat = torch.cat([aligned.difference_hat, aligned.gradient_hat[0]])
    passed = band_pass(pixels.k2, *LOCK_FREE_FILTER)
    change, along_x, along_y = seen * canvas.crop(pixels.to_physical(passed * both_hat))

    def sums(*parts: Tensor) -> Tensor:
        """Return the sums over each block of each window, as (part, block, window)."""
        blocks = F.avg_pool2d(_in_whole_windows(torch.stack(parts)), BLOCK) * BLOCK**2
        return F.unfold(blocks[:, None], BLOCKS, stride=BLOCKS)

    xx, xy, yy = sums(along_x.square(), along_x * along_y, along_y.square()).sum(1)
    is_striped = torch.hypot(xx - yy, 2 * xy) >= _STRIPED * (xx + yy)
    descent_x, descent_y = -sums(along_x * change, along_y * change)
    steps = torch.stack([yy * descent_x - xy * descent_y, xx * descent_y - xy * descent_x])
    steps = steps / (xx * yy - xy.square())
    shift = steps.sum(1)
    # The products of different blocks hold the shift that they share, and none of their noise.
    squared_shift = (shift.square().sum(0) - steps.square().sum((0, 1))) / (1 - 1 / BLOCKS**2)
    sine, speed = torch.sin(2 * math.pi * displacement), displacement.square().sum(0).sqrt()
    rows, columns = (torch.arange(side, device=seen.device) for side in seen.shape[1:])
    parts = columns, rows[:, None], *sine, variance[0].where(seen[0] > 0, 0), speed
    count, *totals = sums(seen[0], *(seen[0] * part for part in parts)).sum(1)
    x, y, sine_x, sine_y, mean_variance, mean_speed = (t / count.clamp_min(1) for t in totals)
    place, locking_sine = torch.stack([x, y]), torch.stack([sine_x, sine_y])
    is_distant = _distant_peaks(aligned, seen, canvas)
    found = place, shift, squared_shift, locking_sine, mean_variance, mean_speed, is_distant
    usable = (count > _LEAST_SEEN * WINDOW**2) & ~is_striped
    return Windows(*(part[..., usable] for part in found))


def _distant_peaks(aligned: Aligned, seen: Tensor, canvas: Canvas) -> Tensor:
    pixels = canvas.pixels
    mean_hat, half_hat = pixels.to_spectral(aligned.brightness), aligned.difference_hat / 2
    frames_hat = torch.cat([mean_hat - half_hat, mean_hat + half_hat])
    passed = band_pass(pixels.k2, *_PEAK_FILTER)
    frames = seen * canvas.crop(pixels.to_physical(passed * frames_hat))
    windows = F.unfold(_in_whole_windows(frames)[:, None], WINDOW, stride=WINDOW)
    windows = F.normalize(windows, dim=1).movedim(1, 2).unflatten(2, (WINDOW, WINDOW))
    first_hat, second_hat = torch.fft.rfft2(windows)
    correlation = torch.fft.irfft2(second_hat * first_hat.conj(), s=(WINDOW, WINDOW))
    lags = torch.fft.fftfreq(WINDOW, 1 / WINDOW, device=seen.device)
    is_far = lags.hypot(lags[:, None]) >= _FAR
    far, near = ((correlation * region).amax((1, 2)) for region in (is_far, ~is_far))
    return (far > _CLEAR_PEAK) & (near < far / 2)


def _in_whole_windows(fields: Tensor) -> Tensor:
    rows, columns = fields.shape[-2:]
    return F.pad(fields, (0, -columns % WINDOW, 0, -rows % WINDOW))
