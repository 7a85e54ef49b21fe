"""What a user may set in the ensemble filters."""

from dataclasses import dataclass, field
from typing import Literal

from torchassim.errors import (
    require_between,
    require_boolean,
    require_choice,
    require_integer,
)
from torchassim.methods.settings import ModelSettings
from torchassim.priors.adapters import form_of
from torchassim.priors.base import Prior
from torchassim.priors.spectral import SpectralPrior

OBSERVATIONS = ("images", "slk")
FEWEST_MEMBERS = 4
Weights = Literal["tempered", "full"] | None


@dataclass(frozen=True, kw_only=True)
class FilterSettings(ModelSettings):
    prior: Prior = field(default_factory=SpectralPrior)
    members: int = 24
    levels: int = 3
    """Updates for each frame, from coarse to fine. The frames are warped anew for each."""
    window: float = 2.0
    """The scale λ of the finest level."""
    window_ratio: float = 0.3
    """What λ is multiplied by from one level to the next."""
    observation: str = "images"
    """`images`, their own normal equations, or `slk`, the paper's Lucas-Kanade vorticity."""
    localisation: bool = True
    inflation: bool = True
    """Whether the spread is widened where the model and the images would leave it too small."""

    @property
    def windows(self) -> list[float]:
        """λ of each level, from coarse to fine."""
        ratios = (max(self.window_ratio**level, 1e-9) for level in reversed(range(self.levels)))
        return [self.window / ratio for ratio in ratios]

    @property
    def weights(self) -> Weights:
        return None

    def __post_init__(self) -> None:
        super().__post_init__()
        form_of(self.prior)
        require_integer("method.members", self.members, FEWEST_MEMBERS)
        require_integer("method.levels", self.levels, 1)
        require_between("method.window", self.window, 0.5)
        require_between("method.window_ratio", self.window_ratio, 0, 1)
        require_choice("method.observation", self.observation, OBSERVATIONS)
        require_boolean("method.localisation", self.localisation)
        require_boolean("method.inflation", self.inflation)
