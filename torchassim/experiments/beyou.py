"""The comparison of Beyou et al.: the errors of velocity and vorticity over time."""

from dataclasses import dataclass, replace

from torchassim.errors import InputError, require_integer
from torchassim.methods.base import Method
from torchassim.methods.filters.ensemble_kalman import WEnKF
from torchassim.methods.two_frame import StochasticLucasKanade
from torchassim.methods.variational.four_d_var import FourDVar


@dataclass(frozen=True)
class BeyouTurbulence:
    settled: int = 10

    def __post_init__(self) -> None:
        require_integer("experiment.settled", self.settled, 0)

    def methods(self, configured: Method) -> dict[str, Method]:
        if not isinstance(configured, WEnKF):
            raise InputError("This experiment runs its own set of methods. Leave out method=.")
        return {
            "SLK": StochasticLucasKanade(),
            "WEnKF, 1 level": replace(configured, levels=1),
            f"WEnKF, {configured.levels} level{'s' * (configured.levels > 1)}": configured,
            "WEnKF, plain form": replace(
                configured, observation="slk", localisation=False, inflation=False, tempering=False
            ),
            "4D-Var": FourDVar(),
        }
