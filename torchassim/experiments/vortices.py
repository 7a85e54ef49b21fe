"""A true flow of Gaussian vortices that carry each other and walk at random."""

import math

import torch
from torch import Tensor

from torchassim.dynamics.vortices import VortexDynamics
from torchassim.fields.blobs import LOG_RADIUS, PEAK, vortex_velocity
from torchassim.fields.canvas import Canvas


class Vortices:
    """They start in the middle of the view. Most turn the same way, which keeps them together."""

    def __init__(
        self, canvas: Canvas, count: int, speed: float, walk: float, generator: torch.Generator
    ) -> None:
        self._points, self._walk, self._generator = canvas.centres(canvas.pixels), walk, generator
        (height, width), side = canvas.frame, min(canvas.frame)
        order = torch.arange(count, device=generator.device)
        turn, size, swiftness = torch.rand(3, count, generator=generator, device=order.device)
        # A sunflower's spiral spreads any number evenly.
        distance = 0.3 * side * ((order + 0.5) / count).sqrt()
        angle = 2.4 * order + 0.4 * turn / count**0.5
        radius = side * (0.11 + 0.04 * size) / count**0.5
        sense = torch.where(order % 5 == 3, -0.5, 1)
        strength = speed * (1 + swiftness / 2) * radius / PEAK * sense
        x, y = (width - 1) / 2 + distance * angle.cos(), (height - 1) / 2 + distance * angle.sin()
        self._blobs = torch.stack([x, y, strength, radius.log()], dim=1)

    def velocity(self) -> Tensor:
        return vortex_velocity(self._points.flatten(1), self._blobs).view_as(self._points)

    def advance(self, duration: float) -> None:
        """Take a step of the mid-point rule, which the filter does not use, and one of the walk."""
        self._blobs = blobs = VortexDynamics(torch.zeros_like).midpoint_step(self._blobs, duration)
        steps = torch.randn(len(blobs), 2, generator=self._generator, device=blobs.device)
        self._blobs[:, :2] += self._walk * math.sqrt(duration) * steps

    def rows(self, time: int) -> list[list[float]]:
        """Return the vortices now, as the rows of a table with no uncertainty."""
        return [
            [time, name, *blob[:LOG_RADIUS], math.exp(blob[LOG_RADIUS]), 0, 0, 0, 0]
            for name, blob in enumerate(self._blobs.tolist())
        ]
