"""A denoiser beside a local fit.

A denoiser corrects the homogeneous fit, and finds much of what local covariances find too. So the
two answers are candidates, and the result lies between them, where left-out data put it.
"""

from torchassim.methods.variational.local.fit import LocalFit
from torchassim.methods.variational.local.observed import Observed
from torchassim.methods.variational.weak.denoiser import denoise, least_cost_weight
from torchassim.methods.variational.weak.images import WindowFit
from torchassim.priors.adapters import form_of
from torchassim.priors.base import Prior
from torchassim.priors.learned import LearnedPrior

_LARGEST_SHARE = 0.5
"""The left-out data are linearised about the homogeneous fit, and so favour it. On simulated eddies
and shear layers, half of the share that they ask for gives the least error."""


def knows_only_plane_flows(prior: Prior) -> bool:
    """Return whether it is the shipped network, which has seen no divergence and no wall."""
    return isinstance(prior, LearnedPrior) and prior.is_shipped


def blend_with_denoiser(local: LocalFit, homogeneous: WindowFit) -> dict[str, float]:
    """Move a local fit towards the denoised homogeneous one, and return the denoiser's weight."""
    prior = homogeneous.settings.prior
    if form_of(prior) != "denoise":
        return {}
    has_walls = local.walls is not None and bool(local.walls.held.any())
    if knows_only_plane_flows(prior) and (has_walls or local.priors[0].parts == 2):
        return {"prior_weight": 0.0}
    trial = denoise(homogeneous)
    grid, data = homogeneous.trajectory.grid, homogeneous.data
    candidate = local.on(grid)
    own = candidate.solved(Observed(data.weighted(~trial.hidden)), candidate.model())
    held_out = data.weighted(trial.hidden)
    share = least_cost_weight(lambda w: held_out.cost(own.lerp(trial.velocity, w)))
    local.blend(homogeneous.trajectory, _LARGEST_SHARE * share)
    return {"prior_weight": share * trial.weight}
