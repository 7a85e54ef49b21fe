"""The comparison of Beyou et al.: the errors of velocity and vorticity over time."""

from dataclasses import dataclass, replace

from torchassim.experiments.base import Comparison, configured_as
from torchassim.methods.base import Method
from torchassim.methods.ensemble.enkf import WEnKF
from torchassim.methods.two_frame import StochasticLucasKanade
from torchassim.methods.variational.four_d_var import FourDVar


@dataclass(frozen=True)
class BeyouTurbulence(Comparison):
    settled: int = 10

    def methods(self, configured: Method) -> dict[str, Method]:
        configured = configured_as(WEnKF, configured)
        return {
            "SLK": StochasticLucasKanade(),
            "WEnKF, 1 level": replace(configured, levels=1),
            f"WEnKF, {configured.levels} level{'s' * (configured.levels > 1)}": configured,
            "WEnKF, plain form": replace(
                configured, observation="slk", localisation=False, inflation=False, tempering=False
            ),
            "4D-Var": FourDVar(),
        }
