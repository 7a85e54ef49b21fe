"""Strong-constraint 4D-Var on one window of frames, from rest and from coarse to fine."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchassim.dynamics.models import NAVIER_STOKES
from torchassim.dynamics.pseudo_image import PseudoImageModel
from torchassim.dynamics.timing import Timing
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.box import Box
from torchassim.fields.resize import fill, resize
from torchassim.fields.rings import Radial
from torchassim.methods.variational.evidence import ObservationStatistics, resolution
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.settings import PseudoImageSettings
from torchassim.methods.variational.strong.cost import StrongConstraintCost, StrongControl
from torchassim.methods.variational.weak.inner_loop import Analysis, Hyperparameters
from torchassim.methods.variational.weak.learning import learn_spectra
from torchassim.observations.pseudo_image import Snapshots
from torchassim.observations.white_noise import tracer_spectrum
from torchassim.priors.adapters import energy_near
from torchassim.priors.base import Gaussian
from torchassim.priors.matern import Spectra, Spectrum, first_guess

_LEAST_MARGIN = 24
_COARSEST_SIDE = 12
"""In cells across the frame."""
_FIRST_RMS = 2.0
_CELLS_PER_SCALE, _SPACINGS = 2, (2.5, 12.0)
_FOR_UPWIND = 0.7
"""The scheme damps the shortest waves that a grid holds, so the grid is this much finer."""
_PRECISION = 0.002
"""The loops end when they move the flow by less than its expected error, or this share of it."""
_CARRIED, _NEGLIGIBLE_DETAIL = 1.2, 0.25
"""The scheme carries waves up to so many radians per cell. Those beyond may show this share."""
_ROUGH = 0.01
"""With a smaller share of the speed in error, the scheme's own error on wide cells would count."""
_LEAK, _LEAK_IN_ERRORS = 0.55, 10.0
"""Across the edge of a window on a larger flow, the RMS velocity is about 0.71 of the speed."""
_NEGLIGIBLE_GAIN, _NEGLIGIBLE_SHARE = 0.05, 0.005
_MEMORY, _IMAGE_STEPS = 20, 3


