"""A denoiser as the prior of the pseudo-image's flow, in the manner of `weak.denoiser`."""

from dataclasses import replace

import torch
from torch import Tensor

from torchassim.dynamics.trajectory import Trajectory
from torchassim.methods.variational.strong.solver import PseudoImageFit
from torchassim.methods.variational.strong.uncertainty import steady_flow
from torchassim.methods.variational.weak.denoiser import left_out, missed_by, weight_by
from torchassim.priors.adapters import form_of


def denoised(fit: PseudoImageFit) -> tuple[PseudoImageFit, dict[str, float]]:
    """Correct the flow of a fit that is not yet finished. Also return the weight that this got."""
    if form_of(fit.settings.prior) != "denoise":
        return fit, {}
    data, hidden = fit.data, left_out(fit.data.weight[0])
    refit = replace(fit, data=replace(data, weight=data.weight * ~hidden)).analysed()
    test, tried = replace(data, weight=data.weight * hidden), _missed(refit)
    weight = weight_by(lambda w: test.cost(refit.images_under(refit.trajectory.states + w * tried)))
    trajectory = Trajectory(fit.trajectory.states + weight * _missed(fit), fit.trajectory.grid)
    return replace(fit, trajectory=trajectory), {"prior_weight": weight}


def _missed(fit: PseudoImageFit) -> Tensor:
    """Return the correction, within the flows that the box and `modes` allow."""
    box, grid = fit.box, fit.trajectory.grid
    states = missed_by(fit.analysis, steady_flow(fit), fit.statistics, fit.settings.prior)
    if box.closed:
        vorticity = box.restrict(grid.to_physical(states[:, 0] * (grid.k2 > 0)))
        states = grid.to_spectral(box.extend(torch.stack([vorticity, 0 * vorticity], dim=1), -1))
    return states * (fit.background().variance > 0)
