"""The experiments of Cuzol and Mémin (2009), section 5."""

from dataclasses import dataclass, replace
from typing import ClassVar

from torchassim.diagnostics.comparison import CENTRES, RECONSTRUCTION, SPREAD, VELOCITY, VORTICITY
from torchassim.experiments.base import Comparison, configured_as
from torchassim.methods.base import Method
from torchassim.methods.vortices.particle_filter import ParticleFilter
from torchassim.methods.vortices.settings import BOOTSTRAP


@dataclass(frozen=True)
class FiveVortices(Comparison):
    """Figures 3 to 5: continuous time against discrete, and all directions against the unstable."""

    columns: ClassVar[tuple[str, ...]] = (CENTRES, VELOCITY, VORTICITY, SPREAD)

    def methods(self, configured: Method) -> dict[str, Method]:
        given = configured_as(ParticleFilter, configured)
        half = given.directions or given.vortices or 5
        full = replace(given, directions=None)
        forms = {"guided": full, "bootstrap": replace(full, proposal=BOOTSTRAP)}
        return {
            f"{name}, {label}": method
            for name, form in forms.items()
            for label, method in (
                ("continuous", form),
                ("discrete", replace(form, substeps=1)),
                (f"{half} directions", replace(form, directions=half)),
            )
        }


@dataclass(frozen=True)
class Turbulence(Comparison):
    """Figures 7 and 9: the filter against its model, run freely from the same start."""

    def methods(self, configured: Method) -> dict[str, Method]:
        given = configured_as(ParticleFilter, configured)
        # One sample with no noise is the model alone. Its transport still comes from each pair.
        free = replace(given, proposal=BOOTSTRAP, samples=1, random_walk=0.0, directions=None)
        return {"particle filter": given, "free run": free}


@dataclass(frozen=True)
class Reconstruction(Turbulence):
    """Figures 13 and 16: the same on frames that have no truth."""

    columns: ClassVar[tuple[str, ...]] = (RECONSTRUCTION,)
