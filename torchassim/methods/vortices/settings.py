"""What a user may set in every method that describes a flow by particles."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torchassim.errors import Checked, between, choice, integer, number, require_integer
from torchassim.motion.vortex_fit.fit import Fitter
from torchassim.motion.vortex_fit.pair import Pair
from torchassim.motion.vortex_fit.search import CountLimits
from torchassim.motion.vortex_fit.vortex_set import SOURCE, VORTEX, VortexSet
from torchassim.observations.continuity import BRIGHTNESS, CONTINUITY, OBSERVATIONS

GUIDED, BOOTSTRAP = PROPOSALS = "guided", "bootstrap"
_MOST = 300  # Particles of one kind, a heuristic. Time grows as the square of their number.


@dataclass(frozen=True, kw_only=True)
class ParticleSettings(Checked):
    """A value left at None is chosen from the data."""

    takes_tiles: ClassVar[bool] = False

    vortices: int | None = integer(None, least=0, most=_MOST)
    """How many vortex particles there are."""
    sources: int | None = integer(None, least=0, most=_MOST)
    """How many source particles there are. With 0, only the transport can diverge."""
    limit: int = integer(32, least=0, most=_MOST)
    """The most particles of a kind whose number is left to the data."""
    observation: str | None = choice(None, choices=OBSERVATIONS)
    """`continuity` for a tracer that fades as it spreads, or `brightness` for one that does not."""
    grid_spacing: float | None = number(None, least=2)
    """Width of the cells that the images are reduced to. No radius is under 3/4 of it."""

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
    proposal: str = choice("guided", choices=PROPOSALS)
    """`guided` draws with the new frame in view. `bootstrap` is the paper's form."""
    region: float = between(2.0, low=0)
    """In radii: the bootstrap form looks only this far from the vortices."""
    random_walk: float | None = number(None, least=0)
    """The noise of (25): how far a centre strays in one step, along x and along y."""
    circulation_change: float | None = number(None, least=0)
    """The relative change of a circulation in one step. The bootstrap form has none."""
    radius_change: float | None = number(None, least=0)
    """The same for a radius."""
    substeps: int | None = integer(None, least=1)
    """Euler steps from one frame to the next. 1 is the discrete-time model (50)."""
    directions: int | None = integer(None, least=1)
    """Sample the centres in only so many unstable directions (section 4). None samples all."""
    between: int = integer(0, least=0)
    """How many more records to give from one frame to the next, by (37) to (40)."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("method.samples", self.samples, 20 if self.proposal == GUIDED else 1)
