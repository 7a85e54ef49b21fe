"""What a user may set in the ensemble filters."""

from dataclasses import dataclass
from typing import Literal

from torchassim.errors import between, boolean, choice, integer
from torchassim.methods.settings import ModelSettings

OBSERVATIONS = ("images", "slk")
FEWEST_MEMBERS = 4
Weights = Literal["tempered", "full"] | None


@dataclass(frozen=True, kw_only=True)
class FilterSettings(ModelSettings):
    members: int = integer(24, least=FEWEST_MEMBERS)
    levels: int = integer(3, least=1)
    """Updates for each frame, from coarse to fine. The frames are warped anew for each."""
    window: float = between(2.0, low=0.5)
    """The scale λ of the finest level."""
    window_ratio: float = between(0.3, low=0, high=1)
    """What λ is multiplied by from one level to the next."""
    observation: str = choice("images", choices=OBSERVATIONS)
    """`images`, their own normal equations, or `slk`, the paper's Lucas-Kanade vorticity."""
    localisation: bool = boolean(True)
    inflation: bool = boolean(True)
    """Whether the spread is widened where the model and the images would leave it too small."""

    @property
    def windows(self) -> list[float]:
        """λ of each level, from coarse to fine."""
        ratios = (max(self.window_ratio**level, 1e-9) for level in reversed(range(self.levels)))
        return [self.window / ratio for ratio in ratios]

    @property
    def weights(self) -> Weights:
        return None
