"""Pairs of frames, each warped half-way towards the other."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import erode, fill, resize
from torchassim.fields.warp import enlarge, places, sample_at

_PIXELS_PER_BATCH = {True: 2**17, False: 2**21}
"""On the CPU, where a small batch stays in the cache, and on a GPU."""
_COARSEST_SCALE, _FEWEST_CELLS = 16, 12
_LIGHT = 1.5
"""In cells."""
_UNEVEN = 1.5


def pyramid_scales(canvas: Canvas) -> list[int]:
    """Return the pixels per cell of each level, from coarse to fine.

    A level finds shifts of up to about one and a half of its cells.
    """
    scales = [1]
    coarsest = min(_COARSEST_SCALE, math.sqrt(math.prod(canvas.frame)) / _FEWEST_CELLS)
    while 2 * scales[0] <= coarsest:
        scales.insert(0, 2 * scales[0])
    return scales


@dataclass(frozen=True)
class Aligned:
    """What is left between warped pairs, and how a displacement would change it.

    The fields are zero where either frame is not seen. The leading axis runs over pairs.
    """

    seen: Tensor
    half_shift: Tensor
    """Half the displacement that was undone, in cells."""
    difference_hat: Tensor
    gradient_hat: Tensor
    laplacian_hat: Tensor
    flicker: Tensor
    """(pair,): the change of contrast that was taken out. ±2 if one frame has it all."""
    brightness: Tensor
    """The mean of the two warped frames, seen or not."""
    density_hat: Tensor | None = None
    """How a divergence would change the difference, under the continuity equation."""

    def singly(self) -> Iterator["Aligned"]:
        """Yield each pair alone."""
        fields = {name: value for name, value in vars(self).items() if value is not None}
        for n in range(len(self.seen)):
            yield Aligned(**{name: value[n : n + 1] for name, value in fields.items()})


def both_frames(images: Tensor) -> tuple[Tensor, Tensor]:
    """Return the first and the second frame of each pair, as (pair, y, x).

    Images are consecutive, as (time, y, x), or separate pairs, as (pair, 2, y, x).
    """
    return (images[:-1], images[1:]) if images.ndim == 3 else (images[:, 0], images[:, 1])


class FramePairs:
    """Images as `both_frames` takes them, NaN where unseen, on a canvas in cells of `scale` px."""

    def __init__(
        self, images: Tensor, canvas: Canvas, scale: int = 1, halved: Tensor | None = None
    ) -> None:
        """The levels of a pyramid can share what `halved_spectra` returns."""
        self.grid = canvas.pixels.with_spacing(scale)
        values = canvas.embed(images.flatten(0, -3))
        if scale > 1:
            halved = halved_spectra(images, canvas) if halved is None else halved
            values = _reduce(values, halved, canvas.pixels.with_spacing(2), self.grid)
            values = _flattened(values.unflatten(0, images.shape[:-2]), self.grid).flatten(0, -3)
        seen = ~values.isnan()
        # Interpolation next to a hole leans on what was filled in.
        seen = (erode(seen, 1) if scale == 1 else seen).to(images.dtype)
        values[..., 0, :] = values[..., -1, :] = values[..., 0] = values[..., -1] = 0
        self._seen, self._enlarged = (
            both_frames(part.unflatten(0, images.shape[:-2]))
            for part in (seen, enlarge(fill(values), self.grid))
        )

    def __len__(self) -> int:
        return len(self._seen[0])

    def two_apart(self) -> "FramePairs":
        """Return the pairs of a sequence that skip one frame. They share this one's memory."""
        longer = copy.copy(self)
        longer._seen, longer._enlarged = (
            (first[:-1], second[1:]) for first, second in (self._seen, self._enlarged)
        )
        return longer

    def batches(self) -> Iterator[slice]:
        """Yield ranges of pairs that are small enough to be worked on at once."""
        count = max(1, _PIXELS_PER_BATCH[self._seen[0].is_cpu] // math.prod(self.grid.shape))
        for first in range(0, len(self), count):
            yield slice(first, min(first + count, len(self)))

    def _in_cells(self, displacement: Tensor) -> Tensor:
        dy, dx = self.grid.spacing
        return torch.stack([displacement[:, 0] / dx, displacement[:, 1] / dy], dim=1)

    def align(self, velocity: Tensor, pairs: slice, acceleration: Tensor | None = None) -> Aligned:
        """Compare the frames at the two ends, x ± w/2 + a/8, of the path that is at x half-way."""
        grid, half = self.grid, self._in_cells(velocity) / 2
        bend = 0 if acceleration is None else self._in_cells(acceleration) / 8
        ends = places(bend - half), places(bend + half)
        first, second, first_seen, second_seen = (
            sample_at(frames[side][pairs, None], end)[:, 0]
            for frames in (self._enlarged, self._seen)
            for side, end in enumerate(ends)
        )
        seen = (2 * first_seen * second_seen - 1).clamp_min(0)
        mean = (first + second) / 2
        mean_hat = grid.to_spectral(mean)
        laplacian = grid.to_physical(-grid.k2 * mean_hat)
        steady, gains = without_flicker(torch.stack([second - first, laplacian]), mean, seen)
        difference_hat, laplacian_hat = grid.to_spectral(seen * steady)
        gradient_hat = grid.to_spectral(seen[:, None] * grid.to_physical(grid.gradient(mean_hat)))
        return Aligned(seen, half, difference_hat, gradient_hat, laplacian_hat, gains[0], mean)


def halved_spectra(images: Tensor, canvas: Canvas) -> Tensor:
    """Return the coefficients of what is seen, and of where, that cells of 2 pixels hold."""
    pixels, values = canvas.pixels, canvas.embed(images.flatten(0, -3))
    parts = values.nan_to_num(), (~values.isnan()).to(values.dtype)
    halved = pixels.with_spacing(2)
    return torch.stack([pixels.resample(pixels.to_spectral(part), halved) for part in parts])


def _reduce(values: Tensor, halved: Tensor, grid: SpectralGrid, coarse: SpectralGrid) -> Tensor:
    """Blur what is seen and keep it on a coarser grid; cells that are mostly unseen become NaN."""
    blur = coarse.gaussian(0.7 * max(coarse.spacing))
    total, weight = coarse.to_physical(grid.resample(halved, coarse) * blur)
    seen = resize((~values.isnan()).to(values.dtype), coarse.shape)
    return torch.where(seen > 0.6, total / weight.clamp_min(0.1), torch.nan)


def _flattened(values: Tensor, grid: SpectralGrid) -> Tensor:
    """Subtract each image's local mean, if that changes more than a motion of its detail could.

    On a coarse level, fine particles are far fainter than a flash's glare. Dye's large features
    are worth keeping.
    """
    parts = torch.stack([values.nan_to_num(), (~values.isnan()).to(values.dtype)])
    total, cover = grid.blur(parts, _LIGHT * max(grid.spacing))
    detail = values - total / cover.clamp_min(1e-3)
    first, second = both_frames(values - detail)
    seen = (first + second).isfinite().to(values.dtype)
    change = without_flicker((second - first).nan_to_num(), (first + second).nan_to_num(), seen)[0]
    changing = (seen * change.square()).sum() / seen.sum().clamp_min(1)
    return torch.where(changing > _UNEVEN * detail.square().nanmean(), detail, values)


def without_flicker(difference: Tensor, brightness: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return each pair's difference less what one gain and one offset explain, and that gain."""
    weight = seen / seen.sum((-2, -1), keepdim=True).clamp_min(1)

    def total(values: Tensor, weights: Tensor) -> Tensor:
        return (values * weights).sum((-2, -1), keepdim=True)

    contrast = brightness - total(brightness, weight)
    weighted = contrast * weight
    gain = total(difference, weighted) / total(contrast, weighted).clamp_min(1e-12)
    steady = (difference - total(difference, weight)).addcmul(gain, contrast, value=-1)
    return steady, gain[..., 0, 0]
