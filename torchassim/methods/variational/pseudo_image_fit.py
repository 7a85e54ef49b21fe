"""Strong-constraint 4D-Var on one window of frames, from rest and from coarse to fine."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchassim.dynamics.pseudo_image import PseudoImageModel
from torchassim.fields.box import Box
from torchassim.fields.resize import fill, resize
from torchassim.fields.rings import Radial
from torchassim.methods.timing import Timing
from torchassim.methods.trajectory import Trajectory
from torchassim.methods.variational.analysis import Analysis, Hypothesis
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.learning import learn_spectra
from torchassim.methods.variational.pseudo_image_cost import StrongConstraintCost, StrongControl
from torchassim.methods.variational.settings import PseudoImageSettings
from torchassim.methods.variational.statistics import Exposure, resolution
from torchassim.observations.snapshots import Snapshots, tracer_spectrum
from torchassim.priors.base import Gaussian
from torchassim.priors.spectra import Spectra
from torchassim.priors.spectrum import Spectrum, first_guess

_LEAST_MARGIN = 24
_COARSEST_SIDE, _CONTEST_SIDE = 12, 48
"""In cells across the frame: of the first level, and of the one on which the box is chosen."""
_COARSE_LOOPS = 3
_FIRST_RMS = 2.0
_CELLS_PER_SCALE, _SPACINGS = 2, (2.5, 12.0)
_FOR_UPWIND = 0.7
"""The scheme damps the shortest waves that a grid holds, so the grid is this much finer."""
_TOLERANCE = 0.3
"""The loops end when they move the flow by less than this share of the expected error."""
_NEGLIGIBLE_GAIN, _NEGLIGIBLE_SHARE = 0.05, 0.002
_MEMORY = 20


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
        self._enter(scale)
        for loop in range(self.settings.outer_loops if scale == 1 else _COARSE_LOOPS):
            self._regrid(may_coarsen=loop == 0)
            self.data = self.data.calibrated(self.pseudo, self.tracer, self.settings.noise)
            self.loop()
            error = resolution(self.hypothesis.spectra, self.exposure, self.box.pixels)[1]
            self.converged = loop > 0 and self.change <= _TOLERANCE * error
            if self.converged:
                break

    def loop(self) -> None:
        """Minimise with the noise as it stands, and learn the flow's spectrum from the result."""
        start, grid = self.trajectory, self.trajectory.grid
        information = self.data.information(self.tracer, torch.tensor(self.times, device=grid.device))
        self.exposure = Exposure(1, information, 0.0, 1.0)
        cost = self._cost()
        state = start.states[0] * (cost.background.variance > 0)
        control = StrongControl(cost, state, self._image_hat, information)
        minimiser = LBFGS(_MEMORY)
        best = minimiser.minimise(
            control.cost, control.origin(), self.settings.inner_loops, _NEGLIGIBLE_GAIN, _NEGLIGIBLE_SHARE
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

    def _enter(self, scale: int) -> None:
        """Move to a level of the pyramid. The frames, traced back, give the pseudo-image."""
        cells = self.box.cells(scale)
        self.data = Snapshots.of(self.images, self.box.domain(cells), self.tracer)
        if self.scale:
            self._image_hat = self._cells.resample(self._image_hat, cells)
        else:
            mean = (self.data.images * self.data.seen).sum(0) / self.data.seen.sum(0)
            self._image_hat = cells.to_spectral(self.box.extend(fill(mean)))
            self.states = self.trajectory.states
        self.scale, self._cells = scale, cells
        self._regrid(may_coarsen=False)
        self.states, self.pseudo = self._cost().rollout(self.trajectory.states[0], self._image_hat)
        # The finer detail is at first that of the middle frame, as far as it stands above noise.
        anchor = self.times.index(0)
        missed = self.data.seen[anchor] * (self.data.images + self.data.offsets(self.pseudo).neg() - self.pseudo)[anchor]
        missed_hat = cells.to_spectral(self.box.extend(missed))
        noise = Radial.of(cells.power(missed_hat) * cells.area / self._frame.mean(), cells)
        self._image_hat = self._image_hat + missed_hat * (self.tracer.on(cells) / noise.on(cells)).clamp_max(1)
        self.states, self.pseudo = self._cost().rollout(self.trajectory.states[0], self._image_hat)

    def _regrid(self, may_coarsen: bool) -> None:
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
        model = PseudoImageModel(self.box, grid, cells).suited_to(self.states)
        model = replace(model, speed=max(model.speed, min(cells.spacing) / 2))
        image = Gaussian(cells, self.tracer.on(cells)[None] / cells.area)
        prior = self.settings.prior
        return StrongConstraintCost(model, self.times, self.data, prior, Gaussian(grid, variance), image)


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
    for level in reversed(range(max(0, int(math.log2(side / _COARSEST_SIDE))) + 1)):
        for fit in fits:
            fit.fit_level(2**level)
        if len(fits) == 2 and (side >= _CONTEST_SIDE * 2**level or level == 0):
            fits = [_likelier(*fits)]
    return fits[0]


def _likelier(opened: PseudoImageFit, closed: PseudoImageFit) -> PseudoImageFit:
    """An open box can hold any flow of the closed one, so it must pay for its freedom."""
    closed.data = replace(closed.data, noise=opened.data.noise)
    costs = []
    for fit in (opened, closed):
        fit.loop()
        costs.append(fit.analysis.terms["data"] + fit.analysis.terms["prior"])
    print("   contest", costs, opened.analysis.terms, closed.analysis.terms)
    return opened if costs[0] < costs[1] else closed
