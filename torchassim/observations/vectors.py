"""The side of measured velocities in a fit: weigh them, and reduce them to normal equations.

A measurement is the flow, blurred by the window of whatever measured it, plus noise.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import biot_savart
from torchassim.fields.canvas import Canvas
from torchassim.fields.resize import fill, resize
from torchassim.fields.rings import isotropic
from torchassim.observations.brightness import NormalEquations
from torchassim.observations.vector_noise import VectorNoise

_DEGREES = 4
"""Of the Student t that the errors follow."""
_OUTLYING = 16.0
"""In usual squared misfits."""
_GROSS = 0.5
"""As a share of the RMS deviation of the vectors from their mean."""
_DAMPING = 0.1
"""Of the inverse of the blur, as in Tikhonov's regularisation. It has no unit."""
_ABOVE_NOISE = 6.0
"""The ratio of power over which a residual is taken for flow."""


def blur_symbol(k2: Tensor, width: float) -> Tensor:
    """Return the response of a window with this standard deviation, and no zeros."""
    return 1 / (1 + width**2 * k2 / 2)


class Measured(NamedTuple):
    velocity: Tensor
    """(time, 2, y, x), with NaN for holes."""
    stray: Tensor
    """(time, y, x): the vectors that disagree with their neighbours."""
    variance: Tensor | None
    """(time, y, x), up to a factor."""
    noise: VectorNoise


class VectorTerm:
    scale = 1

    def __init__(self, measured: Measured, canvas: Canvas) -> None:
        velocity, stray, variance, noise = measured
        self.noise, self.correlation, self.blur = noise, noise.correlation, 0.0
        self._canvas, self._stray, self._loop = canvas, stray, 0
        self._measured, self._velocity = ~velocity[:, 0].isnan(), velocity.nan_to_num()
        self.used = self._measured & ~stray
        """The vectors that the last linearisation took in."""
        self._precision = torch.ones_like(velocity[:, 0])
        if variance is not None:  # What an estimator knows of its error is only a part of it.
            usual = variance.nanmedian().nan_to_num().clamp_min(1e-12)
            self._precision = (2 * usual / (variance + usual)).nan_to_num()
        kept = velocity.masked_fill(~self.used[:, None], torch.nan)
        deviation = kept - kept.nanmean((-2, -1), keepdim=True)
        self._gross = _GROSS**2 * deviation.square().sum(1).nanmean()

    def linearise(self, trajectory: Trajectory, dynamics: Dynamics) -> NormalEquations:
        pixels, grid = self._canvas.pixels, trajectory.grid
        residual = self.residual(trajectory)
        weight = self._precision / max(self.noise.density, self.noise.floor, 1e-10)
        if self._loop:
            weight = weight * self._robust_weight(residual.square().sum(1))
        self._loop += 1
        weight = self._canvas.embed(weight * self.used, 0)
        # The window blurs the noise too, so whitening the misfit undoes it, as far as is safe.
        blur = blur_symbol(pixels.k2, self.blur)
        sharpen = (1 + _DAMPING) * blur / (blur.square() + _DAMPING)
        weighted = weight[:, None] * self._canvas.embed(residual, 0)
        gradient_hat = sharpen * pixels.to_spectral(weighted)
        cell, information = grid.spacing[0] * grid.spacing[1], resize(weight, grid.shape)
        return NormalEquations(
            trajectory.velocity(),
            cell * grid.to_physical(pixels.resample(gradient_hat, grid)),
            cell * torch.stack([information, torch.zeros_like(information), information], dim=1),
            information,
            resize(self._canvas.embed(self.used.to(weight), 0), grid.shape),
        )

    def figures(self) -> dict[str, float]:
        return {"share_used": float(self.used.float().mean()), "blur": self.blur}

    def residual(self, trajectory: Trajectory) -> Tensor:
        """Return what would be measured of a flow, less what was: 0 where nothing was."""
        pixels, grid = self._canvas.pixels, trajectory.grid
        blurred = blur_symbol(grid.k2, self.blur) * biot_savart(trajectory.states, grid)
        expected = self._canvas.crop(pixels.to_physical(grid.resample(blurred, pixels)))
        return (expected - self._velocity) * self._measured[:, None]

    def blurred(self, blur: float) -> "VectorTerm":
        """Return the term for vectors that are means over a window of this width."""
        other = copy.copy(self)
        other.blur = blur
        return other

    def detail(self, trajectory: Trajectory) -> Tensor:
        """Return the velocity that a fit misses although it stands well above the noise.

        Accurate vectors keep their walls and shear layers in this way, however fine these are.
        """
        canvas, pixels, used = self._canvas, self._canvas.pixels, self.used[:, None]
        left_hat = pixels.to_spectral(canvas.embed(-self.residual(trajectory) * used, 0))
        power = pixels.power(left_hat).mean((0, 1))
        density = isotropic(power, pixels) * pixels.area**2 / used.sum((1, 2, 3)).float().mean()
        gain = (1 - _ABOVE_NOISE * self.noise.density / density).clamp_min(0).nan_to_num()
        return canvas.crop(pixels.to_physical(gain * left_hat))

    def continued(self) -> Tensor:
        """Return the vectors on the whole canvas, smoothly continued wherever none is used."""
        values = self._on_canvas()
        # Rolled by half, the canvas has its seam in the middle, where the filling is smooth.
        half = [side // 2 for side in values.shape[-2:]]
        across = fill(values.roll(half, (-2, -1))).roll([-n for n in half], (-2, -1))
        return torch.where(self._canvas.inside > 0, fill(values), across)

    def completed(self, trajectory: Trajectory) -> Tensor:
        """Return the vectors on the whole canvas, with the flow wherever none is used."""
        values = self._on_canvas()
        return torch.where(values.isnan(), trajectory.velocity(self._canvas.pixels), values)

    def _on_canvas(self) -> Tensor:
        return self._canvas.embed(self._velocity.masked_fill(~self.used[:, None], torch.nan))

    def _robust_weight(self, misfit: Tensor) -> Tensor:
        """Also take back the strays that agree with the flow, and drop clusters that do not."""
        usual = misfit.masked_fill(~self.used, torch.nan).nanmedian().nan_to_num() / 0.69
        relative = misfit / usual.clamp_min(1e-12)
        outlying = (relative > _OUTLYING) & (self._stray | (misfit > self._gross))
        self.used = self._measured & ~outlying
        return (_DEGREES + 1) / (_DEGREES + relative)
