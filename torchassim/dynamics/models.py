"""The models that a method can assume of a flow, apart from any grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import nn

from torchassim.dynamics.base import Dynamics, Persistence
from torchassim.dynamics.central import CentralScheme
from torchassim.dynamics.checks import check_equations, require_tendency
from torchassim.dynamics.closure import Closure
from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.dynamics.runge_kutta import RungeKutta
from torchassim.dynamics.tendency import SIGNATURE, Equations, class_path
from torchassim.errors import InputError, require
from torchassim.fields.grid import SpectralGrid

DYNAMICS = NAVIER_STOKES, PERSISTENCE = "navier_stokes", "persistence"
SCHEMES: dict[str, Callable[..., Dynamics]] = {"spectral": NavierStokes, "central": CentralScheme}


class Model(ABC):
    """What a solver needs to know of a model."""

    evolves: ClassVar[bool] = True
    """Whether it changes the flow at all."""
    carried_by_drift: ClassVar[bool] = False
    """Whether transport by the drift is known to approximate it, as a preconditioner may assume."""
    finest_spacing: ClassVar[float] = 3.0
    """The finest grid that is worth its cost, in pixels. The cost of a model that evolves grows as
    the inverse cube of the spacing. The values are heuristics."""
    viscosity: float | None = 0.0
    """In pixels² per frame. None leaves it to the solver, and a model without one has 0."""

    @property
    @abstractmethod
    def name(self) -> str:
        """What the recorded settings call it."""

    @abstractmethod
    def on(self, grid: SpectralGrid, *, diverges: bool = True, viscosity: float = 0.0) -> Dynamics:
        """Return its dynamics on a grid. `suited_to` then fixes their time step.

        Args:
            diverges: False promises that the states have no divergence, and keeps them so.
            viscosity: The solver's estimate. It is used only if the model's own is None.
        """

    def check(self, grid: SpectralGrid, *, adjoint: bool) -> None:  # noqa: B027
        """Raise an `InputError` if it cannot run on this grid, or lacks a needed `adjoint`."""


@dataclass(frozen=True)
class PersistenceModel(Model):
    name = PERSISTENCE
    evolves = False
    finest_spacing = 2.0

    def on(self, grid: SpectralGrid, *, diverges: bool = True, viscosity: float = 0.0) -> Dynamics:
        return Persistence()


@dataclass(frozen=True)
class NavierStokesModel(Model):
    """A closure is tried whenever a time step is chosen, so it needs no `check`."""

    name = NAVIER_STOKES
    carried_by_drift = True

    viscosity: float | None = None
    closure: Closure | None = None
    scheme: str = "spectral"
    """One of `SCHEMES`."""

    def on(self, grid: SpectralGrid, *, diverges: bool = True, viscosity: float = 0.0) -> Dynamics:
        viscosity = viscosity if self.viscosity is None else self.viscosity
        dynamics = SCHEMES[self.scheme](grid, viscosity, closure=self.closure)
        if isinstance(dynamics, NavierStokes):
            return replace(dynamics, diverges=diverges)
        return dynamics


@dataclass(frozen=True)
class UserModel(Model):
    equations: Equations

    @property
    def name(self) -> str:
        return class_path(self.equations)

    def on(self, grid: SpectralGrid, *, diverges: bool = True, viscosity: float = 0.0) -> Dynamics:
        return RungeKutta(self.equations, grid, diverges)

    def check(self, grid: SpectralGrid, *, adjoint: bool) -> None:
        """A module is also put in evaluation mode, as a prior is: a fit cannot have dropout."""
        if isinstance(self.equations, nn.Module):
            self.equations.eval()
        check_equations(self.equations, grid, adjoint)


def candidate_models(
    dynamics: str | Equations | None,
    viscosity: float | None = None,
    closure: Closure | None = None,
    scheme: str = "spectral",
) -> list[Model]:
    """Return the models that valid settings leave to choose from, with the simplest first.

    A name that a method adds to `DYNAMICS` gives persistence, from which that method starts.
    """
    if dynamics is None:
        return [PersistenceModel(), NavierStokesModel(viscosity, closure, scheme)]
    if not isinstance(dynamics, str):
        return [UserModel(dynamics)]
    if dynamics == NAVIER_STOKES:
        return [NavierStokesModel(viscosity, closure, scheme)]
    return [PersistenceModel()]


def require_dynamics(
    dynamics: object,
    viscosity: float | None = None,
    closure: Closure | None = None,
    scheme: str = "spectral",
    *,
    names: Sequence[str] = DYNAMICS,
    prefix: str = "method.",
) -> None:
    """Refuse all but None, one of the names, or a user's model with no setting of Navier-Stokes."""
    key = f"{prefix}dynamics"
    require(scheme in list(SCHEMES), f"{prefix}scheme", scheme, " or ".join(SCHEMES))
    if dynamics is None or isinstance(dynamics, str | int | float):
        expected = f"{' or '.join(names)}, or an object with a method {SIGNATURE}"
        require(dynamics in (None, *names), key, dynamics, expected)
        return
    require_tendency(key, dynamics)
    given = {"viscosity": viscosity, "closure": closure is not None, "scheme": scheme != "spectral"}
    for setting in filter(given.get, given):
        raise InputError(
            f"{prefix}{setting} is a setting of {NAVIER_STOKES}, and cannot be used with the model "
            f"{class_path(dynamics)}, whose tendency is the whole equation. Leave it out."
        )
