"""Herlin et al.'s transport of a scalar: third-order upwind fluxes, one axis after the other."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchassim.fields.gradients import first_order_only


class Sweep(NamedTuple):
    """The flux (29, 30) through the face after each cell, along one axis, over one step.

    Rearranged, it is Lax and Wendroff's flux, less d1 |nu| times the curvature of the upwind cell.
    Only `courant` carries gradients: `_Swept` knows how the rest depends on it.
    """

    axis: int
    courant: Tensor
    spreading: Tensor
    across: Tensor
    behind: Tensor
    ahead: Tensor

    @classmethod
    def of(cls, courant: Tensor, axis: int, walls: bool = False) -> "Sweep":
        """Take nu = velocity x step / spacing at the faces, at most 1 in size.

        With `walls`, the last face is a wall, and is also the one before the first cell.
        """
        nu = courant.detach()
        square = nu * nu
        # The paper prints d1 = (1 - |nu|)² / 6, which gives a scheme of lower order.
        third = (square - 1) * nu / 6
        ahead = third.relu()
        behind = third - ahead
        if walls:  # Beyond them, values go on in a straight line.
            face = torch.arange(nu.shape[axis], device=nu.device)
            face = face.reshape(-1, *[1] * (-1 - axis))
            behind, ahead = behind * (face != 0), ahead * (face != len(face) - 2)
        return cls(axis, courant, nu - nu.roll(1, axis), (nu - square) / 2, behind, ahead)

    def stencil(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the difference across each face, and the curvatures behind it and ahead of it."""
        step = values.roll(-1, self.axis).sub_(values)
        bend = step - step.roll(1, self.axis)
        return step, bend, bend.roll(-1, self.axis)

    def outflow(self, values: Tensor) -> Tensor:
        """Return what each cell loses: the bracket of (27) or (28)."""
        step, bend, next_bend = self.stencil(values)
        flux = (self.courant * values).addcmul_(self.across, step)
        flux.addcmul_(self.behind, bend).addcmul_(self.ahead, next_bend)
        return flux.sub_(flux.roll(1, self.axis))

    def transposed(self, of_flux: Tensor) -> Tensor:
        """Return the gradient of the values, given that of the fluxes."""
        of_bend = (self.ahead * of_flux).roll(1, self.axis).addcmul_(self.behind, of_flux)
        of_step = (of_bend - of_bend.roll(-1, self.axis)).addcmul_(self.across, of_flux)
        return of_step.roll(1, self.axis).sub_(of_step).addcmul_(self.courant, of_flux)

    def slope(self, values: Tensor) -> Tensor:
        """Return the derivative of the flux by nu."""
        (step, bend, next_bend), nu = self.stencil(values), self.courant
        upwind = next_bend.mul_(self.ahead.sign()).addcmul_(bend, self.behind.sign(), value=-1)
        return values.addcmul(0.5 - nu, step).addcmul_(nu * nu - 1 / 3, upwind, value=0.5)


class _Swept(torch.autograd.Function):
    """One sweep of `transport`. Its adjoint is quicker than autograd's, and keeps less."""

    @staticmethod
    def forward(ctx: Any, moved: Tensor, values: Tensor, axis: int, *weights: Tensor) -> Tensor:
        ctx.axis, sweep = axis, Sweep(axis, *weights)
        ctx.save_for_backward(moved, values, *weights)
        return (moved - sweep.outflow(moved)).addcmul_(sweep.spreading, values)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        moved, values, *weights = ctx.saved_tensors
        sweep, of_courant = Sweep(ctx.axis, *weights), None
        of_flux = gradient.roll(-1, sweep.axis).sub_(gradient)
        if ctx.needs_input_grad[3]:
            of_spreading = gradient * values
            of_courant = of_spreading - of_spreading.roll(-1, sweep.axis)
            of_courant.addcmul_(of_flux, sweep.slope(moved))
        of_moved = sweep.transposed(of_flux).add_(gradient)
        return of_moved, gradient * sweep.spreading, None, of_courant, None, None, None, None


def transport(values: Tensor, sweeps: Sequence[Sweep], steps: int = 1) -> Tensor:
    """Carry values (..., y, x) along a flow without divergence, keeping their sum.

    The paper adds the outflows (25) and (26) of the same field. That lacks the cross term of
    second order, and is unstable. Here the second sweep sees the field that the first has moved,
    but not squeezed, and the two take turns to lead.
    """
    first, second = sweeps
    for _ in range(steps):
        moved = values
        for sweep in (first, second):  # The two spreadings cancel.
            moved = _Swept.apply(moved, values, *sweep)
        values, first, second = moved, second, first
    return values
