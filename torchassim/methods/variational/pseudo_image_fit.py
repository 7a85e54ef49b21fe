"""Strong-constraint 4D-Var on one window of frames, from rest and from coarse to fine."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchassim.dynamics.pseudo_image import PseudoImageModel
from torchassim.fields.box import Box
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import fill, resize
from torchassim.fields.rings import Radial
from torchassim.methods.timing import Timing
from torchassim.methods.trajectory import Trajectory
from torchassim.methods.variational.analysis import Analysis, Hypothesis
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.learning import learn_spectra
from torchassim.methods.variational.pseudo_image_cost import StrongConstraintCost, StrongControl
from torchassim.methods.variational.settings import PseudoImageSettings
from torchassim.methods.variational.statistics import Exposure, complexity, resolution
from torchassim.observations.snapshots import Snapshots, tracer_spectrum
from torchassim.priors.base import Gaussian
from torchassim.priors.spectra import Spectra
from torchassim.priors.spectrum import Spectrum, first_guess

_LEAST_MARGIN = 24
_COARSEST_SIDE, _CONTEST_SIDE = 12, 24
"""In cells across the frame: of the first level, and of the first that may decide on the box."""
_FIRST_RMS = 2.0
_CELLS_PER_SCALE, _SPACINGS = 2, (2.5, 12.0)
_FOR_UPWIND = 0.7
"""The scheme damps the shortest waves that a grid holds, so the grid is this much finer."""
_TOLERANCE = 0.3
"""The loops end when they move the flow by less than this share of the expected error."""
_PRECISION = 0.002
"""Or by less than this share of its speed."""
_CARRIED, _NEGLIGIBLE_DETAIL = 1.2, 0.25
"""The scheme carries waves up to so many radians per cell. Those beyond may show this share."""
_ALIKE, _UNLIKE = 0.05, 2.5
"""The flows in two boxes agree to this share of the speed, or differ by so many expected errors."""
_NEGLIGIBLE_GAIN, _NEGLIGIBLE_SHARE = 0.05, 0.002
_MEMORY, _IMAGE_STEPS = 20, 3


class PseudoImageFit:
    """Fits standardised images (time, y, x) in one box, and calls `report` after every loop.

    `times` count from the frame whose vorticity and pseudo-image are the control.
    """

    data: Snapshots
    analysis: Analysis
    exposure: Exposure
    states: Tensor
    pseudo: Tensor
    """Both at every frame."""
    flow_noise: float
    """The variance of the noise in a pixel, as it was when the flow was last fitted."""
    _cells: SpectralGrid
    _image_hat: Tensor

    def __init__(
        self,
        images: Tensor,
        times: Sequence[float],
        box: Box,
        tracer: Radial,
        settings: PseudoImageSettings,
        report: Callable[["PseudoImageFit"], None],
    ) -> None:
        self.images, self.times, self.box, self.tracer = box.embed(images), times, box, tracer
        self.settings, self.report = settings, report
        none = Spectrum(rms=0.0)
        self._given = (settings.rotational, none, none, none)
        spectra = Spectra(*(first_guess(given, _FIRST_RMS) for given in self._given))
        self.hypothesis = Hypothesis(spectra, navier_stokes=True, diverges=False, viscosity=0.0)
        self.trajectory = Trajectory.at_rest(1, box.pixels.with_spacing(1e9))
        self.scale, self.loops, self.change, self.converged = 0, 0, 0.0, False
        self._frame = box.extend(box.embed(torch.ones_like(images[0])).nan_to_num())

    def fit_level(self, scale: int) -> None:
        """Loop at one level of the pyramid until the flow stays put."""
        if scale != self.scale:
            self._enter(scale)
        for _ in range(self.settings.outer_loops):
            self._regrid()
            self._calibrate()
            self.loop()
            enough = max(_TOLERANCE * self.error, _PRECISION * scale**2 * self.speed)
            self.converged = self.change <= enough
            if self.converged:
                break

    @property
    def error(self) -> float:
        """The RMS error to expect, if the frames showed all directions of motion alike."""
        return resolution(self.hypothesis.spectra, self.exposure, self.box.pixels)[1]

    @property
    def speed(self) -> float:
        return float(self.velocity().square().sum(0).mean().sqrt())

    def velocity(self) -> Tensor:
        """Return that of the control's frame, at the frame's pixels."""
        return self.box.crop(self.box.restrict(self.trajectory.velocity(self.box.pixels)[0]))

    def surprise(self) -> float:
        """Return minus the log evidence, but for what does not depend on the box."""
        occam = complexity(self.hypothesis.spectra, self.exposure, self.trajectory.grid)
        return (
            sum(self.analysis.terms.values()) + occam * float(self._frame.mean()) / self.box.copies
        )

    def loop(self) -> None:
        """Minimise with the noise as it stands, and learn the flow's spectrum from the result."""
        start, grid = self.trajectory, self.trajectory.grid
        information = self.data.information(
            self.tracer, torch.tensor(self.times, device=grid.device)
        )
        self.exposure, self.flow_noise = Exposure(1, information, 0.0, 1.0), self.data.noise
        cost = self._cost()
        state = start.states[0] * (cost.background.variance > 0)
        control = StrongControl(cost, state, self._image_hat, information)
        minimiser = LBFGS(_MEMORY)
        best = minimiser.minimise(
            control.cost,
            control.origin(),
            self.settings.inner_loops,
            _NEGLIGIBLE_GAIN,
            _NEGLIGIBLE_SHARE,
        )
        state, self._image_hat = control.fields(best)
        self.trajectory = Trajectory(state[None], grid)
        self.states, self.pseudo = cost.rollout(state, self._image_hat)
        terms = {name: float(term) for name, term in cost.terms(state, self._image_hat).items()}
        self.analysis = Analysis(
            self.hypothesis, self.trajectory, state[None][:0], terms, minimiser, Timing.even(1)
        )
        frame = resize(self._frame, grid.shape)
        moved = (self.trajectory.velocity() - start.velocity()).square().sum(1)
        self.change = math.sqrt((moved * frame).sum() / frame.sum())
        seen = float(self.data.seen.amax(0).mean() / frame.mean())
        learnt = learn_spectra(self.analysis, self._given, self.exposure, frame, seen)
        self.hypothesis = replace(self.hypothesis, learnt=learnt)
        self.loops += 1
        self.report(self)

    def loop_plainly(self, noise: float | None = None) -> None:
        """Loop once at full size with no regard for outliers, and with a given noise if any."""
        self._enter(1)
        self._calibrate()
        self.data = replace(self.data, noise=noise or self.data.noise, weight=self.data.seen)
        self.loop()

    @property
    def is_resolved(self) -> bool:
        """Whether smaller cells would show little more of the motion."""
        return self.data.share_beyond(self.tracer, _CARRIED / self.scale) < _NEGLIGIBLE_DETAIL

    def finish(self) -> None:
        """Fit the pseudo-image at full size, with the flow as it is."""
        if self.scale != 1:
            self._enter(1)
        if self.settings.noise is None:
            noise = min(self.data.noise, self.data.pixel_noise(self.pseudo) * 1.25)
            self.data = replace(self.data, noise=noise)
        self._fit_image(2 * _IMAGE_STEPS)

    def _enter(self, scale: int) -> None:
        """Move to a level of the pyramid."""
        cells, noise = self.box.cells(scale), self.data.noise if self.scale else float(scale)
        self.data = Snapshots.of(self.images, self.box.domain(cells))
        if self.scale:
            self._image_hat = self._cells.resample(self._image_hat, cells)
        else:
            mean = (self.data.images * self.data.seen).sum(0) / self.data.seen.sum(0)
            self._image_hat = cells.to_spectral(self.box.extend(fill(mean)))
            self.states = self.trajectory.states
        self.scale, self._cells = scale, cells
        self._regrid()
        # Until the pseudo-image has the detail of this level, that would be taken for noise.
        self.data = replace(self.data, noise=noise)
        self._fit_image(_IMAGE_STEPS)

    def _fit_image(self, steps: int) -> None:
        cost = self._cost()
        control = StrongControl(cost, self.trajectory.states[0], self._image_hat, math.inf)
        best = LBFGS().minimise(control.cost, control.origin(), steps)
        state, self._image_hat = control.fields(best)
        self.states, self.pseudo = cost.rollout(state, self._image_hat)

    def _calibrate(self) -> None:
        self.data = self.data.calibrated(self.pseudo, self.tracer, self.settings.noise)

    def _regrid(self) -> None:
        spacing = _CELLS_PER_SCALE * float(self.scale)
        if self.loops:
            wavenumber = resolution(self.hypothesis.spectra, self.exposure, self.box.pixels)[0]
            wanted = _FOR_UPWIND * 2 * math.pi / 3 / wavenumber
            spacing = max(spacing, min(max(wanted, _SPACINGS[0]), _SPACINGS[1]))
            spacing = min(spacing, max(self.trajectory.grid.spacing))
        if self.settings.grid_spacing is not None:
            spacing = max(self.settings.grid_spacing, self.scale)
        grid = self.box.pixels.with_spacing(spacing)
        self.states = self.trajectory.grid.resample(self.states, grid)
        self.trajectory = self.trajectory.on(grid)

    def _cost(self) -> StrongConstraintCost:
        grid, cells, modes = self.trajectory.grid, self._cells, self.settings.modes
        variance = self.hypothesis.spectra.gaussians(grid)[0].variance
        if self.box.closed:  # There is no drift, and sines along one axis alone are no modes.
            variance = variance * (grid.k != 0).all(0)
        if modes is not None:
            sides = self.box.crop(self.images).shape[:-3:-1]
            for k, side in zip(grid.k, sides, strict=True):
                variance = variance * (k.abs() * side < (modes + 0.5) * math.pi)
        seen = resize(self.box.extend(self.data.seen.amax(0)), grid.shape) > 0.25
        model = PseudoImageModel(self.box, grid, cells).suited_to(self.states, seen)
        image = Gaussian(cells, self.tracer.on(cells)[None] / cells.area)
        prior = self.settings.prior
        return StrongConstraintCost(
            model, self.times, self.data, prior, Gaussian(grid, variance), image
        )


