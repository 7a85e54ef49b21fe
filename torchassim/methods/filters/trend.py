"""The part of the flow's change that the model misses in the same way, frame after frame."""

from torch import Tensor

from torchassim.fields.grid import SpectralGrid
from torchassim.fields.rings import isotropic

_MEMORY = 0.8


class Trend:
    """Regresses each correction of the mean on the one before, ring by ring.

    A pair of frames shows the flow half a frame before the second. Without this, a stream that
    speeds up would be reported that much late. A camera's shake does not last, and is left alone.
    """

    def __init__(self, grid: SpectralGrid) -> None:
        self.grid = grid
        self._last = grid.ik.new_zeros(2, *grid.k2.shape)
        self._products = self._squares = self._last.real.clone()

    def saved(self) -> list[Tensor]:
        return [self._last, self._products, self._squares]

    @classmethod
    def restored(cls, saved: list[Tensor], grid: SpectralGrid) -> "Trend":
        trend = cls(grid)
        trend._last, trend._products, trend._squares = (part.to(grid.device) for part in saved)
        return trend

    def add(self, correction: Tensor) -> None:
        product = (correction * self._last.conj()).real
        square = (correction.abs().square() + self._last.abs().square()) * (self._last != 0) / 2
        self._products = _MEMORY * self._products + product
        self._squares = _MEMORY * self._squares + square
        self._last = correction

    def per_frame(self) -> Tensor:
        """Return the change of the state to expect, beyond the model's."""
        products, squares = (isotropic(part, self.grid) for part in (self._products, self._squares))
        return (products / squares.clamp_min(1e-30)).clamp(0, 1) * self._last
