"""What a user may set in 4D-Var."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from torchassim.dynamics.models import DYNAMICS, Model, candidate_models, require_dynamics
from torchassim.errors import between, boolean, choice, integer, number, require
from torchassim.methods.settings import ADVECTION, FlowSettings, ModelSettings, PriorSettings
from torchassim.observations.continuity import BRIGHTNESS, OBSERVATIONS
from torchassim.observations.walls import WALLS
from torchassim.priors.adapters import form_of
from torchassim.priors.matern import Spectra, Spectrum
from torchassim.priors.spectral import SpectralPrior

COVARIANCES = LOCAL, HOMOGENEOUS = "local", "homogeneous"


@dataclass(frozen=True, kw_only=True)
class LoopSettings(PriorSettings):
    """What every variational method has."""

    window: int = integer(13, least=2)
    """The most frames that are fitted together."""
    overlap: int = integer(3, least=1)
    """Frames that a window shares with the next. The result fades across them."""
    outer_loops: int = integer(24, least=1)
    """The most linearisations of the full-size data."""
    inner_loops: int = integer(15, least=1)
    """The most L-BFGS steps for each."""
    error_bars: bool = boolean(True)
    """Whether to give `u_std` and `v_std`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        limit = f"at most half of method.window, {self.window}"
        require(2 * self.overlap <= self.window, "method.overlap", self.overlap, limit)


@dataclass(frozen=True, kw_only=True)
class WeakSettings(LoopSettings):
    """Those of the weak constraint."""

    tolerance: float = between(0.5, low=0)
    """The outer loops end when one moves the flow by less than this share of the expected error.

    From 1 up, they may end after the second.
    """
    coarsening: float = between(1.0, low=0.5, high=4)
    """The grid's cells are this many times as wide as the data would choose."""
    walls: str | None = choice(None, choices=WALLS)
    """What the edge of the mask does: `no_slip`, `slip` or `none`."""


@dataclass(frozen=True, kw_only=True)
class Settings(ModelSettings, WeakSettings):
    _DYNAMICS: ClassVar[tuple[str, ...]] = (*DYNAMICS, ADVECTION)

    covariance: str | None = choice(None, choices=COVARIANCES)
    """`local` lets the prior and the model error follow the flow. `homogeneous` does not."""
    observation: str = choice(BRIGHTNESS, choices=OBSERVATIONS)
    """`brightness` is kept along paths. With `continuity`, a tracer fades as it spreads."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if obstacle := self._against_local():
            usable = f"left out, since it cannot be had with {obstacle}"
            require(self.covariance != LOCAL, "method.covariance", LOCAL, usable)
            require(self.dynamics != ADVECTION, "method.dynamics", ADVECTION, usable)

    def wants_local(self) -> bool | None:
        """Return whether the covariances are local, or None if that is for the data to decide."""
        if self.covariance == LOCAL or self.dynamics == ADVECTION:
            return True
        # A spectrum that the user has set is kept. Turning divergence off sets none.
        is_open = all(spectrum in (Spectrum(), Spectrum(rms=0)) for spectrum in self.spectra[1::2])
        is_open &= all(spectrum == Spectrum() for spectrum in self.spectra[::2])
        is_open &= self.divergent_error == Spectrum() or self.divergent.rms == 0
        return None if is_open and not self._against_local() else False

    def _against_local(self) -> str | None:
        """Return a setting that only the homogeneous model can take, if there is one."""
        in_the_cost = form_of(self.prior) != "denoise" and not isinstance(self.prior, SpectralPrior)
        obstacles = {
            "method.covariance=homogeneous": self.covariance == HOMOGENEOUS,
            f"method.dynamics={self.models[0].name}": self.models[0].evolves,
            "method.closure": self.closure is not None,
            "method.observation=continuity": self.observation != BRIGHTNESS,
            "a prior that gives an energy or a score": in_the_cost,
        }
        return next((name for name, is_set in obstacles.items() if is_set), None)


@dataclass(frozen=True, kw_only=True)
class MotionSettings(FlowSettings, WeakSettings):
    """Lengths are in cells of the vectors' grid, and velocities in cells per step."""

    grid_spacing: float | None = number(None, least=0.5)
    window: int = 32
    overlap: int = 6
    outer_loops: int = 6
    scheme: str = "spectral"
    """`spectral`, or `central` for the paper's finite volumes."""
    noise: float | None = number(None, least=0, strict=True)
    """Standard deviation of the white noise in u or v that would hide as much as the real one."""
    blur: float | None = number(None, least=0)
    """Standard deviation of the window over which each vector is a mean. 0 leaves it undone."""
    time_scale: float | None = number(None, least=0, strict=True)
    """The true time from one field to the next, over the time that the units imply."""

    @property
    def models(self) -> list[Model]:
        return candidate_models(self.dynamics, self.viscosity, self.closure, self.scheme)

    def for_time_scale(self, factor: float) -> Self:
        """Return the settings of the flow for velocities that were multiplied by this."""
        scaled = (replace(given, rms=given.rms and factor * given.rms) for given in self.spectra)
        return replace(self, **dict[str, Any](zip(Spectra._fields, scaled, strict=True)))

    def __post_init__(self) -> None:
        super().__post_init__()
        require_dynamics(self.dynamics, scheme=self.scheme)


SolverSettings = Settings | MotionSettings


@dataclass(frozen=True, kw_only=True)
class PseudoImageSettings(LoopSettings):
    """Those of the strong constraint. Without `dynamics`, it has the paper's `navier_stokes`."""

    window: int = 7
    overlap: int = 2
    outer_loops: int = 3
    """The most minimisations on each level of the pyramid."""
    inner_loops: int = 30
    sources: bool = boolean(True)
    """Whether `image` also has what the flow does not explain, but is too smooth to be noise."""
    box: str | None = choice(None, choices=("closed", "open"))
    """`closed` has walls at the frame's edge. `open` is a window on a larger flow."""
    modes: int | None = integer(None, least=1)
    """Keeps the vorticity of the control to so many sine modes along each side. None keeps all."""
    noise: float | None = number(None, least=0, strict=True)
    """Standard deviation of the white noise of one frame, in the images' units."""

    @property
    def model(self) -> Model:
        return candidate_models(self.dynamics)[-1]

    def __post_init__(self) -> None:
        super().__post_init__()
        require_dynamics(self.dynamics)
