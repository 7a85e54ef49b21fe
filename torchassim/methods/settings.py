"""What a user may set in every method that fits a model of the flow to what was observed."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from torchassim.dynamics.closure import Closure, require_closure
from torchassim.errors import require, require_integer, require_number
from torchassim.fields.grid import SpectralGrid
from torchassim.observations.brightness import ImageNoiseModel
from torchassim.priors.matern import Spectra, Spectrum

DYNAMICS = NAVIER_STOKES, PERSISTENCE = "navier_stokes", "persistence"
ADVECTION = "advection"


@dataclass(frozen=True, kw_only=True)
class FlowSettings:
    """Lengths are in pixels, and times in steps between the frames used.

    A value left at None is chosen from the data.
    """

    _LEAST_SPACING: ClassVar[float] = 1
    _DYNAMICS: ClassVar[tuple[str, ...]] = DYNAMICS

    grid_spacing: float | None = None
    """Width of the cells that hold the state. The shortest wave resolved is three cells long."""
    dynamics: str | None = None
    """`navier_stokes` or `persistence`; in `FourDVar`, also `advection`."""
    viscosity: float | None = None
    closure: Closure | None = None
    """A term that is added to the rate of change of vorticity, under Navier-Stokes."""
    rotational: Spectrum = field(default_factory=Spectrum)
    """Spectrum of the divergence-free part of the flow."""
    divergent: Spectrum = field(default_factory=Spectrum)
    """Spectrum of the rest. An `rms` of 0 makes the flow divergence-free."""
    rotational_error: Spectrum = field(default_factory=Spectrum)
    """Spectrum of the change per frame that the dynamics miss."""
    divergent_error: Spectrum = field(default_factory=Spectrum)
    margin: int | None = None
    """How far the grid reaches past the image on each side, at least."""

    @property
    def spectra(self) -> tuple[Spectrum, ...]:
        return self.rotational, self.divergent, self.rotational_error, self.divergent_error

    def __post_init__(self) -> None:
        require_number("method.grid_spacing", self.grid_spacing, self._LEAST_SPACING)
        require_number("method.viscosity", self.viscosity, 0)
        require_closure("method.closure", self.closure)
        if self.margin is not None:
            require_integer("method.margin", self.margin, 4)
        known = self.dynamics in (None, *self._DYNAMICS)
        require(known, "method.dynamics", self.dynamics, " or ".join(self._DYNAMICS))
        for key in ("rotational", "divergent", "rotational_error", "divergent_error"):
            value = getattr(self, key)
            require(isinstance(value, Spectrum), f"method.{key}", value, "a Spectrum")


@dataclass(frozen=True, kw_only=True)
class ModelSettings(FlowSettings):
    """Those of the flow, and of how it shows in pairs of images."""

    noise: float | None = None
    """Standard deviation of the difference of two aligned frames, in the images' units."""
    smoothing: float | None = None
    """Width of the Gaussian blur that removes pixel noise."""
    background: float | None = None
    """Width of the Gaussian blur that is subtracted, to remove changes of light."""
    diffusion: float | None = None
    """Diffusivity of the tracer."""
    compression: float | None = None
    """How strongly bright peaks are flattened, against pixel locking. 0 keeps the frames linear."""

    def _for_contrast(self, contrast: float) -> Self:
        """Return the settings for images that were divided by this contrast."""
        return self if self.noise is None else replace(self, noise=self.noise / contrast)

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("noise", "background"):
            require_number(f"method.{key}", getattr(self, key), 0, strict=True)
        for key in ("smoothing", "diffusion", "compression"):
            require_number(f"method.{key}", getattr(self, key), 0)


def as_settings(
    margin: int,
    grid: SpectralGrid,
    noise_model: ImageNoiseModel,
    contrast: float,
    viscosity: float | None,
    spectra: Spectra,
) -> dict[str, Any]:
    """Return what a method chose, under the names that set it. No viscosity means persistence."""
    return flow_settings(margin, grid, viscosity, spectra) | {
        "noise": noise_model.noise * contrast,
        **{
            name: getattr(noise_model, name)
            for name in ("smoothing", "background", "diffusion", "compression")
        },
    }


def flow_settings(
    margin: int, grid: SpectralGrid, viscosity: float | None, spectra: Spectra
) -> dict[str, Any]:
    return {
        "margin": margin,
        "grid_spacing": max(grid.spacing),
        "dynamics": "persistence" if viscosity is None else "navier_stokes",
        "viscosity": viscosity or 0.0,
        **spectra.saved(),
    }
