"""What a user may set in 4D-Var."""

from dataclasses import dataclass, field

from torchassim.errors import require, require_boolean, require_integer
from torchassim.methods.settings import ModelSettings
from torchassim.observations.continuity import BRIGHTNESS, OBSERVATIONS
from torchassim.priors.base import Prior
from torchassim.priors.spectral import SpectralPrior


@dataclass(frozen=True, kw_only=True)
class Settings(ModelSettings):
    prior: Prior = field(default_factory=SpectralPrior)
    observation: str = BRIGHTNESS
    """`brightness` is kept along paths. With `continuity`, a tracer fades as it spreads."""
    window: int = 13
    """The most frames that are fitted together."""
    overlap: int = 3
    """Frames that a window shares with the next. The result fades across them."""
    outer_loops: int = 24
    """The most linearisations of the full-size images."""
    inner_loops: int = 15
    """The most L-BFGS steps for each."""
    error_bars: bool = True
    """Whether to give `u_std` and `v_std`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("overlap", "outer_loops", "inner_loops"):
            require_integer(f"method.{key}", getattr(self, key), 1)
        require_boolean("method.error_bars", self.error_bars)
        require_integer("method.window", self.window, 2)
        limit = f"at most half of method.window, {self.window}"
        require(2 * self.overlap <= self.window, "method.overlap", self.overlap, limit)
        known = self.observation in OBSERVATIONS
        require(known, "method.observation", self.observation, " or ".join(OBSERVATIONS))
        has_energy = callable(getattr(self.prior, "energy", None))
        require(has_energy, "prior", self.prior, "an object with a method energy(state, fitted)")
