"""Strong-constraint 4D-Var on one window of frames, from rest and from coarse to fine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchassim.dynamics.models import NAVIER_STOKES
from torchassim.dynamics.pseudo_image import PseudoImageModel
from torchassim.dynamics.timing import Instants, Timing
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.biot_savart import velocity_of
from torchassim.fields.box import Box
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.multilevel import Step, coarse_to_fine
from torchassim.fields.resize import fill, resize
from torchassim.fields.rings import Radial
from torchassim.methods.variational.evidence import ObservationStatistics, resolution
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.progress import Progress, Report
from torchassim.methods.variational.settings import PseudoImageSettings
from torchassim.methods.variational.strong.cost import StrongConstraintCost, StrongControl
from torchassim.methods.variational.weak.inner_loop import (
    NEGLIGIBLE_GAIN,
    Analysis,
    Hyperparameters,
)
from torchassim.methods.variational.weak.learning import learn_spectra
from torchassim.observations.base import Estimate, Observation, Quadratic, linearise_all
from torchassim.observations.pseudo_image import Snapshots
from torchassim.observations.white_noise import tracer_spectrum
from torchassim.priors.adapters import energy_near
from torchassim.priors.base import Gaussian
from torchassim.priors.matern import Spectra, Spectrum, first_guess

# All of these constants are set by hand on the benchmark sequences.
_LEAST_MARGIN = 24
"""Pixels."""
_COARSEST_SIDE = 12
"""In cells across the frame."""
_FIRST_RMS = 2.0
"""Pixels per step."""
_CELLS_PER_SCALE, _SPACINGS = 2, (2.5, 12.0)
"""The least width of the flow's cells in those of the image, and its bounds in pixels."""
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
_MEMORY, _NEGLIGIBLE_SHARE, _IMAGE_STEPS = 20, 0.005, 3
"""Of L-BFGS: the steps that it remembers, the share of all gain that ends it, and its steps for the
image alone."""
_NO_ENERGY = Spectrum(rms=0.0)


