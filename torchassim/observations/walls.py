"""The edge of a mask as a wall: an observation that the velocity, or its normal part, is zero."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.gradients import with_gradient
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.interpolation import PointSampler
from torchassim.fields.local_mean import positive_blur
from torchassim.observations.base import Estimate, Observation, Quadratic
from torchassim.observations.brightness import NormalEquations

WALLS = NO_SLIP, SLIP, NONE = "no_slip", "slip", "none"

_OUTLINE_BLUR, _NORMAL_BLUR = 1.0, 2.5
"""Pixels over which the steps of a mask are smoothed, for the wall's place and for its normal."""
_FARTHEST_OUTLINE = 0.75
"""Pixels. Where the smooth outline is further from the pixels' edge, the mask is only a speck."""
_STEEPEST_SPECK = 0.15
"""Per pixel. The smoothed mask is steeper at a true edge, where it reaches 0.4."""
_LAYER = 6
"""Pixels from the edge within which a straight line is fitted to the velocity."""
_STRETCH = 24.0
"""Width in pixels of the Gaussian over which the data are pooled along the edge."""
_SECTORS = 8
"""Directions of the normal that are pooled separately."""
_LONGEST_SLIP = 3.0
"""Pixels. A component vanishes at the edge if its line reaches zero within this distance of it."""
_PLACING = 1.5
"""Pixels by which that zero may miss a mask that is drawn right: half a pixel for rounding, and the
rest for the error of the line, as measured on simulated wall layers."""
_NORMAL_SLIP = 0.75
"""Pixels. As `_LONGEST_SLIP`, for the normal component of a wall along which the fluid slips."""
_CHANCE = 3.0
"""Standard errors up to which a velocity may be zero."""
_RESTING_SHARE = 0.05
"""A normal velocity is not shown to be zero unless its error is under this share of the speed."""
_STIFFNESS = 20.0
"""Pixels. Each point of a wall weighs as much as the data on a strip of fluid that is this deep.

Half or twice as much changes the wall shear by under 1%. More slows the minimisation.
"""
_PRECONDITIONED_SHARE = 0.1
"""The share of a wall's curvature that a preconditioner is told of, set by hand. The wall holds
only a line, and the cells on it must stay free to take up the shear."""
FINE_SPACING = 1.5
"""Pixels: the width of the cells on which data are given to `Walls.judged`."""


