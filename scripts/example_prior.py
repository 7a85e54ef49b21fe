"""A prior of your own. In this folder, run:

torchassim input=frames/ prior._target_=example_prior.SharpEdges +prior.weight=5
"""

import torch
from torch import Tensor, nn

import torchassim


class SharpEdges(nn.Module):
    """Adds the total variation of the vorticity, which favours flat patches with sharp edges."""

    def __init__(self, weight: float = 2.0, softness: float = 0.01) -> None:
        super().__init__()
        self.weight, self.softness = weight, softness
        # Any layers will do. This one takes differences along x and along y.
        self.slopes = nn.Conv2d(1, 2, 2, bias=False)
        kernels = torch.tensor([[[-1.0, 1.0], [0.0, 0.0]], [[-1.0, 0.0], [1.0, 0.0]]])
        self.slopes.weight = nn.Parameter(kernels[:, None], requires_grad=False)

    def energy(self, state: Tensor, fitted: torchassim.Gaussian) -> Tensor:
        """Return minus the log density of each of n states, up to a constant."""
        slopes = self.slopes(fitted.vorticity(state)[:, None])
        # Without the softness, the gradient would be NaN for a flow at rest.
        variation = (slopes.square().sum(1) + self.softness**2).sqrt().sum((1, 2))
        return fitted.energy(state) + self.weight * variation
