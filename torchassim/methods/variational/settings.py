"""What a user may set in 4D-Var."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from torchassim.dynamics.models import DYNAMICS, Model, candidate_models, require_dynamics
from torchassim.dynamics.tendency import Equations
from torchassim.errors import (
    require,
    require_between,
    require_boolean,
    require_choice,
    require_integer,
    require_number,
)
from torchassim.methods.settings import ADVECTION, FlowSettings, ModelSettings
from torchassim.observations.continuity import BRIGHTNESS, OBSERVATIONS
from torchassim.observations.walls import WALLS
from torchassim.priors.adapters import form_of
from torchassim.priors.base import Prior
from torchassim.priors.matern import Spectra, Spectrum
from torchassim.priors.spectral import SpectralPrior

COVARIANCES = LOCAL, HOMOGENEOUS = "local", "homogeneous"


@dataclass(frozen=True, kw_only=True)
class LoopSettings:
    """What every variational method has."""

    takes_observations: ClassVar[bool] = True

    prior: Prior = field(default_factory=SpectralPrior)
    window: int = 13
    """The most frames that are fitted together."""
    overlap: int = 3
    """Frames that a window shares with the next. The result fades across them."""
    outer_loops: int = 24
    """The most linearisations of the full-size data."""
    inner_loops: int = 15
    """The most L-BFGS steps for each."""
    error_bars: bool = True
    """Whether to give `u_std` and `v_std`."""

    def _check_loops(self) -> None:
        for key in ("overlap", "outer_loops", "inner_loops"):
            require_integer(f"method.{key}", getattr(self, key), 1)
        require_boolean("method.error_bars", self.error_bars)
        require_integer("method.window", self.window, 2)
        limit = f"at most half of method.window, {self.window}"
        require(2 * self.overlap <= self.window, "method.overlap", self.overlap, limit)
        form_of(self.prior)


@dataclass(frozen=True, kw_only=True)
class WeakSettings(LoopSettings):
    """Those of the weak constraint."""

    tolerance: float = 0.5
    """The outer loops end when one moves the flow by less than this share of the expected error.

    From 1 up, they may end after the second.
    """
    coarsening: float = 1.0
    """The grid's cells are this many times as wide as the data would choose."""
    walls: str | None = None
    """What the edge of the mask does: `no_slip`, `slip` or `none`."""

    def _check_loops(self) -> None:
        super()._check_loops()
        require_between("method.tolerance", self.tolerance, 0)
        require_between("method.coarsening", self.coarsening, 0.5, 4)
        require_choice("method.walls", self.walls, (None, *WALLS))


@dataclass(frozen=True, kw_only=True)
class Settings(ModelSettings, WeakSettings):
    _DYNAMICS: ClassVar[tuple[str, ...]] = (*DYNAMICS, ADVECTION)

    covariance: str | None = None
    """`local` lets the prior and the model error follow the flow. `homogeneous` does not."""
    observation: str = BRIGHTNESS
    """`brightness` is kept along paths. With `continuity`, a tracer fades as it spreads."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_loops()
        require_choice("method.observation", self.observation, OBSERVATIONS)
        require_choice("method.covariance", self.covariance, (None, *COVARIANCES))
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

    _LEAST_SPACING: ClassVar[float] = 0.5

    window: int = 32
    overlap: int = 6
    outer_loops: int = 6
    scheme: str = "spectral"
    """`spectral`, or `central` for the paper's finite volumes."""
    noise: float | None = None
    """Standard deviation of the white noise in u or v that would hide as much as the real one."""
    blur: float | None = None
    """Standard deviation of the window over which each vector is a mean. 0 leaves it undone."""
    time_scale: float | None = None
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
        self._check_loops()
        require_dynamics(self.dynamics, scheme=self.scheme)
        require_number("method.blur", self.blur, 0)
        for key in ("noise", "time_scale"):
            require_number(f"method.{key}", getattr(self, key), 0, strict=True)


SolverSettings = Settings | MotionSettings


@dataclass(frozen=True, kw_only=True)
class PseudoImageSettings(LoopSettings):
    """Lengths are in pixels, and times in steps. A value left at None is chosen from the data."""

    window: int = 7
    overlap: int = 2
    outer_loops: int = 3
    """The most minimisations on each level of the pyramid."""
    inner_loops: int = 30
    sources: bool = True
    """Whether `image` also has what the flow does not explain, but is too smooth to be noise."""
    box: str | None = None
    """`closed` has walls at the frame's edge. `open` is a window on a larger flow."""
    modes: int | None = None
    """Keeps the vorticity of the control to so many sine modes along each side. None keeps all."""
    margin: int | None = None
    """How far an open box reaches past the image on each side, at least."""
    grid_spacing: float | None = None
    """Width of the cells that hold the vorticity."""
    noise: float | None = None
    """Standard deviation of the white noise of one frame, in the images' units."""
    rotational: Spectrum = field(default_factory=Spectrum)
    """Spectrum of the flow."""
    dynamics: str | Equations | None = None
    """A model with a `tendency`, or `persistence`, in place of the paper's `navier_stokes`."""

    @property
    def model(self) -> Model:
        return candidate_models(self.dynamics)[-1]

    def __post_init__(self) -> None:
        self._check_loops()
        require_dynamics(self.dynamics)
        require_boolean("method.sources", self.sources)
        require_choice("method.box", self.box, (None, "closed", "open"))
        for key, least in (("modes", 1), ("margin", 4)):
            if getattr(self, key) is not None:
                require_integer(f"method.{key}", getattr(self, key), least)
        require_number("method.grid_spacing", self.grid_spacing, 1)
        require_number("method.noise", self.noise, 0, strict=True)
        given = self.rotational
        require(isinstance(given, Spectrum), "method.rotational", given, "a Spectrum")
