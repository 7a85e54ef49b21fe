"""What a user may set in every method that fits a model of the flow to what was observed."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from torchassim.dynamics.closure import Closure, require_closure
from torchassim.dynamics.models import (
    DYNAMICS,
    Model,
    NavierStokesModel,
    candidate_models,
    require_dynamics,
)
from torchassim.dynamics.tendency import Equations
from torchassim.errors import Checked, integer, number, require
from torchassim.fields.grid import SpectralGrid
from torchassim.observations.brightness import ImageNoiseModel
from torchassim.observations.image import ImageSettings
from torchassim.priors.adapters import form_of
from torchassim.priors.base import Prior
from torchassim.priors.matern import Spectra, Spectrum
from torchassim.priors.spectral import SpectralPrior

ADVECTION = "advection"


@dataclass(frozen=True, kw_only=True)
class PriorSettings(Checked):
    """Those of every variational method and ensemble filter.

    Lengths are in pixels, and times in steps between the frames used. A value left at None is
    chosen from the data.
    """

    takes_observations: ClassVar[bool] = True

    prior: Prior = field(default_factory=SpectralPrior)
    grid_spacing: float | None = number(None, least=1)
    """Width of the cells that hold the state. The shortest wave resolved is three cells long."""
    margin: int | None = integer(None, least=4)
    """How far the grid reaches past the image on each side, at least."""
    dynamics: str | Equations | None = None
    """`navier_stokes`, `persistence`, or a model with a `tendency`; in `FourDVar`, `advection`."""
    rotational: Spectrum = field(default_factory=Spectrum)
    """Spectrum of the divergence-free part of the flow."""

    def __post_init__(self) -> None:
        super().__post_init__()
        form_of(self.prior)
        for key in Spectra._fields:
            value = getattr(self, key, Spectrum())
            require(isinstance(value, Spectrum), f"method.{key}", value, "a Spectrum")


@dataclass(frozen=True, kw_only=True)
class FlowSettings(PriorSettings):
    """Those of a flow that may diverge, and that its model may miss."""

    _DYNAMICS: ClassVar[tuple[str, ...]] = DYNAMICS

    viscosity: float | None = number(None, least=0)
    closure: Closure | None = None
    """A term that is added to the rate of change of vorticity, under Navier-Stokes."""
    divergent: Spectrum = field(default_factory=Spectrum)
    """Spectrum of the rest. An `rms` of 0 makes the flow divergence-free."""
    rotational_error: Spectrum = field(default_factory=Spectrum)
    """Spectrum of the change per frame that the dynamics miss."""
    divergent_error: Spectrum = field(default_factory=Spectrum)

    @property
    def spectra(self) -> tuple[Spectrum, ...]:
        return self.rotational, self.divergent, self.rotational_error, self.divergent_error

    @property
    def models(self) -> list[Model]:
        """The models that the data may choose from, with the simplest first."""
        return candidate_models(self.dynamics, self.viscosity, self.closure)

    @property
    def evolving_model(self) -> Model:
        """The model that says how the flow would change, also where persistence is fitted."""
        last = self.models[-1]
        return last if last.evolves else NavierStokesModel(self.viscosity, self.closure)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_closure("method.closure", self.closure)
        require_dynamics(self.dynamics, self.viscosity, self.closure, names=self._DYNAMICS)


@dataclass(frozen=True, kw_only=True)
class ModelSettings(ImageSettings, FlowSettings):
    """Those of the flow, and of how it shows in pairs of images."""

    def for_contrast(self, contrast: float) -> Self:
        """Return the settings for images that were divided by this contrast."""
        return self if self.noise is None else replace(self, noise=self.noise / contrast)


def flow_settings(
    margin: int, grid: SpectralGrid, model: Model, spectra: Spectra, viscosity: float = 0.0
) -> dict[str, Any]:
    """Return what a method chose of the flow, under the names that set it.

    `viscosity` is the method's estimate, which counts only if the model leaves its own open.
    """
    return {
        "margin": margin,
        "grid_spacing": max(grid.spacing),
        "dynamics": model.name,
        "viscosity": viscosity if model.viscosity is None else model.viscosity,
        **spectra.saved(),
    }


def image_settings(noise_model: ImageNoiseModel, contrast: float) -> dict[str, Any]:
    """Return what it chose of images that were divided by this contrast."""
    names = "smoothing", "background", "diffusion", "compression"
    return {"noise": noise_model.noise * contrast} | {n: getattr(noise_model, n) for n in names}
