"""What a user may set in 4D-Var."""

from dataclasses import dataclass, field

from torchassim.errors import require, require_integer, require_number
from torchassim.priors.base import Prior
from torchassim.priors.spectral import SpectralPrior
from torchassim.priors.spectrum import Spectrum

DYNAMICS = ("navier_stokes", "persistence")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Lengths are in pixels, and times in steps between the frames used.

    A value left at None is chosen from the data.
    """

    grid_spacing: float | None = None
    """Width of the cells that hold the state. The shortest wave resolved is three cells long."""
    noise: float | None = None
    """Standard deviation of the difference of two aligned frames, in the images' units."""
    smoothing: float | None = None
    """Width of the Gaussian blur that removes pixel noise."""
    background: float | None = None
    """Width of the Gaussian blur that is subtracted, to remove changes of light."""
    diffusion: float | None = None
    """Diffusivity of the tracer."""
    dynamics: str | None = None
    """`navier_stokes` or `persistence`."""
    viscosity: float | None = None
    rotational: Spectrum = field(default_factory=Spectrum)
    """Spectrum of the divergence-free part of the flow."""
    divergent: Spectrum = field(default_factory=Spectrum)
    """Spectrum of the rest. An `rms` of 0 makes the flow divergence-free."""
    rotational_error: Spectrum = field(default_factory=Spectrum)
    """Spectrum of the change per frame that the dynamics miss."""
    divergent_error: Spectrum = field(default_factory=Spectrum)
    prior: Prior = field(default_factory=SpectralPrior)
    margin: int | None = None
    """How far the grid reaches past the image on each side, at least."""
    window: int = 13
    """The most frames that are fitted together."""
    overlap: int = 3
    """Frames that a window shares with the next. The result fades across them."""
    outer_loops: int = 24
    """The most linearisations of the full-size images."""
    inner_loops: int = 15
    """The most L-BFGS steps for each."""

    @property
    def spectra(self) -> tuple[Spectrum, ...]:
        return self.rotational, self.divergent, self.rotational_error, self.divergent_error

    def __post_init__(self) -> None:
        require_number("method.grid_spacing", self.grid_spacing, 1)
        for key in ("noise", "background"):
            require_number(f"method.{key}", getattr(self, key), 0, strict=True)
        for key in ("smoothing", "diffusion", "viscosity"):
            require_number(f"method.{key}", getattr(self, key), 0)
        for key in ("overlap", "outer_loops", "inner_loops"):
            require_integer(f"method.{key}", getattr(self, key), 1)
        if self.margin is not None:
            require_integer("method.margin", self.margin, 4)
        require_integer("method.window", self.window, 2)
        limit = f"at most half of method.window, {self.window}"
        require(2 * self.overlap <= self.window, "method.overlap", self.overlap, limit)
        known = self.dynamics in (None, *DYNAMICS)
        require(known, "method.dynamics", self.dynamics, " or ".join(DYNAMICS))
        for key in ("rotational", "divergent", "rotational_error", "divergent_error"):
            value = getattr(self, key)
            require(isinstance(value, Spectrum), f"method.{key}", value, "a Spectrum")
        has_energy = callable(getattr(self.prior, "energy", None))
        require(has_energy, "prior", self.prior, "an object with a method energy(state, fitted)")
