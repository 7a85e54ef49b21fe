"""How the larger scales of an image travel through the fluid, as rain bands do through cells.

A method measures the flow on the finest detail that it can. Where the tracer is born on one flank
of a pattern and dies on the other, the pattern has a velocity of its own, and it outlasts that
detail. The model is DI/Dt = -c(|k|)·∇I: each scale has a phase velocity c relative to the flow.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity

_SHORTEST = 8.0
"""Pixels. Shorter waves go with the flow: their apparent slip is the error of interpolation."""
_OCTAVES = 6  # Above the shortest wave. Longer waves are too few to measure, and join the last.
_MARGIN = 64  # Pixels, so that nothing leaves by one edge and enters by another. A heuristic.
_RIDGE = 1e-3  # A share of the squared gradient. Stripes show no motion along themselves.


class Dispersion:
    """Takes frames and the `material_rates` between them, and fits the phase velocities.

    In each octave they are the least squares solution, times the share of it that the earlier and
    the later frames have in common. So a passive tracer, or one that changes at random, has none.
    """

    def __init__(self, samples: Sequence[FrameWithVelocity], rates: Tensor) -> None:
        self._canvas = Canvas.around(rates, _MARGIN)
        grid = self._canvas.pixels
        self._midway = [
            later.image - rate * (later.time - earlier.time) / 2
            for (earlier, later), rate in zip(pairwise(samples), rates, strict=True)
        ]
        octave = (2 * math.pi / _SHORTEST / grid.k2.sqrt()).log2().clamp_max(_OCTAVES)
        centres = torch.arange(1, _OCTAVES + 1, device=grid.device)[:, None, None]
        bands = (1 - (octave - centres).abs()).clamp_min(0)
        pairs = zip(self._midway, rates, strict=True)
        moments = torch.stack([self._moments(image, rate, bands) for image, rate in pairs])
        self._velocity = torch.einsum("bi,byx->iyx", _lasting_velocities(moments), bands)
        """(2, ky, kx), in pixels per frame."""

    def rates(self) -> Tensor:
        """Return the part of the material rates (interval, y, x) that it explains."""
        return torch.stack([self._mean_rate(image, 0.0) for image in self._midway])

    def advance(self, image: Tensor, duration: float) -> Tensor:
        """Return an image (y, x) so many frames later, as the fluid sees it.

        Only the phases of its waves turn, so it keeps its spectrum and is not blurred.
        """
        return image + duration * self._mean_rate(image, duration)

    def _mean_rate(self, image: Tensor, duration: float) -> Tensor:
        """Return DI/Dt, averaged exactly over a time. Gaps and edges have no gradient to move."""
        canvas, grid = self._canvas, self._canvas.pixels
        rate_hat = -(self._velocity * self._spectra(_gradient(image))).sum(0)
        half_turn = duration / 2 * (self._velocity * grid.k).sum(0)
        rate_hat = rate_hat * torch.exp(-1j * half_turn) * torch.sinc(half_turn / math.pi)
        return canvas.crop(grid.to_physical(rate_hat))

    def _moments(self, image: Tensor, rate: Tensor, bands: Tensor) -> Tensor:
        """Return the products (band, 2, 3) of the gradient with itself and with the rate."""
        fields_hat = self._spectra(torch.cat([_gradient(image), rate[None]]))
        products = (fields_hat[:2, None].conj() * fields_hat).real
        return torch.einsum("byx,ijyx->bij", bands, products * self._canvas.pixels.multiplicity)

    def _spectra(self, fields: Tensor) -> Tensor:
        """Transform fields (n, y, x), with zeros wherever one of them is unknown."""
        known = fields.masked_fill(fields.isnan().any(0), 0)
        return self._canvas.pixels.to_spectral(self._canvas.embed(known, margin=0))


def _gradient(image: Tensor) -> Tensor:
    """Return central differences (2, y, x), with NaN at the edge and beside a gap."""
    wide = F.pad(image, (1, 1, 1, 1), value=torch.nan)
    return torch.stack([wide[1:-1, 2:] - wide[1:-1, :-2], wide[2:, 1:-1] - wide[:-2, 1:-1]]) / 2


def _lasting_velocities(moments: Tensor) -> Tensor:
    """Return the phase velocities (band, 2), from the moments (interval, band, 2, 3)."""
    if len(moments) < 2:
        return torch.zeros_like(moments[0, ..., 0])
    halves = torch.stack([half.sum(0) for half in moments.chunk(2)])
    energy = halves[..., 0, 0] + halves[..., 1, 1]
    halves = halves / energy.clamp_min(torch.finfo(energy.dtype).tiny)[..., None, None]
    normal = halves[..., :2] + _RIDGE * torch.eye(2, device=halves.device)
    early, late = torch.linalg.solve(normal, -halves[..., 2])
    mean, metric = (early + late) / 2, normal.mean(0)
    common, whole = (
        torch.einsum("bi,bij,bj->b", a, metric, b) for a, b in ((early, late), (mean, mean))
    )
    return (common.clamp_min(0) / whole.clamp_min(1e-30))[:, None] * mean