@dataclass(frozen=True)
class PseudoImageFit:
    """A fit to standardised images (time, y, x) on the domain of one box.

    `times` count from the frame whose vorticity and pseudo-image are the control.
    """

    images: Tensor
    times: Sequence[float]
    box: Box
    tracer: Radial
    settings: PseudoImageSettings
    report: Report
    trajectory: Trajectory
    cells: SpectralGrid
    image_hat: Tensor
    """The control is the one state of `trajectory`, and this image on these cells."""
    states: Tensor
    pseudo: Tensor
    """Both at every frame."""
    data: Snapshots
    analysis: Analysis
    hyperparameters: Hyperparameters
    statistics: ObservationStatistics
    flow_noise: float = 1.0
    """The variance of the noise in a pixel, as it was when the flow was last fitted."""
    scale: int = 0
    loops: int = 0
    change: float = 0.0
    converged: bool = False
    observations: Sequence[Observation] = ()

    @staticmethod
    def at_rest(
        frames: Tensor,
        times: Sequence[float],
        box: Box,
        settings: PseudoImageSettings,
        report: Report,
    ) -> "PseudoImageFit":
        images, pixels = box.embed(frames), box.pixels
        spectra = Spectra(*(first_guess(given, _FIRST_RMS) for given in _given(settings)))
        held = Hyperparameters(spectra, settings.model, diverges=False)
        rest = Trajectory.at_rest(1, pixels.with_spacing(math.inf))
        problem = images, times, box, tracer_spectrum(frames), settings, report
        control = rest, pixels, pixels.to_spectral(box.extend(fill(images.nanmean(0))))
        data, statistics = Snapshots.of(images, rest.grid), ObservationStatistics(1, 0.0)
        learnt = _analysis(held, rest, {}), held, statistics
        return PseudoImageFit(*problem, *control, rest.states, images, data, *learnt)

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
        return self._cost().rollout(states[0], self.image_hat)[1]

    def stays_inside(self) -> bool:
        """Whether the flow across the frame's edge is both weak, and no more than its error."""
        u, v = self.velocity()
        sides = torch.stack([side.square().mean() for side in (u[:, 0], u[:, -1], v[0], v[-1])])
        return float(sides.mean().sqrt()) < min(_LEAK * self.speed, _LEAK_IN_ERRORS * self.error)

    def walled(self) -> "PseudoImageFit":
        """Return a fit in the closed box, which starts where this one stands."""
        images, pixels, grid = self.box.crop(self.images), self.box.pixels, self.trajectory.grid
        box = Box.walled(images)
        vorticity_hat = grid.resample(self.trajectory.states[0, 0], pixels)
        vorticity = self.box.crop(pixels.to_physical(vorticity_hat * (pixels.k2 > 0)))
        image = self.box.crop(pixels.to_physical(self.cells.resample(self.image_hat, pixels)))
        state = box.pixels.to_spectral(box.extend(torch.stack([vorticity, 0 * vorticity]), -1))
        flow = Trajectory(state[None], box.pixels).on(box.pixels.with_spacing(max(grid.spacing)))
        fit = replace(self, images=images, box=box, trajectory=flow, states=flow.states, scale=0)
        image_hat = box.pixels.to_spectral(box.extend(image))
        return replace(fit, cells=box.pixels, image_hat=image_hat, converged=False)

    def entered(self, scale: int) -> "PseudoImageFit":
        """Return the fit on another level of the pyramid."""
        cells, noise = self.box.cells(scale), self.data.noise if self.loops else float(scale)
        # Until the pseudo-image has the detail of this level, that would be taken for noise.
        data = replace(Snapshots.of(self.images, self.box.domain(cells)), noise=noise)
        image_hat = self.cells.resample(self.image_hat, cells)
        fit = replace(self, scale=scale, cells=cells, image_hat=image_hat, data=data)
        return fit._regridded()._with_fitted_image(_IMAGE_STEPS)

    def step(self, loop: int) -> tuple["PseudoImageFit", bool]:
        """Take one outer loop, and say whether the flow has stayed put."""
        data = self.data.calibrated(self.pseudo, self.tracer, self.settings.noise)
        fit = replace(self._regridded(), data=data).analysed()
        converged = fit.change <= max(fit.error, _PRECISION * fit.scale**2 * fit.speed)
        return replace(fit, converged=converged), converged

    def analysed(self) -> "PseudoImageFit":
        """Minimise with the noise as it stands, and learn the flow's spectrum from the result."""
        start, grid, cost = self.trajectory, self.trajectory.grid, self._cost()
        cost = replace(cost, others=self._linearised_observations())
        information = self.data.information(self.tracer, self.times)
        state = start.states[0] * (cost.background.variance > 0)
        control = StrongControl(cost, state, self.image_hat, information)
        limits = self.settings.inner_loops, NEGLIGIBLE_GAIN, _NEGLIGIBLE_SHARE
        best = control.fields(LBFGS(_MEMORY).minimise(control.cost, control.origin(), *limits))
        (states, pseudo), flow = cost.rollout(*best), Trajectory(best[0][None], grid)
        terms = {name: float(term) for name, term in cost.terms(*best).items()}
        frame = self.box.embed(torch.ones_like(self.box.crop(self.images[0]))).nan_to_num()
        frame = resize(self.box.extend(frame), grid.shape)
        moved = (flow.velocity() - start.velocity()).square().sum(1)
        change = math.sqrt((moved * frame).sum() / frame.sum())
        fit = replace(self, trajectory=flow, image_hat=best[1], states=states, pseudo=pseudo)
        fit = replace(fit, change=change, loops=self.loops + 1, flow_noise=self.data.noise)
        finished = 0.5 / self.scale**2 + 0.4 * (self.scale == 1) * self.converged
        figures = {"noise_over_contrast": self.data.noise**0.5}
        self.report(Progress(flow, self.box, self.scale, finished, change, terms, figures))
        return fit._learnt(_analysis(self.hyperparameters, flow, terms), information, frame)

    def _linearised_observations(self) -> list[Quadratic]:
        """They join in once the flow is roughly known, on the last two levels of the pyramid."""
        if not (self.observations and self.loops and self.scale <= 2):
            return []
        pixels, grid = self.box.pixels, self.trajectory.grid
        velocity = velocity_of(self.states, grid)
        about = Estimate(
            self.box.canvas or Canvas(pixels.shape, pixels),
            grid,
            Instants.apart([later - earlier for earlier, later in pairwise(self.times)]),
            velocity,
            lambda: velocity,
            self.settings.model.carried_by_drift,
            self.statistics.information,
            lambda: self.error,
            self.hyperparameters.spectra.beyond(grid.k_max),
        )
        return linearise_all(self.observations, about)

    def _learnt(self, analysis: Analysis, information: float, frame: Tensor) -> "PseudoImageFit":
        statistics = ObservationStatistics(1, information)
        seen = float(self.data.seen.amax(0).mean() / frame.mean())
        learnt = learn_spectra(analysis, _given(self.settings), statistics, frame, seen)
        held = replace(self.hyperparameters, learnt=learnt)
        return replace(self, analysis=analysis, statistics=statistics, hyperparameters=held)

    @property
    def is_resolved(self) -> bool:
        """Whether smaller cells would show little more of the motion than the noise hides."""
        k, shares = self.data.shares_of_motion(self.tracer)
        finer = float(shares[k > _CARRIED / self.scale].sum())
        return finer < _NEGLIGIBLE_DETAIL and self.error > _ROUGH * self.speed

    def finished(self) -> "PseudoImageFit":
        """Fit the pseudo-image at full size, with the flow as it is."""
        fit = self if self.scale == 1 else self.entered(1)
        if fit.settings.noise is None:
            noise = min(fit.data.noise, fit.data.pixel_noise(fit.pseudo) * 1.25)
            fit = replace(fit, data=replace(fit.data, noise=noise))
        return fit._with_fitted_image(2 * _IMAGE_STEPS)

    def _with_fitted_image(self, steps: int) -> "PseudoImageFit":
        cost = self._cost()
        control = StrongControl(cost, self.trajectory.states[0], self.image_hat, math.inf)
        state, image_hat = control.fields(LBFGS().minimise(control.cost, control.origin(), steps))
        states, pseudo = cost.rollout(state, image_hat)
        return replace(self, image_hat=image_hat, states=states, pseudo=pseudo)

    def _regridded(self) -> "PseudoImageFit":
        old, pixels = self.trajectory.grid, self.box.pixels
        spacing = _CELLS_PER_SCALE * float(self.scale)
        if self.loops:
            wavenumber, _ = resolution(self.hyperparameters.spectra, self.statistics, pixels)
            wanted = _FOR_UPWIND * 2 * math.pi / 3 / wavenumber
            spacing = max(spacing, min(max(wanted, _SPACINGS[0]), _SPACINGS[1]))
            spacing = min(spacing, max(old.spacing))
        if self.settings.grid_spacing is not None:
            spacing = max(self.settings.grid_spacing, self.scale)
        grid = pixels.with_spacing(spacing)
        states = old.resample(self.states, grid)
        return replace(self, states=states, trajectory=self.trajectory.on(grid))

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
        grid, cells, background = self.trajectory.grid, self.cells, self.background()
        seen = resize(self.box.extend(self.data.seen.amax(0)), grid.shape) > 0.25
        given = self.settings.model
        dynamics = None if given.name == NAVIER_STOKES else given.on(grid, diverges=False)
        model = PseudoImageModel(self.box, grid, cells, dynamics=dynamics)
        model = model.suited_to(self.states, seen)
        image = Gaussian(cells, self.tracer.on(cells)[None] / cells.area)
        start = self.trajectory.states * (background.variance > 0)
        energy = energy_near(self.settings.prior, start, background)
        return StrongConstraintCost(model, self.times, self.data, energy, background, image)