@dataclass(frozen=True)
class Walls:
    """Points about a pixel apart along the edge of a mask, in the frame's pixels."""

    points: Tensor
    """(2, point): x and y."""
    normals: Tensor
    """(2, point): into the fluid."""
    held: Tensor
    """(2, point): 1 where the normal, and the tangential, velocity is zero."""

    @classmethod
    def around(cls, fluid: Tensor, kind: str = NONE) -> "Walls":
        """Return the outline of what is not `fluid` (y, x). The frame's edge is no part of it."""
        down = (fluid[1:] != fluid[:-1]).nonzero().T.flip(0).float()
        across = (fluid[:, 1:] != fluid[:, :-1]).nonzero().T.flip(0).float()
        down[1] += 0.5
        across[0] += 0.5
        points = torch.cat([down, across], dim=1)
        canvas = Canvas.around(fluid.float(), 12)
        share = canvas.extend(fluid.float()[None, None])[0, 0]
        share_hat, pixels = canvas.pixels.to_spectral(share), canvas.pixels
        outline_hat = share_hat * pixels.gaussian(_OUTLINE_BLUR)
        smooth_hat = share_hat * pixels.gaussian(_NORMAL_BLUR)
        fields_hat = [outline_hat[None], pixels.gradient(outline_hat), pixels.gradient(smooth_hat)]
        values = canvas.sampler(points, pixels)(pixels.to_physical(torch.cat(fields_hat)))
        level, slope, smooth_slope = values.split([1, 2, 2])
        step = (0.5 - level) * slope / slope.square().sum(0).clamp_min(1e-12)
        kept = (step.norm(dim=0) < _FARTHEST_OUTLINE) & (slope.norm(dim=0) > _STEEPEST_SPECK)
        points, normals = (points + step)[:, kept], F.normalize(smooth_slope, dim=0)[:, kept]
        held = points.new_tensor([kind != NONE, kind == NO_SLIP])[:, None]
        return cls(points, normals, held.expand_as(points))

    def __len__(self) -> int:
        return self.points.shape[1]

    @property
    def kind(self) -> str:
        """The one of `WALLS` that holds along most of the outline."""
        count = self.held.sum(0)
        length = {kind: int((count == n).sum()) for n, kind in enumerate((NONE, SLIP, NO_SLIP))}
        return max(length, key=length.__getitem__)

    def frame(self) -> Tensor:
        """Return the normal and the tangent, as (2, component, point)."""
        x, y = self.normals
        return torch.stack([self.normals, torch.stack([-y, x])])

    def judged(self, data: NormalEquations, canvas: Canvas, grid: SpectralGrid) -> "Walls":
        """Return the walls that these data show, without the help of any prior.

        A no-slip wall is also moved to where the velocity vanishes, if the mask clearly misses it.
        """
        value, slope, variance = self._profiles(data, canvas, grid)
        # Each is a mean over the states, of the normal and of the tangential component.
        square, shear, noise = value.square().mean(0), slope.square().mean(0), variance.mean(0)
        speed = (square + _LAYER**2 * shear).sum(0)
        sticks = (square - noise).sum(0) < _LONGEST_SLIP**2 * shear.sum(0)
        sticks &= _LAYER**2 * shear.sum(0) > 4 * _CHANCE**2 * noise.sum(0)
        tight = square[0] < _NORMAL_SLIP**2 * shear[0] + _CHANCE**2 * noise[0]
        tight &= square[0] + noise[0] < _RESTING_SHARE**2 * speed
        # A line can vanish on average while the flow crosses it, as at the corners of a shadow.
        at = canvas.sampler(self.points, grid)
        across = (at(data.reference[:, :2]) * self.normals).sum(1).square().mean(0)
        tight &= across < _LONGEST_SLIP**2 * shear[0] + _CHANCE**2 * noise[0]
        sticks, tight = self._supported(torch.stack([sticks, sticks | tight]), canvas)
        slip_length = (value * slope).mean(0).sum(0) / shear.sum(0).clamp_min(1e-20)
        miss = sticks * F.softshrink(slip_length.clamp(-_LONGEST_SLIP, _LONGEST_SLIP), _PLACING)
        held = torch.stack([tight, sticks]).to(self.points)
        return Walls(self.points - miss * self.normals, self.normals, held)

    def _profiles(
        self, data: NormalEquations, canvas: Canvas, grid: SpectralGrid
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Fit value + slope × depth to the normal and the tangential velocity beside each point.

        Return the value, the slope and the value's variance, each as (state, 2, point).
        """
        depths = torch.arange(0.5, _LAYER, device=grid.device, dtype=grid.dtype)
        sums = torch.cat([data.gradient[:, :2], data.curvature[:, :3]], dim=1)
        fields = torch.cat([data.reference[:, :2], sums / math.prod(grid.spacing)], dim=1)
        points = self.points[:, None] + depths[:, None] * self.normals[:, None]
        values = canvas.sampler(points.flatten(1), grid)(fields).unflatten(-1, points.shape[1:])
        x, y = self.frame()[:, :, None].unbind(1)
        u, v, slope_x, slope_y, xx, xy, yy = values[:, :, None].unbind(1)
        weight = (x * x * xx + 2 * x * y * xy + y * y * yy).clamp_min(0)
        # The data alone would give each component this value, times its weight.
        target = weight * (x * u + y * v) - (x * slope_x + y * slope_y)
        powers = torch.stack([torch.ones_like(depths), depths, depths.square()])
        moments = torch.cat([powers @ weight, powers[:2] @ target], dim=2)
        sums = self._pooled(moments, canvas)
        w0, w1, w2, t0, t1 = sums.double().unbind(2)
        w0, w2 = w0.clamp_min(0) + 1e-6, w2.clamp_min(0) + 1e-6
        determinant = (w0 * w2 - w1.square()).maximum(1e-3 * w0 * w2)
        value = ((w2 * t0 - w1 * t1) / determinant).to(grid.dtype)
        slope = ((w0 * t1 - w1 * t0) / determinant).to(grid.dtype)
        return value, slope, (w2 / determinant).to(grid.dtype)

    def _supported(self, found: Tensor, canvas: Canvas) -> Tensor:
        """Return the findings (n, point) that most of the outline near each point shares."""
        grid = canvas.pixels.with_spacing(_STRETCH / 6)
        at, votes = canvas.sampler(self.points, grid), 2 * found.to(self.points) - 1
        return found & (at(positive_blur(at.adjoint(votes), _STRETCH / 2 / max(grid.spacing))) > 0)

    def _pooled(self, values: Tensor, canvas: Canvas) -> Tensor:
        """Return each point's sum of (..., point) over the points near it that face the same way.

        The two sides of a plate or an island must stay apart, or a flow through it would cancel.
        """
        grid = canvas.pixels.with_spacing(_STRETCH / 3)
        at, width = canvas.sampler(self.points, grid), _STRETCH / max(grid.spacing)
        angles = 2 * math.pi / _SECTORS * torch.arange(_SECTORS, device=grid.device)[:, None]
        facing = angles.cos() * self.normals[0] + angles.sin() * self.normals[1]
        shares = F.normalize((facing - math.cos(2 * math.pi / _SECTORS)).clamp_min(0), dim=0)
        sums = (share * at(positive_blur(at.adjoint(share * values), width)) for share in shares)
        return 2 * math.pi * width**2 * torch.stack(list(sums)).sum(0)

    def linearise(self, about: Estimate) -> "WallTerm | None":
        used = self.held[0] > 0
        if not used.any():
            return None
        frame = (self.frame() * self.held[:, None])[..., used]
        matrix = _STIFFNESS * about.information * torch.einsum("dip,djp->ijp", frame, frame)
        return WallTerm(about.canvas.sampler(self.points[:, used], about.grid), matrix)


@dataclass(frozen=True)
class WallTerm(Quadratic):
    """The cost ½ Σ wᵀ precision w, over the velocities w at the points of a wall."""

    at: PointSampler
    precision: Tensor
    """(2, 2, point)"""

    def slope(self, velocity: Tensor) -> Tensor:
        return self.at.adjoint((self.precision * self.at(velocity)[:, None]).sum(2))

    def cost(self, velocity: Tensor) -> Tensor:
        slope = self.slope(velocity.detach())
        return with_gradient((slope * velocity.detach()).sum() / 2, velocity, slope)

    def add_curvature(self, change: Tensor, total: Tensor) -> Tensor:
        return total.add_(self.slope(change))

    def diagonal(self) -> Tensor:
        mean = (self.precision[0, 0] + self.precision[1, 1]) / 2
        return _PRECONDITIONED_SHARE * self.at.adjoint(mean).clamp_min(0)


def walls_among(observations: Iterable[Observation]) -> Walls | None:
    return next((each for each in observations if isinstance(each, Walls)), None)
