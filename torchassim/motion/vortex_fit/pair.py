"""A pair of frames, reduced to normal equations about a vortex set."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.resize import resize
from torchassim.motion.pyramid import MARGIN
from torchassim.motion.vortex_fit.cells import Cells
from torchassim.motion.vortex_fit.vortex_set import VortexSet
from torchassim.observations.alignment import Aligned, FramePairs, pyramid_scales
from torchassim.observations.brightness import NormalEquations, linearise
from torchassim.observations.calibration import calibrate, coarse_widths, likeness
from torchassim.observations.continuity import conserving
from torchassim.observations.contrast import mean_brightness, standardise

# Heuristics.
_FINEST_SPACING, _MOST_CELLS = 6.0, 96**2  # The first is in pixels.
_WORSE = (1.3, 2.0)  # The vortices' misfit over the dense estimate's, as they yield to it.
_LEAST_SPEED = 0.05  # Pixels from one frame to the next.


class Pair:
    """Two images (2, y, x), NaN where unseen, that are `duration` steps apart.

    The images can be linearised only about a flow that is right to within a pixel, and a few
    particles may be far from that. So a dense estimate stands in wherever it aligns clearly better.
    """

    def __init__(
        self,
        images: Tensor,
        duration: float,
        spacing: float | None,
        dense: Callable[[Tensor], Tensor],
    ) -> None:
        """`dense` takes standardised images to a rough displacement (1, 2, y, x)."""
        self._images, contrast = standardise(images)
        self._mean_brightness = mean_brightness(images, contrast)
        self.duration, self.canvas = duration, Canvas.around(self._images, MARGIN)
        widest = math.sqrt(math.prod(self.canvas.frame) / _MOST_CELLS)
        self.grid = self.canvas.pixels.with_spacing(spacing or max(_FINEST_SPACING, widest))
        self._dense = dense(self._images)
        self._levels: dict[int, tuple[FramePairs, Tensor, Aligned]] = {}

    @property
    def speed(self) -> float:
        """The RMS of the velocity about its mean."""
        return max(float(self._dense.var((-2, -1)).sum().sqrt()), _LEAST_SPEED) / self.duration

    def at_rest(self) -> VortexSet:
        return VortexSet.at_rest(self._images)

    def scales(self) -> list[int]:
        """Return the pyramid's levels that are fine enough for the cells, from the coarsest."""
        coarsest = max(*self.grid.spacing, 1.9) / 1.9
        return [scale for scale in pyramid_scales(self.canvas) if scale <= coarsest]

    def shows_motion(self) -> bool:
        """Return whether the frames have more in common than noise would."""
        pairs, _, aligned = self._at(1)
        return likeness(aligned, pairs.grid) > 1

    def cells(self, vortex_set: VortexSet, scale: int, continuity: bool) -> Cells:
        """Linearise the images, at `scale` pixels per cell, about a vortex set."""
        pixels, points = self._at(scale)[0].grid, self.canvas.centres(self.grid)
        aligned, rest = self._aligned(vortex_set, scale, continuity)
        reference = vortex_set.values(points.flatten(1).double(), 2 + continuity)
        reference = reference.unflatten(1, self.grid.shape)
        reference[:2] += resize(rest[0], self.grid.shape) / self.duration
        smoothing, background = coarse_widths(scale) if scale > 1 else (None, None)
        if continuity:  # A smooth change of brightness is then a signal.
            aligned, background = self._conserving(aligned, vortex_set, scale), max(pixels.size)
        noise_model = calibrate([aligned], pixels, smoothing, background)
        data = linearise(aligned, noise_model, pixels, reference[None], self.grid)
        return self._cells_of(data, points)

    def conserves_mass(self, vortex_set: VortexSet) -> bool:
        """Return whether the frames agree clearly better if they fade where the flow spreads."""
        pixels, aligned = self._at(1)[0].grid, self._aligned(vortex_set, 1, False)[0]
        kept, faded = (
            pixels.power(part.difference_hat * pixels.gaussian(1.0)).sum()
            for part in (aligned, self._conserving(aligned, vortex_set, 1))
        )
        return bool(faded < 0.95 * kept)

    def _at(self, scale: int) -> tuple[FramePairs, Tensor, Aligned]:
        """Return the frames at a scale, the dense estimate there, and what that aligns."""
        if scale not in self._levels:
            pairs = FramePairs(self._images, self.canvas, scale)
            dense = resize(self.canvas.extend(self._dense), pairs.grid.shape)
            self._levels[scale] = pairs, dense, pairs.align(dense, slice(0, 1))
        return self._levels[scale]

    def _aligned(
        self, vortex_set: VortexSet, scale: int, continuity: bool
    ) -> tuple[Aligned, Tensor]:
        """Return the aligned frames, and the displacement that they took beside the vortices'."""
        (pairs, dense, by_dense), vortex_set = self._at(scale), vortex_set.as_float32()
        pixels, points = pairs.grid, self.canvas.centres(self.grid).flatten(1)
        # Paths are traced from the cells only: the chord differs little from the tangent.
        before, after = vortex_set.path_ends(points, self.duration)
        straight = self.duration * vortex_set.velocity(points)
        small = torch.stack([after - before - straight, after + before - 2 * points])
        chord, bend = resize(small.unflatten(-1, self.grid.shape), pixels.shape).split(1)
        tangent = vortex_set.velocity(self.canvas.centres(pixels).flatten(1)).view_as(chord)
        displacement = self.duration * tangent + chord
        by_vortices = pairs.align(displacement, slice(0, 1), 4 * bend)
        judged = self._conserving(by_vortices, vortex_set, scale) if continuity else by_vortices
        own, other = (
            pixels.blur(pixels.to_physical(part.difference_hat).square(), 5.0 * scale)
            for part in (judged, by_dense)
        )
        ratio = own / (other + 0.05 * other.mean() + 1e-12)
        share = ((ratio - _WORSE[0]) / (_WORSE[1] - _WORSE[0])).clamp(0, 1)
        rest = share[:, None] * (dense - displacement)
        if not share.any():
            return by_vortices, rest
        return pairs.align(displacement + rest, slice(0, 1), 4 * bend), rest

    def _conserving(self, aligned: Aligned, vortex_set: VortexSet, scale: int) -> Aligned:
        pixels = self._at(scale)[0].grid
        points = self.canvas.centres(pixels).flatten(1)
        divergence = vortex_set.as_float32().curl_and_divergence(points)[1]
        spreading = self.duration * divergence.view(1, *pixels.shape)
        return conserving(aligned, spreading, self._mean_brightness, pixels)

    def _cells_of(self, data: NormalEquations, points: Tensor) -> Cells:
        seen, channels = data.seen[0] > 0.02, data.gradient.shape[1]
        entries = data.curvature[0].double()
        if channels == 2:  # Noise adds gradients. Without them, steps and error bars are true.
            real = data.information.sum() * math.prod(self.grid.spacing)
            entries = entries * (2 * real / entries[[0, 2]].sum().clamp_min(1e-30)).clamp(0.5, 1)
        places = [0, 1, 1, 2] if channels == 2 else [0, 1, 3, 1, 2, 4, 3, 4, 5]
        return Cells(
            self.grid,
            seen,
            points[:, seen].double(),
            data.reference[0][:, seen],
            data.gradient[0][:, seen].double() * self.duration,
            entries[places][:, seen].unflatten(0, (channels, channels)) * self.duration**2,
        )
