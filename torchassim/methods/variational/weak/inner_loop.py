"""The inner loop: the best trajectory for linearised data, under one set of hyperparameters."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.dynamics.models import Model
from torchassim.dynamics.timing import Timing, model_errors
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.grid import SpectralGrid
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.weak.control import Control
from torchassim.methods.variational.weak.cost import DataTerm, WeakConstraintCost
from torchassim.observations.brightness import NormalEquations
from torchassim.observations.continuity import ContinuityTerm
from torchassim.priors.adapters import energy_near
from torchassim.priors.base import Energy, Gaussian, Prior
from torchassim.priors.matern import Spectra

_NEGLIGIBLE_GAIN, _NEGLIGIBLE_SHARE = 0.05, 0.025
"""Of one step: in the cost, which is a log probability, and as a share of the gain so far."""
ISOTROPIC = 0.4
"""Images that show all directions as well as this need no rollout to tie the states together."""
_WORTH_A_BATCH = 3
_CELLS_PER_THREAD = 20_000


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
class _Sum:
    first: DataTerm
    second: DataTerm

    def cost(self, velocity: Tensor) -> Tensor:
        return self.first.cost(velocity) + self.second.cost(velocity)


def term_of(data: NormalEquations, grid: SpectralGrid) -> DataTerm:
    return data if data.reference.shape[1] == 2 else ContinuityTerm(data, grid)


def analyse(
    data: NormalEquations,
    hyperparameters: Hyperparameters,
    prior: Prior,
    start: Trajectory,
    minimiser: LBFGS,
    iterations: int,
    timing: Timing,
    sequential_rollout: bool = False,
    wall: DataTerm | None = None,
) -> Analysis:
    """`sequential_rollout` is as for `Control`, and is set anyway where it pays."""
    grid = start.grid
    background, model_error = hyperparameters.spectra.gaussians(grid)
    dynamics = hyperparameters.dynamics(start)
    first = start.states * (background.variance > 0)
    energy = energy_near(prior, first[:1] if hyperparameters.anchored else first, background)
    energy = _OnFirstState(energy) if hyperparameters.anchored else energy
    observed = term_of(data, grid) if wall is None else _Sum(term_of(data, grid), wall)
    cost = WeakConstraintCost(observed, energy, background, dynamics, model_error, timing)
    isotropy = data.isotropy()
    sequential_rollout |= isotropy < ISOTROPIC or len(timing.spans) < _WORTH_A_BATCH
    sequential_rollout |= not hyperparameters.model.carried_by_drift
    control = Control(
        cost, first, data.mean_information(), sequential_rollout, hyperparameters.diverges
    )
    # Where the images show one direction only, steps that gain little still move the flow far.
    share = _NEGLIGIBLE_SHARE * isotropy
    with threads_for(grid):
        best = minimiser.minimise(
            control.cost, control.origin(), iterations, _NEGLIGIBLE_GAIN, share
        )
    states, forecasts = control.trajectory(best)
    terms = {name: float(value) for name, value in cost.terms(states, forecasts).items()}
    return Analysis(hyperparameters, Trajectory(states, grid), forecasts, terms, minimiser, timing)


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
