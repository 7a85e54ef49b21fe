"""What a user may set in every method that describes a flow by particles."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torchassim.errors import (
    require,
    require_between,
    require_choice,
    require_integer,
    require_number,
)
from torchassim.motion.vortex_fit.fit import Fitter
from torchassim.motion.vortex_fit.pair import Pair
from torchassim.motion.vortex_fit.search import CountLimits
from torchassim.motion.vortex_fit.vortex_set import SOURCE, VORTEX, VortexSet
from torchassim.observations.continuity import BRIGHTNESS, CONTINUITY, OBSERVATIONS

GUIDED, BOOTSTRAP = PROPOSALS = "guided", "bootstrap"
_MOST = 300  # Particles of one kind, a heuristic. Time grows as the square of their number.


@dataclass(frozen=True, kw_only=True)
class ParticleSettings:
    """A value left at None is chosen from the data."""

    takes_tiles: ClassVar[bool] = False

    vortices: int | None = None
    """How many vortex particles there are."""
    sources: int | None = None
    """How many source particles there are. With 0, only the transport can diverge."""
    limit: int = 32
    """The most particles of a kind whose number is left to the data."""
    observation: str | None = None
    """`continuity` for a tracer that fades as it spreads, or `brightness` for one that does not."""
    grid_spacing: float | None = None
    """Width of the cells that the images are reduced to. No radius is under 3/4 of it."""

    def __post_init__(self) -> None:
        for key in ("vortices", "sources", "limit"):
            if (count := getattr(self, key)) is not None or key == "limit":
                require_integer(f"method.{key}", count, 0)
                require(count <= _MOST, f"method.{key}", count, f"at most {_MOST}")
        require_choice("method.observation", self.observation, (None, *OBSERVATIONS))
        require_number("method.grid_spacing", self.grid_spacing, 2)

    def fitter(self) -> Fitter:
        limits = CountLimits({VORTEX: self.vortices, SOURCE: self.sources}, self.limit)
        return Fitter(limits, None if self.observation is None else self.observation == CONTINUITY)


def as_settings(fitter: Fitter, pair: Pair, vortex_set: VortexSet) -> dict[str, Any]:
    """Return what was chosen for a pair, under the names that set it."""
    return {
        "vortices": len(vortex_set.rows(VORTEX)),
        "sources": len(vortex_set.rows(SOURCE)),
        "observation": CONTINUITY if fitter.continuity else BRIGHTNESS,
        "grid_spacing": max(pair.grid.spacing),
    }


@dataclass(frozen=True, kw_only=True)
class FilterSettings(ParticleSettings):
    """Lengths are in pixels, and times in steps between the frames used."""

    lead: ClassVar[int] = 6

    samples: int = 1000
    """How many paths of all the vortices are simulated."""
    proposal: str = "guided"
    """`guided` draws with the new frame in view. `bootstrap` is the paper's form."""
    region: float = 2.0
    """In radii: the bootstrap form looks only this far from the vortices."""
    random_walk: float | None = None
    """The noise of (25): how far a centre strays in one step, along x and along y."""
    circulation_change: float | None = None
    """The relative change of a circulation in one step. The bootstrap form has none."""
    radius_change: float | None = None
    """The same for a radius."""
    substeps: int | None = None
    """Euler steps from one frame to the next. 1 is the discrete-time model (50)."""
    directions: int | None = None
    """Sample the centres in only so many unstable directions (section 4). None samples all."""
    between: int = 0
    """How many more records to give from one frame to the next, by (37) to (40)."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("method.proposal", self.proposal, PROPOSALS)
        require_integer("method.samples", self.samples, 20 if self.proposal == GUIDED else 1)
        require_between("method.region", self.region, 0)
        for key in ("random_walk", "circulation_change", "radius_change"):
            require_number(f"method.{key}", getattr(self, key), 0)
        for key in ("substeps", "directions"):
            if getattr(self, key) is not None:
                require_integer(f"method.{key}", getattr(self, key), 1)
        require_integer("method.between", self.between, 0)
