"""The inner loop of every method: steps of the vorticity equation, and their adjoint.

With w = u + iv and κ = kx + i ky, a mode's velocity is ŵ = κ (ξ̂ - i ζ̂) / |κ|², and

    -∇·(wξ) = Re F⁻¹[-i κ̄ F(wξ)],     or without divergence,     Re F⁻¹[-i κ̄² F(w²) / 2].

The second is Basdevant's form. It takes two complex transforms in place of five real ones. The
adjoint is written out, since autograd would spend longer on its records than on the transforms.
"""

from functools import lru_cache
from typing import Any, cast

import torch
from torch import Tensor

from torchassim.dynamics.time_stepping import integrating_factor_rk4, integrating_factor_rk4_adjoint
from torchassim.fields.band import Band, mirrored, twice_real
from torchassim.fields.gradients import first_order_only
from torchassim.fields.grid import SpectralGrid


class Advection:
    """Moves a vorticity (..., 1, ky, kx), as seen by one who goes with the drift."""

    def __init__(self, grid: SpectralGrid, diverges: bool) -> None:
        self.band = band = Band(grid)
        self.eddies = eddies = band.gather((grid.resolved * (grid.k2 > 0)).to(band.k.dtype))
        self.multiplicity = grid.multiplicity.to(eddies.dtype)
        velocity = eddies * band.k * band.gather(grid.inverse_k2.to(eddies.dtype))
        self._factors = torch.stack([velocity, eddies] if diverges else [velocity])
        self._rate = -0.5j * eddies * (band.k.conj() if diverges else band.k.conj() ** 2 / 2)
        self._rate_transposed = mirrored(self._rate)
        self._factors_transposed = mirrored(self._factors) * (1 if diverges else 2)

    def advance(
        self, vorticity_hat: Tensor, sources: Tensor | None, half: Tensor, dt: float, steps: int
    ) -> Tensor:
        """Return the resolved eddies after so many steps.

        Args:
            sources: The blocks (2 steps + 1, ..., 1, rows, columns) of the divergence at every
                half step, if the flow diverges.
            half: The block of the decay over half a step.
        """
        return cast(Tensor, _Steps.apply(vorticity_hat, sources, self, half, dt, steps))

    def tendency(self, vorticity: Tensor, sources: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return it, and the factors of its product: w, and with divergence ξ too."""
        blocks = self._factors * vorticity
        if sources is not None:
            blocks[..., :1, :, :].addcmul_(self._factors[0], sources, value=-1j)
        factors = self.band.factor(blocks)
        product = factors * factors if sources is None else torch.mul(*factors.chunk(2, dim=-3))
        return twice_real(self._rate * self.band.block_of(product)), factors

    def transposed(self, adjoint: Tensor, factors: Tensor, of_sources: Tensor | None) -> Tensor:
        """Return the adjoint of the vorticity, and add to that of the sources."""
        of_product = self.band.factor(self._rate_transposed * adjoint)
        if of_sources is None:
            return twice_real(self._factors_transposed * self.band.block_of(of_product * factors))
        parts = self._factors_transposed * self.band.block_of(of_product * factors.flip(-3))
        of_velocity, of_vorticity = parts.chunk(2, dim=-3)
        of_sources.add_(twice_real(-1j * of_velocity))
        return twice_real(of_velocity + of_vorticity)


@lru_cache(maxsize=4)
def advection_on(grid: SpectralGrid, diverges: bool) -> Advection:
    return Advection(grid, diverges)


_HALF_STEPS = (0, 1, 1, 2)
"""The times of a step's four stages."""


def _stage_times(steps: int) -> list[int]:
    return [2 * step + half for step in range(steps) for half in _HALF_STEPS]


class _Steps(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        vorticity_hat: Tensor,
        sources: Tensor | None,
        advection: Advection,
        half: Tensor,
        dt: float,
        steps: int,
    ) -> Tensor:
        times, tape = iter(_stage_times(steps)), []

        def tendency(vorticity: Tensor) -> Tensor:
            now = None if sources is None else sources[next(times)]
            rate, factors = advection.tendency(vorticity, now)
            if any(ctx.needs_input_grad):
                tape.append(factors)
            return rate

        vorticity = advection.band.gather(vorticity_hat)
        for _ in range(steps):
            vorticity = integrating_factor_rk4(vorticity, tendency, half, dt)
        ctx.save_for_backward(*tape)
        ctx.scheme = advection, half, dt, steps, None if sources is None else sources.shape
        return advection.band.scatter(vorticity * advection.eddies)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        advection, half, dt, steps, shape = ctx.scheme
        stages = zip(ctx.saved_tensors[::-1], _stage_times(steps)[::-1], strict=True)
        of_sources = None if shape is None else gradient.new_zeros(shape)

        def transposed(adjoint: Tensor) -> Tensor:
            factors, time = next(stages)
            now = None if of_sources is None else of_sources[time]
            return cast(Tensor, advection.transposed(adjoint, factors, now))

        # A stored mode's gradient is also that of its conjugate, which the block holds apart.
        adjoint = advection.band.gather(gradient / advection.multiplicity) * advection.eddies
        for _ in range(steps):
            adjoint = integrating_factor_rk4_adjoint(adjoint, transposed, half, dt)
        of_vorticity = advection.band.scatter(adjoint) * advection.multiplicity
        return of_vorticity, of_sources, None, None, None, None
