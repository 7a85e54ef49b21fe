"""The images' side of a fit: align, calibrate, and reduce to normal equations."""

import copy
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.dynamics.timing import Timing, per_pair
from torchassim.dynamics.trajectory import Trajectory
from torchassim.errors import Checked, number
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.observations.alignment import Aligned, FramePairs, both_frames
from torchassim.observations.brightness import ImageNoiseModel, NormalEquations, linearise
from torchassim.observations.calibration import (
    calibrate,
    coarse_widths,
    likeness,
    noise_correlation,
)
from torchassim.observations.continuity import conserving, with_divergence
from torchassim.observations.contrast import standardise
from torchassim.observations.locking import compressed
from torchassim.observations.tracer import shows_particles, without_tracer

_MEASURING_LOOPS = (1, 3)
_COMPRESSION = 1.7
"""The strength that is tried. Simulated particles of one pixel do as well from 1 to 3."""
_NOTABLE_LOCKING = 0.008
"""Pixels. With less, compressed frames have nothing to gain, and are not tried."""
_TRIAL_SIDE, _TRIAL_MARGIN = 320, 8
"""Pixels: the middle of the first pair, on which they are tried, and its canvas."""


@dataclass(frozen=True, kw_only=True)
class ImageSettings(Checked):
    """What a user may set of how the flow shows in the images. None leaves a value to the data."""

    noise: float | None = number(None, least=0, strict=True)
    """Standard deviation of the difference of two aligned frames, in the images' units."""
    smoothing: float | None = number(None, least=0)
    """Width of the Gaussian blur that removes pixel noise."""
    background: float | None = number(None, least=0, strict=True)
    """Width of the Gaussian blur that is subtracted, to remove changes of light."""
    diffusion: float | None = number(None, least=0)
    """Diffusivity of the tracer."""
    compression: float | None = number(None, least=0)
    """How strongly bright peaks are flattened, against pixel locking. 0 keeps the frames linear."""


