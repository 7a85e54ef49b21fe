"""Error bars of the pseudo-image's fit, by the local Laplace approximation of the others."""

import math

import torch
from torch import Tensor

from torchassim.fields.resize import resize
from torchassim.methods.variational.strong.solver import PseudoImageFit
from torchassim.methods.variational.uncertainty.posterior import deviation, posterior_variance
from torchassim.observations.brightness import NormalEquations


def pseudo_image_bars(fit: PseudoImageFit) -> Tensor:
    """Return the deviations (time, 2, y, x) of u and v in the frame."""
    box = fit.box
    tracer = box.extend(fit.pseudo[fit.times.index(0)], -1)
    variance = posterior_variance(fit.analysis, steady_flow(fit), box.pixels, tracer[None])
    here = box.restrict(deviation(variance[0], box.pixels))
    # Errors travel with the fluid, so those of the unseen margin come in with it.
    carried = torch.stack([fit.carried(part) for part in here], dim=1)
    # On average over its Courant numbers, the scheme moves a wave of k radians a cell k⁴/60 amiss.
    k, shares = fit.data.shares_of_motion(fit.tracer)
    median = k[(shares.cumsum(0) < 0.5).sum()]
    amiss = float(median) ** 4 / 60 * fit.velocity().square().mean(0).sqrt()
    return torch.hypot(box.crop(carried.maximum(here)), amiss)


def steady_flow(fit: PseudoImageFit) -> NormalEquations:
    """Return what the frames tell of a velocity that lasts through them all.

    An error δ moves the pseudo-image by t δ·∇I. The mean of that over time is lost, since the
    pseudo-image is fitted too.
    """
    box, grid, weight = fit.box, fit.analysis.trajectory.grid, fit.data.weight
    times = weight.new_tensor(fit.times)[:, None, None]
    middle = (weight * times).sum(0) / weight.sum(0).clamp_min(1e-6)
    lever = weight * (times - middle).square() / fit.flow_noise
    along_y, along_x = torch.gradient(fit.pseudo, spacing=fit.data.grid.spacing, dim=(1, 2))
    entries = ((along_x * along_x, 1), (along_x * along_y, -1), (along_y * along_y, 1))
    per_pixel = torch.stack([box.extend((lever * entry).sum(0), sign) for entry, sign in entries])
    per_area = resize(per_pixel, grid.shape)[None]
    velocity = fit.analysis.trajectory.velocity()
    return NormalEquations(
        velocity,
        torch.zeros_like(velocity),
        math.prod(grid.spacing) * per_area,
        (per_area[:, 0] + per_area[:, 2]) / 2,
        resize(box.extend(fit.data.seen.amax(0)), grid.shape)[None],
    )