class PseudoImageFit:
    """Fits standardised images (time, y, x) in one box, and calls `report` after every loop.

    `times` count from the frame whose vorticity and pseudo-image are the control.
    """

    data: Snapshots
    analysis: Analysis
    statistics: ObservationStatistics
    states: Tensor
    pseudo: Tensor
    """Both at every frame."""
    flow_noise: float
    """The variance of the noise in a pixel, as it was when the flow was last fitted."""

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
        self.hyperparameters = Hyperparameters(spectra, settings.model, diverges=False)
        self.trajectory = Trajectory.at_rest(1, box.pixels.with_spacing(1e9))
        self.scale, self.loops, self.change, self.converged = 0, 0, 0.0, False
        self.states, self._cells = self.trajectory.states, box.pixels
        self._image_hat = box.pixels.to_spectral(box.extend(fill(self.images.nanmean(0))))
        self._frame = box.extend(box.embed(torch.ones_like(images[0])).nan_to_num())

    def fit_level(self, scale: int) -> None:
        """Loop at one level of the pyramid until the flow stays put."""
        if scale != self.scale:
            self._enter(scale)
        for _ in range(self.settings.outer_loops):
            self._regrid()
            self._calibrate()
            self.loop()
            enough = max(self.error, _PRECISION * scale**2 * self.speed)
            self.converged = self.change <= enough
            if self.converged:
                break

    @property
    def error(self) -> float:
        """The RMS error to expect, if the frames showed all directions of motion alike."""
        return resolution(self.hyperparameters.spectra, self.statistics, self.box.pixels)[1]

    @property
    def speed(self) -> float:
        return float(self.velocity().square().sum(0).mean().sqrt())

    def velocity(self) -> Tensor:
        """Return that of the control's frame, at the frame's pixels."""
        return self.box.crop(self.box.restrict(self.trajectory.velocity(self.box.pixels)[0]))

    def carried(self, field: Tensor) -> Tensor:
        """Return a field on the cells at every frame, as the flow carries it."""
        return self._cost().model.rollout(self.trajectory.states[0], field, self.times)[1]

    def images_under(self, states: Tensor) -> Tensor:
        """Return the pseudo-image at every frame, if the control's flow were this one."""
        return self._cost().rollout(states[0], self._image_hat)[1]

    def stays_inside(self) -> bool:
        """Whether the flow across the frame's edge is both weak, and no more than its error."""
        u, v = self.velocity()
        sides = torch.stack([side.square().mean() for side in (u[:, 0], u[:, -1], v[0], v[-1])])
        return float(sides.mean().sqrt()) < min(_LEAK * self.speed, _LEAK_IN_ERRORS * self.error)

    def walled(self) -> "PseudoImageFit":
        """Return a fit in the closed box, which starts where this one stands."""
        images, pixels = self.box.crop(self.images), self.box.pixels
        box = Box.walled(images)
        fit = PseudoImageFit(images, self.times, box, self.tracer, self.settings, self.report)
        vorticity_hat = self.trajectory.grid.resample(self.trajectory.states[0, 0], pixels)
        vorticity = self.box.crop(pixels.to_physical(vorticity_hat * (pixels.k2 > 0)))
        image = self.box.crop(pixels.to_physical(self._cells.resample(self._image_hat, pixels)))
        fit._image_hat = box.pixels.to_spectral(box.extend(image))
        state = box.pixels.to_spectral(box.extend(torch.stack([vorticity, 0 * vorticity]), -1))
        grid = box.pixels.with_spacing(max(self.trajectory.grid.spacing))
        fit.trajectory = Trajectory(state[None], box.pixels).on(grid)
        fit.states, fit.data, fit.loops = fit.trajectory.states, self.data, self.loops
        fit.hyperparameters, fit.statistics = self.hyperparameters, self.statistics
        return fit

    def loop(self) -> None:
        """Minimise with the noise as it stands, and learn the flow's spectrum from the result."""
        start, grid = self.trajectory, self.trajectory.grid
        information = self.data.information(
            self.tracer, torch.tensor(self.times, device=grid.device)
        )
        self.statistics, self.flow_noise = (
            ObservationStatistics(1, information, 0.0, 1.0),
            self.data.noise,
        )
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
            self.hyperparameters, self.trajectory, state[None][:0], terms, minimiser, Timing.even(1)
        )
        frame = resize(self._frame, grid.shape)
        moved = (self.trajectory.velocity() - start.velocity()).square().sum(1)
        self.change = math.sqrt((moved * frame).sum() / frame.sum())
        seen = float(self.data.seen.amax(0).mean() / frame.mean())
        learnt = learn_spectra(self.analysis, self._given, self.statistics, frame, seen)
        self.hyperparameters = replace(self.hyperparameters, learnt=learnt)
        self.loops += 1
        self.report(self)

    @property
    def is_resolved(self) -> bool:
        """Whether smaller cells would show little more of the motion than the noise hides."""
        k, shares = self.data.shares_of_motion(self.tracer)
        finer = float(shares[k > _CARRIED / self.scale].sum())
        return finer < _NEGLIGIBLE_DETAIL and self.error > _ROUGH * self.speed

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
        cells, noise = self.box.cells(scale), self.data.noise if self.loops else float(scale)
        self.data = Snapshots.of(self.images, self.box.domain(cells))
        self._image_hat = self._cells.resample(self._image_hat, cells)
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
            wavenumber = resolution(self.hyperparameters.spectra, self.statistics, self.box.pixels)[
                0
            ]
            wanted = _FOR_UPWIND * 2 * math.pi / 3 / wavenumber
            spacing = max(spacing, min(max(wanted, _SPACINGS[0]), _SPACINGS[1]))
            spacing = min(spacing, max(self.trajectory.grid.spacing))
        if self.settings.grid_spacing is not None:
            spacing = max(self.settings.grid_spacing, self.scale)
        grid = self.box.pixels.with_spacing(spacing)
        self.states = self.trajectory.grid.resample(self.states, grid)
        self.trajectory = self.trajectory.on(grid)

    def background(self) -> Gaussian:
        grid, modes = self.trajectory.grid, self.settings.modes
        variance = self.hyperparameters.spectra.gaussians(grid)[0].variance
        if self.box.closed:  # There is no drift, and sines along one axis alone are no modes.
            variance = variance * (grid.k != 0).all(0)
        if modes is not None:
            sides = self.box.crop(self.images).shape[:-3:-1]
            for k, side in zip(grid.k, sides, strict=True):
                variance = variance * (k.abs() * side < (modes + 0.5) * math.pi)
        return Gaussian(grid, variance)

    def _cost(self) -> StrongConstraintCost:
        grid, cells, background = self.trajectory.grid, self._cells, self.background()
        seen = resize(self.box.extend(self.data.seen.amax(0)), grid.shape) > 0.25
        given = self.settings.model
        dynamics = None if given.name == NAVIER_STOKES else given.on(grid, diverges=False)
        model = PseudoImageModel(self.box, grid, cells, dynamics=dynamics).suited_to(
            self.states, seen
        )
        image = Gaussian(cells, self.tracer.on(cells)[None] / cells.area)
        start = self.trajectory.states * (background.variance > 0)
        energy = energy_near(self.settings.prior, start, background)
        return StrongConstraintCost(model, self.times, self.data, energy, background, image)


def fit_pseudo_image(
    images: Tensor,
    times: Sequence[float],
    settings: PseudoImageSettings,
    report: Callable[[PseudoImageFit], None],
) -> PseudoImageFit:
    """Start in the open box, which can hold any flow, and close it if nothing crosses the edge."""
    side, undecided = min(images.shape[-2:]), settings.box is None
    shown = (~images.isnan()).sum((1, 2)).tolist()
    middle = sum(n * time for n, time in zip(shown, times, strict=True)) / max(sum(shown), 1)
    anchor = min(times, key=lambda time: abs(time - middle))
    box = Box.open(images, settings.margin or max(_LEAST_MARGIN, side // 10))
    box = Box.walled(images) if settings.box == "closed" else box
    settings.model.check(box.pixels.with_spacing(6), adjoint=True)
    times = [time - anchor for time in times]
    fit = PseudoImageFit(images, times, box, tracer_spectrum(images), settings, report)
    for level in range(max(int(math.log2(side / _COARSEST_SIDE)), 0), -1, -1):
        fit.fit_level(2**level)
        if undecided and level <= 1:
            undecided = False
            if fit.stays_inside():
                fit = fit.walled()
                fit.fit_level(2**level)
        if level == 1 and fit.is_resolved:
            break
    return fit