class ImageTerm:
    """Standardised images at one level of the pyramid, with what is known of their noise."""

    noise_model: ImageNoiseModel
    """As of the last linearisation."""
    aligned: list[Aligned]
    """The same, in batches of pairs."""

    def __init__(
        self,
        images: Tensor,
        canvas: Canvas,
        scale: int,
        settings: ImageSettings,
        timing: Timing,
        mean_brightness: float | None = None,
        halved: Tensor | None = None,
    ) -> None:
        """With `mean_brightness`, the law is the continuity equation, not brightness constancy."""
        self._mean_brightness = mean_brightness
        self.scale, self.correlation, self.timing = scale, 0.0, timing
        self._images, self._canvas = images, canvas
        self._compression = (settings.compression or 0.0) if scale == 1 else 0.0
        self._pairs = FramePairs(compressed(images, self._compression), canvas, scale, halved)
        self._settings, self._loop = settings, 0

    def linearise(self, trajectory: Trajectory, dynamics: Dynamics) -> NormalEquations:
        """Return the normal equations, for paths that bend as these dynamics would have them."""
        acceleration = trajectory.acceleration(dynamics) if self.scale == 1 else None
        return self.linearise_along(trajectory, acceleration)

    def linearise_along(
        self, trajectory: Trajectory, acceleration: Tensor | None
    ) -> NormalEquations:
        """Return them for paths with this acceleration (pair, 2, y, x), on the flow's grid."""
        pixels = self._pairs.grid
        self.aligned = []  # Frees the last ones before the next are made.
        self.aligned = self._align(trajectory, acceleration)
        self.noise_model = self._calibrate(self.aligned)
        if self._loop == 0 and self._gains_by_compression():
            self._compression, self.aligned = _COMPRESSION, []
            self._pairs = FramePairs(compressed(self._images, _COMPRESSION), self._canvas)
            self.aligned = self._align(trajectory, acceleration)
            self.noise_model = self._calibrate(self.aligned)
        if self.scale == 1 and self._loop in _MEASURING_LOOPS and self.timing.spans:
            self.correlation = noise_correlation(self.aligned, self.noise_model, pixels)
        self._loop += 1
        return self.normal_equations(trajectory)

    def normal_equations(self, trajectory: Trajectory) -> NormalEquations:
        """Return those of the last linearisation, whose trajectory this is, on any grid."""
        pixels, grid = self._pairs.grid, trajectory.grid
        parts = []
        for aligned, pairs in zip(self.aligned, self._pairs.batches(), strict=True):
            reference = trajectory[pairs].velocity()
            if self._mean_brightness is not None:
                reference = with_divergence(reference, grid)
            parts.append(linearise(aligned, self.noise_model, pixels, reference, grid))
        data = NormalEquations.join(parts)
        # The images respond to the displacement, which is the velocity times the interval.
        return replace(
            data,
            gradient=self._over_interval(data.gradient),
            curvature=self._over_interval(data.curvature, power=2),
            information=self._over_interval(data.information, power=2),
        )

    def two_apart(self) -> "ImageTerm":
        """Return the term for the pairs of this sequence that skip one frame."""
        longer = copy.copy(self)
        longer._pairs, longer.aligned = self._pairs.two_apart(), []
        longer.timing = Timing(tuple(map(sum, pairwise(self.timing.intervals))), linked=False)
        return longer

    def tracer(self, grid: SpectralGrid) -> Tensor:
        """Return the share (pair, y, x) of each cell that is not empty of tracer in both frames."""
        empty = without_tracer(self._images.flatten(0, -3)).view_as(self._images)
        empty = torch.logical_and(*both_frames(empty)).to(self._images)
        return 1 - resize(self._canvas.embed(empty, margin=0), grid.shape)

    def figures(self) -> dict[str, float]:
        return {"noise_over_contrast": self.noise_model.noise}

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
        """Return whether any pair, as last aligned, has more in common than noise would."""
        pairs = (pair for aligned in self.aligned for pair in aligned.singly())
        return any(likeness(pair, self._pairs.grid) > 1 for pair in pairs)

    def _calibrate(self, batches: list[Aligned]) -> ImageNoiseModel:
        pixels, given = self._pairs.grid, self._settings
        if self.scale > 1:
            return calibrate(batches, pixels, *coarse_widths(self.scale), diffusion=given.diffusion)
        known = given.smoothing, given.background, given.noise, given.diffusion
        noise_model = calibrate(batches, pixels, *known, locking=True)
        return replace(noise_model, compression=self._compression)

    def _gains_by_compression(self) -> bool:
        """Return whether the frames lock, and measure a shift better once they are compressed."""
        is_open = self._settings.compression is None and self._mean_brightness is None
        if not is_open or abs(self.noise_model.locking) < _NOTABLE_LOCKING:
            return False
        rows, columns = (
            slice(max(side - _TRIAL_SIDE, 0) // 2, (side + _TRIAL_SIDE) // 2)
            for side in self._canvas.frame
        )
        pair = torch.stack([frames[0, rows, columns] for frames in both_frames(self._images)])
        canvas = Canvas.around(pair, _TRIAL_MARGIN)
        half = self._canvas.crop(self.aligned[0].half_shift)
        shift = canvas.extend(2 * half[:1, :, rows, columns])

        def expected_error(strength: float) -> float:
            frames = FramePairs(standardise(compressed(pair, strength))[0], canvas)
            aligned = frames.align(shift, slice(1))
            return calibrate([aligned], canvas.pixels, locking=True).expected_error

        return shows_particles(pair[0]) and expected_error(_COMPRESSION) < expected_error(0.0)

    def _align(self, trajectory: Trajectory, acceleration: Tensor | None) -> list[Aligned]:
        frames, pixels = self._pairs, self._pairs.grid
        bend = None if acceleration is None else self._over_interval(acceleration, power=2)
        batches = []
        for pairs in frames.batches():
            shift = self._over_interval(trajectory[pairs].velocity(pixels), pairs)
            own_bend = None if bend is None else resize(bend[pairs], pixels.shape)
            aligned = frames.align(shift, pairs, own_bend)
            if self._mean_brightness is not None:
                spreading = with_divergence(shift, pixels)[:, 2]
                aligned = conserving(aligned, spreading, self._mean_brightness, pixels)
            diffused = self._over_interval(aligned.laplacian_hat, pairs)
            batches.append(replace(aligned, laplacian_hat=diffused))
        return batches

    def _over_interval(self, rates: Tensor, pairs: slice = slice(None), power: int = 1) -> Tensor:
        intervals = self.timing.intervals[pairs]
        return rates if set(intervals) == {1} else rates * per_pair(intervals, rates) ** power
