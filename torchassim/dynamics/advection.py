"""The inner loop of every method: steps of the vorticity equation, and their adjoint.

With w = u + iv and κ = kx + i ky, a mode's velocity is ŵ = κ (ξ̂ - i ζ̂) / |κ|², and

    -∇·(wξ) = Re F⁻¹[-i κ̄ F(wξ)],     or without divergence,     Re F⁻¹[-i κ̄² F(w²) / 2].

The second is Basdevant's form. It takes two complex transforms in place of five real ones. The
adjoint is written out, since autograd would spend longer on its records than on the transforms.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.dynamics.time_stepping import integrating_factor_rk4, integrating_factor_rk4_adjoint
from torchassim.fields.gradients import first_order_only
from torchassim.fields.grid import SpectralGrid


def mirrored(block: Tensor) -> Tensor:
    """Return the values at -k."""
    return block.flip(-2, -1)


def twice_real(block: Tensor) -> Tensor:
    """Return the block of a complex field plus its conjugate."""
    return block + mirrored(block).conj()


@dataclass(frozen=True)
class Band:
    """The resolved modes of a grid as one dense block, in which products take few transforms.

    A *block* (..., 2 rows + 1, 2 columns + 1) holds a complex field's modes, about k = 0.
    It is transformed as it lies, in a corner of the grid. That multiplies the field by a plane
    wave, and so a product of two by its square, which only moves the product's block.
    """

    grid: SpectralGrid

    @cached_property
    def _reach(self) -> tuple[int, int]:
        rows, columns = (int(0.99999 * self.grid.k_max * s / (2 * math.pi)) for s in self.grid.size)
        return rows, columns

    @cached_property
    def k(self) -> Tensor:
        """kx + i ky."""
        grid = self.grid
        ky, kx = (
            2 * math.pi / side * torch.arange(-n, n + 1, device=grid.device, dtype=grid.dtype)
            for n, side in zip(self._reach, grid.size, strict=True)
        )
        return kx + 1j * ky[:, None]

    @property
    def k_axes(self) -> tuple[Tensor, Tensor]:
        return self.k.real[:1], self.k.imag[:, :1]

    @cached_property
    def _shares(self) -> Tensor:
        return (self.grid.multiplicity[:1, : self._reach[1] + 1] / 2).to(self.k.dtype)

    def gather(self, values_hat: Tensor) -> Tensor:
        """Return the block of a real field."""
        rows, columns = self._reach
        near = values_hat[..., : columns + 1]
        half = torch.cat([near[..., self.grid.shape[0] - rows :, :], near[..., : rows + 1, :]], -2)
        return twice_real(F.pad(half * self._shares, (columns, 0)))

    def scatter(self, block: Tensor) -> Tensor:
        """Return a real field's block as the grid's coefficients."""
        rows, columns = self._reach
        values_hat = block.new_zeros(*block.shape[:-2], *self.grid.k2.shape)
        values_hat[..., : rows + 1, : columns + 1] = block[..., rows:, columns:]
        values_hat[..., self.grid.shape[0] - rows :, : columns + 1] = block[..., :rows, columns:]
        return values_hat

    def factor(self, block: Tensor) -> Tensor:
        """Return a field on the grid's cells, to be multiplied by exactly one other."""
        return torch.fft.ifft2(block, s=self.grid.shape, norm="forward")

    def block_of(self, product: Tensor) -> Tensor:
        rows, columns = self._reach
        modes = torch.fft.fft2(product, norm="forward")
        return modes[..., rows : 3 * rows + 1, columns : 3 * columns + 1]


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
