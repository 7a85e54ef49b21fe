"""The inner loop: the best trajectory for linearised data, under one set of hyperparameters."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.dynamics.models import Model
from torchassim.dynamics.timing import Timing, model_errors
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.grid import SpectralGrid
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.weak.cost import Control, WeakConstraintCost
from torchassim.observations.base import Quadratic
from torchassim.observations.brightness import NormalEquations
from torchassim.observations.continuity import term_of
from torchassim.priors.adapters import energy_near
from torchassim.priors.base import Energy, Gaussian, Prior
from torchassim.priors.matern import Spectra
from torchassim.priors.spectral import SpectralPrior

# All of these constants are set by hand on the benchmark sequences.
NEGLIGIBLE_GAIN, _NEGLIGIBLE_SHARE = 0.05, 0.025
"""Of one step: in the cost, which is a log probability, and as a share of the gain so far."""
ISOTROPIC = 0.4
"""Images with this isotropy need no sequential rollout to couple the states."""
_FEWEST_BATCHED = 3
"""Forecasts. With fewer, one batch is no quicker than a sequential rollout."""
_CELLS_PER_THREAD = 20_000
"""The fewest grid cells that keep one CPU thread busy."""


@dataclass(frozen=True)
class Hyperparameters:
    """All that is assumed of the flow, and that the data may overrule."""

    learnt: Spectra
    model: Model
    diverges: bool
    viscosity: float = 0.0
    """The estimate, in pixels² per step, for a model that leaves its own open."""
    anchored: bool = False
    """Whether the prior is on the first state alone."""

    @property
    def plane(self) -> bool:
        """Whether the flow evolves by two-dimensional dynamics, and has no divergence."""
        return self.model.evolves and not self.diverges

    @property
    def spectra(self) -> Spectra:
        """The spectra in force. Those of divergence are kept in `learnt` even while it is off."""
        if self.diverges:
            return self.learnt
        return self.learnt._replace(
            divergent=replace(self.learnt.divergent, rms=0.0),
            divergent_error=replace(self.learnt.divergent_error, rms=0.0),
        )

    def dynamics(self, trajectory: Trajectory) -> Dynamics:
        dynamics = self.model.on(trajectory.grid, diverges=self.diverges, viscosity=self.viscosity)
        return dynamics.suited_to(trajectory.states)


@dataclass(frozen=True)
class Analysis:
    hyperparameters: Hyperparameters
    trajectory: Trajectory
    forecasts: Tensor
    """The model's step from each state but the last."""
    terms: dict[str, float]
    minimiser: LBFGS
    timing: Timing

    @property
    def model_errors(self) -> Tensor:
        return model_errors(self.trajectory.states, self.forecasts, self.timing.spans)

    def likeliest_viscosity(self, seen: Tensor) -> float:
        """Return the viscosity, corrected by the regression of the model errors on Δξ."""
        grid = self.trajectory.grid
        _, model_error = self.hyperparameters.spectra.gaussians(grid)
        error, laplacian = (
            seen[1:] * grid.to_physical(model_error.whiten(part)[:, 0])
            for part in (self.model_errors, -grid.k2 * self.forecasts)
        )
        correction = (error * laplacian).sum() / laplacian.square().sum().clamp_min(1e-30)
        return max(0.0, self.hyperparameters.viscosity + float(correction))


@dataclass(frozen=True)
class _OnFirstState:
    """The paper's background term. Later states may then hold the filaments that eddies draw."""

    prior: Energy

    def energy(self, state: Tensor, fitted: Gaussian) -> Tensor:
        return len(state) * self.prior.energy(state[:1], fitted)


@dataclass(frozen=True)
class InnerProblem:
    """The linearised observations of one outer loop, and the prior."""

    data: NormalEquations
    timing: Timing
    prior: Prior = field(default_factory=SpectralPrior)
    others: Sequence[Quadratic] = ()
    """Of the observations beside the images or the vectors."""

    def control(
        self, hyperparameters: Hyperparameters, start: Trajectory, sequential_rollout: bool = True
    ) -> Control:
        """Return the cost under these hyperparameters, in the control about `start`."""
        background, model_error = hyperparameters.spectra.gaussians(start.grid)
        dynamics, anchored = hyperparameters.dynamics(start), hyperparameters.anchored
        first = start.states * (background.variance > 0)
        energy = energy_near(self.prior, first[:1] if anchored else first, background)
        energy = _OnFirstState(energy) if anchored else energy
        observed = sum(self.others, start=term_of(self.data, start.grid))
        cost = WeakConstraintCost(observed, energy, background, dynamics, model_error, self.timing)
        information = self.data.mean_information()
        return Control(cost, first, information, sequential_rollout, hyperparameters.diverges)

    def solve(
        self,
        hyperparameters: Hyperparameters,
        start: Trajectory,
        iterations: int,
        sequential_rollout: bool = False,
        minimiser: LBFGS | None = None,
    ) -> Analysis:
        """`sequential_rollout` is as for `Control`, and is set anyway where it pays."""
        isotropy, minimiser, timing = self.data.isotropy(), minimiser or LBFGS(), self.timing
        sequential_rollout |= isotropy < ISOTROPIC or len(timing.spans) < _FEWEST_BATCHED
        sequential_rollout |= not hyperparameters.model.carried_by_drift
        control = self.control(hyperparameters, start, sequential_rollout)
        # Where the images show one direction only, steps that gain little still move the flow far.
        negligible = NEGLIGIBLE_GAIN, _NEGLIGIBLE_SHARE * isotropy
        with threads_for(start.grid):
            best = minimiser.minimise(control.cost, control.origin(), iterations, *negligible)
        states, forecasts = control.trajectory(best)
        terms = {name: float(term) for name, term in control.terms(states, forecasts).items()}
        trajectory = Trajectory(states, start.grid)
        return Analysis(hyperparameters, trajectory, forecasts, terms, minimiser, timing)


@contextmanager
def threads_for(grid: SpectralGrid) -> Iterator[None]:
    """Use no more CPU threads than the grid can feed: on small transforms they only spin."""
    available = torch.get_num_threads()
    useful = max(1, math.prod(grid.shape) // _CELLS_PER_THREAD)
    if grid.device.type != "cpu" or useful >= available:
        yield
        return
    torch.set_num_threads(useful)
    try:
        yield
    finally:
        torch.set_num_threads(available)
