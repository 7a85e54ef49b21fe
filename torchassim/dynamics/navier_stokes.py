"""Two-dimensional Navier-Stokes for vorticity, and the heat equation for divergence."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.dynamics.advection import advection_on
from torchassim.dynamics.base import frame_by_frame
from torchassim.dynamics.closure import Closure, closure_rate, try_closure
from torchassim.dynamics.time_stepping import RK4_STABILITY, integrating_factor_rk4, step_count
from torchassim.fields.biot_savart import biot_savart, drift_of, velocity_of
from torchassim.fields.gradients import largest
from torchassim.fields.grid import SpectralGrid


@dataclass(frozen=True)
class NavierStokes:
    """Papadakis and Mémin's equations (18) and (19), solved pseudo-spectrally:

        ∂ξ/∂t + ∇·(wξ) = viscosity Δξ,        ∂ζ/∂t = viscosity Δζ.

    Products are de-aliased by the two-thirds rule. Viscosity, and the transport of vorticity by
    the drift, are integrated exactly. Divergence is not carried: sources stay where they are.
    """

    grid: SpectralGrid
    viscosity: float = 0.0
    """In pixels² per frame."""
    max_step: float | None = None
    """In frames. None takes the stable step of the state in hand, anew for each frame."""
    closure: Closure | None = None
    diverges: bool = True
    """False promises that the states have no divergence, which halves the work."""
    written_adjoint: bool = True
    """False leaves all derivatives to autograd, which is slower, but gives those of any order."""

    def suited_to(self, state: Tensor) -> "NavierStokes":
        if self.closure is not None:
            vorticity = self.grid.to_physical(state.detach()[..., 0, :, :] * self._eddies)
            try_closure(self.closure, vorticity, max(self.grid.spacing))
        eddies = velocity_of(state.detach(), self.grid) - drift_of(state.detach())
        frequency = self.grid.k_max * largest(eddies.square().sum(-3).sqrt())
        return replace(self, max_step=RK4_STABILITY / max(frequency, RK4_STABILITY))

    def advance(self, state: Tensor, duration: float) -> Tensor:
        if self.max_step is None:
            return frame_by_frame(self, state, duration)
        steps = step_count(duration, self.max_step)
        scheme = self._packed if self.written_adjoint and self.closure is None else self._plain
        return scheme(state, duration, steps)

    def _packed(self, state: Tensor, duration: float, steps: int) -> Tensor:
        """The same steps as `_plain`, in about a third of the time."""
        grid, dt, drift = self.grid, duration / steps, drift_of(state)
        advection = advection_on(grid, self.diverges)
        if (duration, steps) not in self._decays:
            half, whole = (self._decay(time).to(state.dtype) for time in (dt / 2, duration))
            unresolved = (1 - self._eddies) * self._decay(dt / 2) ** (2 * steps)
            self._decays[duration, steps] = advection.band.gather(half), whole, unresolved
        half, whole, unresolved = self._decays[duration, steps]
        vorticity_hat, divergence_hat = state.chunk(2, dim=-3)
        diffused, sources = whole * divergence_hat, None
        if self.diverges:  # Seen from the drift, they move backwards.
            times = torch.arange(2 * steps + 1, device=grid.device, dtype=grid.dtype) * (dt / 2)
            moved = _shift(-times.view(-1, *[1] * drift.ndim) * drift, advection.band.k_axes)
            sources = moved * advection.band.gather((divergence_hat + diffused) / 2)
        eddies = advection.advance(vorticity_hat, sources, half, dt, steps)
        shift = _shift(duration * drift, (grid.k[0, :1], grid.k[1, :, :1]))
        return torch.cat([shift * eddies.addcmul(unresolved, vorticity_hat), diffused], dim=-3)

    def _plain(self, state: Tensor, duration: float, steps: int) -> Tensor:
        """The scheme as it is printed, with autograd's adjoint."""
        dt = duration / steps
        vorticity_hat, divergence_hat = state.split(1, dim=-3)
        half = self._linear_part(drift_of(state), dt / 2)
        diffused = self._decay(duration) * divergence_hat
        # The divergent velocity is that of the middle of the span.
        sources = torch.cat([torch.zeros_like(diffused), (divergence_hat + diffused) / 2], dim=-3)
        inflow_hat = F.pad(biot_savart(sources, self.grid) * self._eddies, (0, 0, 0, 0, 0, 1))

        def tendency(vorticity_hat: Tensor) -> Tensor:
            return self._advection(vorticity_hat, inflow_hat)

        for _ in range(steps):
            vorticity_hat = integrating_factor_rk4(vorticity_hat, tendency, half, dt)
        return torch.cat([vorticity_hat, diffused], dim=-3)

    def _advection(self, vorticity_hat: Tensor, inflow_hat: Tensor) -> Tensor:
        """Return -∇·(wξ), where w is the velocity less the drift, and the closure."""
        fields = self.grid.to_physical(self._u_v_vorticity * vorticity_hat + inflow_hat)
        velocity, vorticity = fields.split([2, 1], dim=-3)
        flux_hat = self.grid.to_spectral(velocity * vorticity)
        along_x, along_y = (self._convergence * flux_hat).split([1, 1], dim=-3)
        if self.closure is None:
            return along_x + along_y
        rate = closure_rate(self.closure, vorticity, max(self.grid.spacing))
        return along_x + along_y + self._eddies * self.grid.to_spectral(rate)

    def _decay(self, duration: float) -> Tensor:
        # Undoing diffusion amplifies noise without bound, so going back gains a factor e at most.
        return torch.exp((-self.viscosity * duration * self.grid.k2).clamp_max(1))

    def _linear_part(self, drift: Tensor, duration: float) -> Tensor:
        phase = -duration * (drift * self.grid.k).sum(-3, keepdim=True)
        decay = self._decay(duration)
        return torch.complex(decay * phase.cos(), decay * phase.sin())

    @cached_property
    def _decays(self) -> dict[tuple[float, int], tuple[Tensor, Tensor, Tensor]]:
        return {}

    @cached_property
    def _eddies(self) -> Tensor:
        return (self.grid.resolved * (self.grid.k2 > 0)).to(self.grid.ik.dtype)

    @cached_property
    def _u_v_vorticity(self) -> Tensor:
        """The three fields of a unit mode of vorticity, stacked to share one transform."""
        unit_vorticity = torch.stack([self._eddies, torch.zeros_like(self._eddies)])
        return torch.cat([biot_savart(unit_vorticity, self.grid), self._eddies[None]])

    @cached_property
    def _convergence(self) -> Tensor:
        return -self.grid.ik * self._eddies


def _shift(displacement: Tensor, axes: tuple[Tensor, Tensor]) -> Tensor:
    """Return the symbol of a displacement (..., 2, 1, 1), given kx as a row and ky as a column."""
    along_x, along_y = (displacement * -1j).chunk(2, dim=-3)
    return (along_x * axes[0]).exp() * (along_y * axes[1]).exp()
