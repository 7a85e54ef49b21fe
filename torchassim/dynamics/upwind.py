"""Herlin et al.'s transport of a scalar: third-order upwind fluxes, one axis after the other."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Sweep:
    """The flux (29, 30) through the face after each cell, along one axis, over one step.

    It is linear in the cell's value, and in the differences across the face and its neighbours.
    """

    axis: int
    courant: Tensor
    across: Tensor
    behind: Tensor
    ahead: Tensor

    @classmethod
    def of(cls, courant: Tensor, axis: int, walls: bool = False) -> "Sweep":
        """Take velocity x step / spacing at the faces, at most 1 in size.

        With `walls`, the last face is a wall, and is also the one before the first cell.
        """
        size = courant.abs()
        forward, backward = (size + courant) / 2, (size - courant) / 2
        d0 = (2 - size) * (1 - size) / 6
        d1 = (1 - size.square()) / 6  # The paper prints (1 - size)², which is of second order only.
        across, behind, ahead = size * d0 - backward, forward * d1, backward * d1
        if walls:  # Beyond them, values go on in a straight line.
            face = torch.arange(courant.shape[axis], device=courant.device)
            face = face.reshape(-1, *[1] * (-1 - axis))
            first, last = behind * (face == 0), ahead * (face == len(face) - 2)
            across, behind, ahead = across + first + last, behind - first, ahead - last
        return cls(axis, courant, across, behind, ahead)

    def outflow(self, values: Tensor) -> Tensor:
        """Return what each cell loses: the bracket of (27) or (28)."""
        step = values.roll(-1, self.axis) - values
        flux = (self.courant * values).addcmul(self.across, step)
        flux = flux.addcmul(self.behind, step.roll(1, self.axis))
        flux = flux.addcmul(self.ahead, step.roll(-1, self.axis))
        return flux - flux.roll(1, self.axis)


def transport(values: Tensor, sweeps: Sequence[Sweep], steps: int = 1) -> Tensor:
    """Carry values (..., y, x) along a flow without divergence, keeping their sum.

    The paper adds the outflows (25) and (26) of the same field. That lacks the cross term of
    second order, and is unstable. Here the second sweep sees the field that the first has moved,
    but not squeezed, and the two take turns to lead.
    """
    first, second = ((s, s.courant - s.courant.roll(1, s.axis)) for s in sweeps)
    for _ in range(steps):
        moved = values
        for sweep, spreading in (first, second):  # The two spreadings cancel.
            moved = (moved - sweep.outflow(moved)).addcmul(spreading, values)
        values, first, second = moved, second, first
    return values
