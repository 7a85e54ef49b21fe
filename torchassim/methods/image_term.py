"""The images' side of a fit: align, calibrate, and reduce to normal equations."""

from dataclasses import replace

from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.fields.canvas import Canvas
from torchassim.fields.resize import resize
from torchassim.methods.settings import ModelSettings
from torchassim.methods.timing import Timing, per_pair
from torchassim.methods.trajectory import Trajectory
from torchassim.observations.alignment import Aligned, FramePairs
from torchassim.observations.brightness import Camera, NormalEquations, linearise
from torchassim.observations.calibration import (
    calibrate,
    coarse_widths,
    likeness,
    noise_correlation,
)
from torchassim.observations.continuity import conserving, with_divergence

_MEASURING_LOOPS = (1, 3)


class ImageTerm:
    """Standardised images at one level of the pyramid, with what is known of their noise."""

    camera: Camera
    """As of the last linearisation."""
    aligned: list[Aligned]
    """The same, in batches of pairs."""

    def __init__(
        self,
        images: Tensor,
        canvas: Canvas,
        scale: int,
        settings: ModelSettings,
        timing: Timing,
        level: float | None = None,
        halved: Tensor | None = None,
    ) -> None:
        """Given the images' `level`, the law is the continuity equation, not kept brightness."""
        self._level = level
        self.scale, self.correlation, self.timing = scale, 0.0, timing
        self._pairs = FramePairs(images, canvas, scale, halved)
        self._settings, self._loop = settings, 0

    def linearise(self, trajectory: Trajectory, dynamics: Dynamics) -> NormalEquations:
        pixels, given = self._pairs.grid, self._settings
        self.aligned = []  # Frees the last ones before the next are made.
        self.aligned = batches = self._align(trajectory, dynamics)
        if self.scale > 1:
            widths = coarse_widths(self.scale)
            self.camera = calibrate(batches, pixels, *widths, diffusion=given.diffusion)
        else:
            self.camera = calibrate(
                batches, pixels, given.smoothing, given.background, given.noise, given.diffusion
            )
            if self._loop in _MEASURING_LOOPS and self.timing.spans:
                self.correlation = noise_correlation(batches, self.camera, pixels)
        self._loop += 1
        data = NormalEquations.join(
            [
                linearise(
                    aligned, self.camera, pixels, self._observed(trajectory[pairs]), trajectory.grid
                )
                for aligned, pairs in zip(batches, self._pairs.batches(), strict=True)
            ]
        )
        # The images respond to the displacement, which is the velocity times the interval.
        return replace(
            data,
            gradient=self._over_interval(data.gradient),
            curvature=self._over_interval(data.curvature, power=2),
            information=self._over_interval(data.information, power=2),
        )

    def figures(self) -> dict[str, float]:
        return {"noise_over_contrast": self.camera.noise}

    def misfit(self, trajectory: Trajectory, pair: int) -> float:
        """Return the mean squared grey level that a one-state trajectory leaves in one pair."""
        return float(self.local_misfit(trajectory, pair).mean())

    def local_misfit(self, trajectory: Trajectory, pair: int) -> Tensor:
        """Return the field (y, x) of which `misfit` is the mean."""
        pixels = self._pairs.grid
        shift = trajectory.velocity(pixels) * self.timing.intervals[pair]
        aligned = self._pairs.align(shift, slice(pair, pair + 1))
        left = pixels.to_physical(aligned.difference_hat[0] * pixels.gaussian(self.scale))
        return left.square() / aligned.seen.square().mean().clamp_min(1e-9)

    def shows_motion(self) -> bool:
        """Return whether two frames, as last aligned, have more in common than noise would."""
        return likeness(self.aligned[0], self._pairs.grid) > 1

    def _align(self, trajectory: Trajectory, dynamics: Dynamics) -> list[Aligned]:
        pixels = self._pairs.grid
        bend = trajectory.acceleration(dynamics) if self.scale == 1 else None
        bend = None if bend is None else self._over_interval(bend, power=2)
        batches = []
        for pairs in self._pairs.batches():
            shift = self._over_interval(trajectory[pairs].velocity(pixels), pairs)
            aligned = self._pairs.align(
                shift, pairs, None if bend is None else resize(bend[pairs], pixels.shape)
            )
            if self._level is not None:
                spreading = with_divergence(shift, pixels)[:, 2]
                aligned = conserving(aligned, spreading, self._level, pixels)
            diffused = self._over_interval(aligned.laplacian_hat, pairs)
            batches.append(replace(aligned, laplacian_hat=diffused))
        return batches

    def _observed(self, trajectory: Trajectory) -> Tensor:
        velocity = trajectory.velocity()
        return velocity if self._level is None else with_divergence(velocity, trajectory.grid)

    def _over_interval(self, rates: Tensor, pairs: slice = slice(None), power: int = 1) -> Tensor:
        intervals = self.timing.intervals[pairs]
        return rates if set(intervals) == {1} else rates * per_pair(intervals, rates) ** power
