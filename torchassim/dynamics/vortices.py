"""Vortex particles that carry each other and walk at random.

Equation numbers are those of Cuzol and Mémin (2009). Blobs are as in `fields.blobs`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.blobs import vortex_velocity

_STEPS_PER_BASIS = 8
"""Euler steps between two searches for the unstable directions, which turn with the vortices."""


@dataclass(frozen=True)
class VortexDynamics:
    carried: Callable[[Tensor], Tensor]
    """The velocity (..., 2, points) of all but the vortices, at points (..., 2, points)."""

    def drift(self, blobs: Tensor) -> Tensor:
        """Return the rate of change of blobs: (22) for the centres, and 0 for the rest."""
        centres = blobs[..., :2].mT
        return F.pad((vortex_velocity(centres, blobs) + self.carried(centres)).mT, (0, 2))

    def midpoint_step(self, blobs: Tensor, duration: float) -> Tensor:
        return blobs + duration * self.drift(blobs + duration / 2 * self.drift(blobs))

    def simulate(
        self,
        blobs: Tensor,
        noise: Tensor,
        duration: float,
        steps: int,
        generator: torch.Generator,
        directions: int | None = None,
    ) -> Tensor:
        """Return paths (steps + 1, samples, count, 4) by the Euler-Maruyama scheme (32).

        `noise` (count, 4) is each parameter's standard deviation after unit time: √(2ν) for
        Chorin's random walk of the centres. One step is the discrete-time model (50). With
        `directions`, the centres are sampled in only so many unstable directions (section 4.2),
        and in the others follow the test trajectory (48) from their mean.
        """
        dt, path, test = duration / steps, [blobs], blobs.mean(0)
        for step in range(steps):
            kick = centred_normal(blobs, generator) * noise * math.sqrt(abs(dt))
            blobs = blobs + dt * self.drift(blobs) + kick
            if directions is not None:
                if step % _STEPS_PER_BASIS == 0:
                    ahead = min(_STEPS_PER_BASIS, steps - step)
                    basis = unstable_directions(self.resolvent(test, dt, ahead), directions)
                test = test + dt * self.drift(test)
                kept = (blobs - test)[..., :2].flatten(1) @ basis @ basis.T
                blobs = torch.cat([test[:, :2] + kept.unflatten(1, (-1, 2)), blobs[..., 2:]], -1)
            path.append(blobs)
        return torch.stack(path)

    def resolvent(self, blobs: Tensor, dt: float, steps: int) -> Tensor:
        """Return M of (43), (2 count, 2 count): how a move of the centres grows over some steps.

        It is the Jacobian of the steps themselves. The exponential (44) is that only where the
        Jacobians at different times commute.
        """

        def advance(centres: Tensor) -> Tensor:
            moved = torch.cat([centres.unflatten(0, (-1, 2)), blobs[:, 2:]], dim=1)
            for _ in range(steps):
                moved = moved + dt * self.drift(moved)
            return moved[:, :2].flatten()

        return torch.func.jacrev(advance)(blobs[:, :2].flatten())

    def stable_part(self, blobs: Tensor, duration: float, steps: int, directions: int) -> Tensor:
        """Return the projector (4 count, 4 count) onto the moves that are not sampled."""
        basis = unstable_directions(self.resolvent(blobs, duration / steps, steps), directions)
        stable = torch.eye(len(basis), device=basis.device, dtype=basis.dtype) - basis @ basis.T
        blocks = stable.view(len(blobs), 2, len(blobs), 2)
        return F.pad(blocks, (0, 2, 0, 0, 0, 2)).reshape(blobs.numel(), blobs.numel())

    def acceleration(self, blobs: Tensor) -> Tensor:
        """Return the size of each centre's acceleration, (count,)."""
        now, span = self.drift(blobs), 0.05
        return (self.drift(blobs + span * now) - now).norm(dim=-1) / span


def unstable_directions(resolvent: Tensor, count: int) -> Tensor:
    """Return, as columns, the eigenvectors of MᵀM that grow most (46)."""
    return torch.linalg.svd(resolvent).Vh[:count].T


def centred_normal(like: Tensor, generator: torch.Generator) -> Tensor:
    """Return unit normal draws whose mean over the samples, the first axis, is exactly 0."""
    draws = torch.randn(like.shape, generator=generator, device=like.device, dtype=like.dtype)
    return (draws - draws.mean(0)) * math.sqrt(len(like) / max(len(like) - 1, 1))
