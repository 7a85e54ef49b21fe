"""Flows with a known velocity, to film with a simulated camera."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.dynamics.vortices import VortexDynamics
from torchassim.fields.biot_savart import state_variance, velocity_of
from torchassim.fields.blobs import LOG_RADIUS, PEAK, vortex_velocity
from torchassim.fields.box import Box
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import gaussian_field, matern
from torchassim.fields.resize import fill


class TrueFlow(Protocol):
    def velocity(self) -> Tensor:
        """Return the velocity (2, y, x) now, at every pixel of the box."""

    def advance(self, duration: float) -> None: ...


class Eddies(NamedTuple):
    """How turbulence starts and ages, at unit speed."""

    length: float = 22.0
    slope: float = 7.0
    viscosity: float = 0.04
    age: float = 60.0
    drift: Sequence[float] = (0.5, -0.3)


class Turbulence:
    """Freely decaying 2D turbulence, carried by a drift, after its vortices have formed."""

    def __init__(
        self,
        pixels: SpectralGrid,
        speed: float,
        generator: torch.Generator,
        eddies: Eddies | None = None,
    ) -> None:
        self._pixels, self._grid = pixels, pixels.with_spacing(2)
        grid, (length, slope, viscosity, age, drift) = self._grid, eddies or Eddies()
        spectrum = grid.k2 * matern(grid.k2, length, slope, grid.area) * grid.resolved
        spectrum = spectrum / (spectrum * grid.multiplicity).sum()
        variance = state_variance(torch.stack([spectrum, 0 * spectrum]), grid)
        unit = NavierStokes(grid, viscosity)
        self._state = speed * unit.advance(gaussian_field(variance, grid, generator), age)
        self._state[:, 0, 0] = speed * spectrum.new_tensor(drift)
        self._model = replace(unit, viscosity=speed * unit.viscosity)

    def velocity(self) -> Tensor:
        return velocity_of(self._state, self._grid, self._pixels)

    def advance(self, duration: float) -> None:
        self._state = self._model.advance(self._state, duration)


class BoxedEddies:
    """Euler's equations between walls at the frame's edge. Beyond them lie its mirror images."""

    def __init__(self, canvas: Canvas, speed: float, generator: torch.Generator) -> None:
        box = Box.walled(canvas.pixels.k2.new_empty(canvas.frame))
        self._pixels, self._canvas = box.pixels, canvas
        self._grid = grid = box.pixels.with_spacing(2)
        length = min(canvas.frame) / 8
        white = torch.randn(box.domain(grid).shape, generator=generator, device=grid.device)
        vorticity_hat = grid.to_spectral(box.extend(white, -1)) * grid.resolved
        vorticity_hat = vorticity_hat * grid.k2 * torch.exp(-grid.k2 * length**2 / 2)
        state = torch.stack([vorticity_hat, 0 * vorticity_hat])
        self._state = speed * state / velocity_of(state, grid).square().sum(0).mean().sqrt()

    def velocity(self) -> Tensor:
        x, y = self._canvas.centres(self._canvas.pixels).round().long()
        rows, columns = self._pixels.shape
        return velocity_of(self._state, self._grid, self._pixels)[:, y % rows, x % columns]

    def advance(self, duration: float) -> None:
        self._state = NavierStokes(self._grid).advance(self._state, duration)


class Recorded:
    """Fields (time, 2, y, x), one for each frame. The first and the last hold beyond them."""

    def __init__(self, fields: Tensor, canvas: Canvas, time: float) -> None:
        self._fields, self._time = canvas.extend(fill(fields)), time

    def velocity(self) -> Tensor:
        time = min(max(self._time, 0), len(self._fields) - 1)
        return self._fields[math.floor(time)].lerp(self._fields[math.ceil(time)], time % 1)

    def advance(self, duration: float) -> None:
        self._time += duration


def centred_positions(pixels: SpectralGrid) -> Tensor:
    """Return x + iy of every pixel, from the centre of the box."""
    y, x = (
        torch.arange(side, device=pixels.device, dtype=pixels.dtype) - (side - 1) / 2
        for side in pixels.shape
    )
    return x + 1j * y[:, None]


def shear_layer(z: Tensor, width: float) -> Tensor:
    """Two opposite streams, joined by a tanh profile."""
    return torch.tanh(z.imag / (width / 24)) + 0j


def cylinder_radius(width: float) -> float:
    return width / 10


def cylinder(z: Tensor, width: float) -> Tensor:
    """Potential flow round a cylinder, twice as fast at its sides as far away."""
    radius = cylinder_radius(width)
    return 1 - (radius * z / z.abs().clamp_min(0.8 * radius) ** 2) ** 2


def source(z: Tensor, width: float) -> Tensor:
    """Outflow from a Gaussian patch of divergence."""
    r = z.abs() / (width / 8)
    peak = 0.6382
    return z.sgn() * -torch.expm1(-r.square()) / r.clamp_min(1e-6) / peak


STEADY_FLOWS: dict[str, Callable[[Tensor, float], Tensor]] = {
    "shear_layer": shear_layer,
    "cylinder": cylinder,
    "source": source,
}
"""Each gives u + iv, of order 1, at positions x + iy, for a view of the given width."""


class Steady:
    """One of `STEADY_FLOWS`."""

    def __init__(self, name: str, canvas: Canvas, speed: float) -> None:
        self._flow = speed * STEADY_FLOWS[name](centred_positions(canvas.pixels), min(canvas.frame))

    def velocity(self) -> Tensor:
        return torch.stack([self._flow.real, self._flow.imag])

    def advance(self, duration: float) -> None:
        pass


class Vortices:
    """Gaussian vortices that carry each other and walk at random.

    They start in the middle of the view. Most turn the same way, which keeps them together.
    """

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
