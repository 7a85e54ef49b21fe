"""A denoiser beside a local fit.

A denoiser corrects the homogeneous fit, and finds much of what local covariances find too. So the
two answers are candidates, and the result lies between them, where left-out data put it.
"""

from dataclasses import replace

from torchassim.methods.variational.local.fit import LocalFit
from torchassim.methods.variational.local.observed import Observed
from torchassim.methods.variational.weak.denoiser import denoise, least_cost_weight
from torchassim.methods.variational.weak.images import ImageFit
from torchassim.observations.walls import walls_among
from torchassim.priors.adapters import form_of
from torchassim.priors.base import Prior
from torchassim.priors.learned import LearnedPrior

_LARGEST_SHARE = 0.5
"""The left-out data are linearised about the homogeneous fit, and so favour it. On simulated eddies
and shear layers, half of the share that they ask for gives the least error."""


def knows_only_plane_flows(prior: Prior) -> bool:
    """Return whether it is the shipped network, which has seen no divergence and no wall."""
    return isinstance(prior, LearnedPrior) and prior.is_shipped


def blend_with_denoiser(
    local: LocalFit, homogeneous: ImageFit
) -> tuple[LocalFit, ImageFit, dict[str, float]]:
    """Move a local fit towards the denoised homogeneous one. Return both, and the weight."""
    given, flow, walls = homogeneous.solver.settings, local.flow, walls_among(local.observations)
    if form_of(given.prior) != "denoise":
        return local, homogeneous, {}
    has_walls = walls is not None and bool(walls.held.any())
    if knows_only_plane_flows(given.prior) and (has_walls or flow.priors[0].parts == 2):
        return local, homogeneous, {"prior_weight": 0.0}
    denoised, trial = denoise(homogeneous)
    own, data = flow.on(denoised.trajectory.grid), denoised.data
    own = own.solved(Observed(data.weighted(~trial.hidden)), own.model(), given.inner_loops)
    held_out = data.weighted(trial.hidden)
    share = least_cost_weight(lambda w: held_out.cost(own.velocity.lerp(trial.velocity, w)))
    velocity = flow.velocity.lerp(denoised.trajectory.velocity(flow.grid), _LARGEST_SHARE * share)
    blended = replace(local, flow=replace(flow, velocity=velocity))
    return blended, denoised, {"prior_weight": share * trial.weight}
