"""Herlin et al.'s transport of a scalar: third-order upwind fluxes, one axis after the other."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Sweep:
    """The flux (29, 30) through the face after each cell, along one axis, over one step.

    Rearranged, it is Lax and Wendroff's flux, less d1 |nu| times the curvature of the upwind cell.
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
        square = courant * courant
        # The paper prints d1 = (1 - |nu|)² / 6, which gives a scheme of lower order.
        third = (square - 1) * courant / 6
        ahead = third.relu()
        behind = third - ahead
        if walls:  # Beyond them, values go on in a straight line.
            face = torch.arange(courant.shape[axis], device=courant.device)
            face = face.reshape(-1, *[1] * (-1 - axis))
            behind, ahead = behind * (face != 0), ahead * (face != len(face) - 2)
        spreading = courant - courant.roll(1, axis)
        return cls(axis, courant, spreading, (courant - square) / 2, behind, ahead)

    def outflow(self, values: Tensor) -> Tensor:
        """Return what each cell loses: the bracket of (27) or (28)."""
        step = values.roll(-1, self.axis) - values
        bend = step - step.roll(1, self.axis)
        flux = (self.courant * values).addcmul(self.across, step)
        flux = flux.addcmul(self.behind, bend)
        flux = flux.addcmul(self.ahead, bend.roll(-1, self.axis))
        return flux - flux.roll(1, self.axis)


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
            moved = (moved - sweep.outflow(moved)).addcmul(sweep.spreading, values)
        values, first, second = moved, second, first
    return values
