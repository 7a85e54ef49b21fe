"""The error that jets along a dye's contours leave, which no isotropic prior expects.

One flow stirs both the vorticity and the dye, so their filaments line up, and the velocity of such
a filament runs along the contours, where it is not seen. The fitted spectrum lacks that energy, and
so does its posterior. But the dye is a picture of such a field. Take it for a vorticity, and ask
how much of it the fit would keep and how much it would lose. The kept part is scaled to the
enstrophy that the fit really found, and the lost part is then the size of the error.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchassim.fields.biot_savart import velocity_of
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.methods.variational.lbfgs import LBFGS
from torchassim.methods.variational.weak.inner_loop import Analysis, InnerProblem, threads_for
from torchassim.observations.brightness import NormalEquations

_STEPS = 30
_NUDGE = 10.0
"""In standard deviations of the control: well above rounding, and small enough to act linearly."""


def hidden_variance(
    analysis: Analysis, data: NormalEquations, tracer: Tensor, pixels: SpectralGrid
) -> Tensor:
    """Return the mean variance of u or v, given the tracer (pair, y, x) at the states' times."""
    states, grid = analysis.trajectory.states, analysis.trajectory.grid
    weight = data.seen.square()

    def as_vorticity(image: Tensor) -> Tensor:
        image_hat = pixels.to_spectral(image) * (pixels.k2 > 0)
        return torch.stack([image_hat, torch.zeros_like(image_hat)])

    def enstrophy(fields: Tensor) -> Tensor:
        return (weight * grid.to_physical(fields[:, 0] * (grid.k2 > 0)).square()).sum()

    resolved = torch.stack([pixels.resample(as_vorticity(i), grid) for i in tracer]) * grid.resolved
    kept = resolved - lost_part(analysis, data, resolved)
    lost = (
        velocity_of(as_vorticity(image) - grid.resample(part, pixels), pixels).square().mean(0)
        for image, part in zip(tracer, kept, strict=True)
    )
    energy = (weight * torch.stack([resize(part, grid.shape) for part in lost])).sum()
    scale = enstrophy(states) / enstrophy(kept).clamp_min(1e-30)
    return scale * energy / weight.sum().clamp_min(1e-9)


def lost_part(analysis: Analysis, data: NormalEquations, change: Tensor) -> Tensor:
    """Return what the fit would miss if the true states were changed by this much.

    That is H⁻¹B⁻¹ change, for the Hessian H of the cost and the part B⁻¹ of it that is the prior's.
    It is how far the minimum moves when the cost is tilted by B⁻¹ change.
    """
    trajectory, timing = analysis.trajectory, analysis.timing
    states, grid = trajectory.states, trajectory.grid
    background = analysis.hyperparameters.spectra.gaussians(grid)[0]
    spread = replace(analysis.hyperparameters, anchored=False)
    control = InnerProblem(data, timing).control(spread, trajectory)
    whitened_change = background.whiten(change).conj() * grid.multiplicity / timing.chain
    with threads_for(grid):
        with torch.enable_grad():
            origin = control.origin().requires_grad_()
            (slope,) = torch.autograd.grad(control.cost(origin), origin)
            whitened = background.whiten(control.trajectory(origin)[0])
            overlap = (whitened * whitened_change).real.sum()
            (gradient,) = torch.autograd.grad(overlap, origin)
        size = _NUDGE / gradient.norm().clamp_min(1e-20)
        # With the slope, as the fit has not quite reached its minimum.
        tilt = slope + size * gradient

        def tilted(point: Tensor) -> Tensor:
            return control.cost(point) - (tilt * point).sum()

        moved = LBFGS().minimise(tilted, control.origin(), _STEPS)
    return (control.trajectory(moved)[0] - states) / size
