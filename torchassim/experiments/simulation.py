"""A simulated sequence with its true velocity."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchassim.errors import Checked, between, choice, integer, number, require
from torchassim.experiments import flows
from torchassim.experiments.laboratory import LABORATORY_FLOWS, wall_distance
from torchassim.experiments.tracers import Dye, Particles, Tracer
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.tables import Table, table_of

_LONGEST_MOVE = 0.75
"""Pixels that a tracer moves, at the typical speed, while the velocity is held."""
_GLARE_WIDTH = 1.5
"""Pixels."""
_STIRRING = 40
"""Pixels that dye is stirred through before the first frame, to draw it into filaments."""


@dataclass(frozen=True)
class Filmed:
    images: Tensor
    """(time, y, x), in whole grey levels from 0 to 255."""
    velocity: Tensor
    """(time, 2, y, x), NaN where there is no fluid."""
    fluid: Tensor
    vortices: Table | None = None
    """Those in view, if the flow is made of vortices."""


@dataclass(frozen=True)
class Simulation(Checked):
    """A camera that looks at the middle of a larger flow, so that fluid enters and leaves."""

    _GROUP: ClassVar[str] = "simulation"

    flow: str = "turbulence"
    """`turbulence`, `vortices` or `box`; the steady `shear_layer`, `cylinder` or `source`; or a
    plane through a three-dimensional flow: `wall_layer`, `jet` or `sheet`."""
    tracer: str = choice("particles", choices=("particles", "dye"))
    """`particles` or `dye`."""
    height: int = integer(128, least=24)
    width: int = integer(128, least=24)
    frames: int = integer(8, least=2)
    speed: float = number(1.5, least=0)
    """Pixels per frame: the RMS of the eddies, the speed of the stream, or the peak speed."""
    noise: float = number(3.0, least=0)
    """Standard deviation of the camera's noise, in grey levels."""
    vortices: int = integer(5, least=1)
    """How many there are, in the flow `vortices`."""
    random_walk: float = number(0.2, least=0)
    """How far each strays in one frame, along x and along y, in pixels."""
    particle_size: float | None = between(None, low=0.1, high=20)
    """The e⁻² diameter in pixels of a particle's image, which each pixel then integrates.

    None gives spots of 3.4 pixels that are sampled at the pixels' centres.
    """
    particle_density: float = number(0.06, least=0)
    """Particles per pixel, within the light sheet."""
    crossing: float = number(0.0, least=0)
    """How far particles move through the light sheet in a frame: RMS, in its e⁻² thickness."""
    glare: float = number(0.0, least=0)
    """The brightness, in grey levels, of a still and speckled line of light on any wall."""

    def __post_init__(self) -> None:
        super().__post_init__()
        names = ["turbulence", "vortices", "box", *flows.STEADY_FLOWS, *LABORATORY_FLOWS]
        require(self.flow in names, "simulation.flow", self.flow, f"one of {', '.join(names)}")
        density = self.particle_density
        require(density <= 1, "simulation.particle_density", density, "at most 1")

    @property
    def stirring(self) -> float:
        """The time that passes before the first frame."""
        return _STIRRING / max(self.speed, 0.5) * (self.tracer == "dye" and self.flow != "box")

    def run(self, generator: torch.Generator) -> Filmed:
        return self.film(lambda canvas: self._true_flow(canvas, generator), generator)

    def film(self, make: Callable[[Canvas], flows.TrueFlow], generator: torch.Generator) -> Filmed:
        """Film the flow that `make` gives for the camera's canvas."""
        view = torch.empty(self.height, self.width, device=generator.device)
        canvas = Canvas.around(view, max(32, max(view.shape) // 4, math.ceil(4 * self.speed)))
        flow, pixels = make(canvas), canvas.pixels
        tracer = self._tracer(pixels, generator)
        if self.stirring:
            self._advance(flow, tracer, self.stirring)
        pictures, velocities, rows = [], [], []
        for time in range(self.frames):
            rows += flow.rows(time) if isinstance(flow, flows.Vortices) else []
            pictures.append(canvas.crop(tracer.image()))
            velocities.append(canvas.crop(flow.velocity()))
            self._advance(flow, tracer, 1.0)

        distance = canvas.crop(self._wall_distance(canvas))
        fluid = distance >= 0
        light = 10 + 235 * torch.stack(pictures) * fluid
        if self.glare:
            white = torch.randn(pixels.shape, generator=generator, device=light.device)
            speckle = canvas.crop(pixels.blur(white, 1.0).exp())
            light = light + self.glare * speckle * torch.exp(-(distance / _GLARE_WIDTH).square())
        noise = self.noise * torch.randn(light.shape, generator=generator, device=light.device)
        velocity = torch.where(fluid, torch.stack(velocities), torch.nan)
        inside = [r for r in rows if 0 <= r[2] <= self.width - 1 and 0 <= r[3] <= self.height - 1]
        vortices = table_of("vortices", inside) if rows else None
        return Filmed((light + noise).round().clamp(0, 255), velocity, fluid, vortices)

    def _tracer(self, pixels: SpectralGrid, generator: torch.Generator) -> Tracer:
        if self.tracer == "dye":  # In the box, a twin obeys the pseudo-image's model.
            return Dye(pixels, generator, diffusivity=0.0 if self.flow == "box" else 0.05)
        seeding = self.particle_size, self.particle_density, self.crossing
        return Particles(pixels, generator, *seeding)

    def _wall_distance(self, canvas: Canvas) -> Tensor:
        """Return each pixel's distance from the flow's wall, which is negative in the solid."""
        if self.flow == "wall_layer":
            return wall_distance(canvas)
        radius = flows.cylinder_radius(min(canvas.frame)) if self.flow == "cylinder" else -math.inf
        return flows.centred_positions(canvas.pixels).abs() - radius

    def _true_flow(self, canvas: Canvas, generator: torch.Generator) -> flows.TrueFlow:
        if self.flow == "turbulence":
            return flows.Turbulence(canvas.pixels, self.speed, generator)
        if self.flow == "vortices":
            return flows.Vortices(canvas, self.vortices, self.speed, self.random_walk, generator)
        if self.flow == "box":
            return flows.BoxedEddies(canvas, self.speed, generator)
        if self.flow in LABORATORY_FLOWS:
            return LABORATORY_FLOWS[self.flow](canvas, self.speed, generator)
        return flows.Steady(self.flow, canvas, self.speed)

    def _advance(self, flow: flows.TrueFlow, tracer: Tracer, duration: float) -> None:
        steps = max(1, math.ceil(duration * self.speed / _LONGEST_MOVE))
        for _ in range(steps):
            flow.advance(duration / steps / 2)
            tracer.advance(flow.velocity(), duration / steps)
            flow.advance(duration / steps / 2)