def fit_pseudo_image(
    images: Tensor,
    times: Sequence[float],
    settings: PseudoImageSettings,
    report: Callable[[PseudoImageFit], None],
) -> PseudoImageFit:
    """Fit in both boxes, unless one is given, and go on to full size in the likelier."""
    side, tracer = min(images.shape[-2:]), tracer_spectrum(images)
    shown = (~images.isnan()).sum((1, 2)).tolist()
    middle = sum(n * time for n, time in zip(shown, times, strict=True)) / max(sum(shown), 1)
    anchor = min(times, key=lambda time: abs(time - middle))
    times = [time - anchor for time in times]
    boxes = {
        "open": Box.open(images, settings.margin or max(_LEAST_MARGIN, side // 10)),
        "closed": Box.walled(images),
    }
    fits = [
        PseudoImageFit(images, times, box, tracer, settings, report)
        for name, box in boxes.items()
        if settings.box in (None, name)
    ]
    for level in range(max(int(math.log2(side / _COARSEST_SIDE)), 0), -1, -1):
        if level == 0 and len(fits) == 2 and fits[0].loops:
            fits = [_likelier(*fits)]
        for fit in fits:
            fit.fit_level(2**level)
        if len(fits) == 2 and side >= _CONTEST_SIDE * 2**level:
            fits = _contenders(*fits)
        if len(fits) == 1 and fits[0].is_resolved:
            break
    fit = _likelier(*fits) if len(fits) == 2 else fits[0]
    fit.finish()
    return fit


def _contenders(opened: PseudoImageFit, closed: PseudoImageFit) -> list[PseudoImageFit]:
    """An open box can hold any flow of the closed one, so their flows show whether walls fit."""
    apart = float((opened.velocity() - closed.velocity()).square().sum(0).mean().sqrt())
    if apart <= _ALIKE * opened.speed:
        return [closed]
    clearly = apart > max(_UNLIKE * opened.error, _UNLIKE * _ALIKE * opened.speed)
    return [opened] if clearly else [opened, closed]


def _likelier(opened: PseudoImageFit, closed: PseudoImageFit) -> PseudoImageFit:
    """Only at full size do both see the same cells. They are then given the same noise too."""
    opened.loop_plainly()
    closed.loop_plainly(opened.data.noise)
    return min(opened, closed, key=PseudoImageFit.surprise)
