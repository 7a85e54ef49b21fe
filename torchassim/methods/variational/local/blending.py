"""A denoiser beside a local fit.

A denoiser corrects the homogeneous fit, and finds much of what local covariances find too. So the
two answers are candidates, and the result lies between them, where left-out data put it.
"""

from torchassim.methods.variational.local.fit import LocalFit
from torchassim.methods.variational.local.observed import Observed
from torchassim.methods.variational.weak.denoiser import denoise, least_cost_weight
from torchassim.methods.variational.weak.images import WindowFit
from torchassim.priors.adapters import form_of


def blend_with_denoiser(local: LocalFit, homogeneous: WindowFit) -> dict[str, float]:
    """Move a local fit towards the denoised homogeneous one, and return the denoiser's weight."""
    if form_of(homogeneous.settings.prior) != "denoise":
        return {}
    if local.walls is not None and local.walls.held.any():
        return {"prior_weight": 0.0}  # The homogeneous fit has no layer at the wall to correct.
    trial = denoise(homogeneous)
    grid, data = homogeneous.trajectory.grid, homogeneous.data
    candidate = local.on(grid)
    own = candidate.solved(Observed(data.weighted(~trial.hidden)), candidate.model())
    held_out = data.weighted(trial.hidden)
    share = least_cost_weight(lambda w: held_out.cost(own.lerp(trial.velocity, w)))
    local.blend(homogeneous.trajectory, share)
    return {"prior_weight": share * trial.weight}