def fit_pseudo_image(
    images: Tensor,
    times: Sequence[float],
    settings: PseudoImageSettings,
    report: Report,
    observations: Sequence[Observation] = (),
) -> PseudoImageFit:
    """Start in the open box, which can hold any flow, and close it if nothing crosses the edge."""
    side = min(images.shape[-2:])
    shown = (~images.isnan()).sum((1, 2)).tolist()
    middle = sum(n * time for n, time in zip(shown, times, strict=True)) / max(sum(shown), 1)
    anchor = min(times, key=lambda time: abs(time - middle))
    box = Box.open(images, settings.margin or max(_LEAST_MARGIN, side // 10))
    box = Box.walled(images) if settings.box == "closed" else box
    fit = PseudoImageFit.at_rest(images, [time - anchor for time in times], box, settings, report)
    fit = replace(fit, observations=observations)

    def enter(fit: PseudoImageFit, scale: int) -> tuple[PseudoImageFit, Step[PseudoImageFit]]:
        return fit.entered(scale), PseudoImageFit.step

    levels, loops = max(int(math.log2(side / _COARSEST_SIDE)), 0), settings.outer_loops
    fit = coarse_to_fine(fit, [2**level for level in range(levels, 0, -1)] or [1], enter, loops)
    if settings.box is None and fit.stays_inside():
        fit = coarse_to_fine(fit.walled(), [fit.scale], enter, loops)
    return fit if fit.scale == 1 or fit.is_resolved else coarse_to_fine(fit, [1], enter, loops)


def _given(settings: PseudoImageSettings) -> tuple[Spectrum, ...]:
    """Return the spectra of a flow with no divergence and no model error."""
    return settings.rotational, _NO_ENERGY, _NO_ENERGY, _NO_ENERGY


def _analysis(held: Hyperparameters, flow: Trajectory, terms: dict[str, float]) -> Analysis:
    """Return that of one state, in the form that the weak constraint's learning and bars take."""
    return Analysis(held, flow, flow.states[:0], terms, LBFGS(), Timing.even(1))
