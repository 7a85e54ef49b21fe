"""Sequences to train on: random flows of the simulator, or the user's own, seen by its camera."""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.diagnostics.scores import vorticity_by_differences
from torchassim.experiments import flows
from torchassim.experiments.simulation import Filmed, Simulation
from torchassim.fields.resize import fill
from torchassim.frames import Frames

_FRAMES = 8
_SHARE_OF_DYE, _SHARE_OF_VORTICES = 0.3, 0.1
_SPEEDS = (0.8, 3.0)
_LEAST_EDDY, _LEAST_SIDE = 12.0, 48
"""In pixels. The first is the RMS speed over the RMS vorticity."""
_RESOLVED_IN_TIME = 0.5
"""The most that a field may differ from the next, as a share of its eddies' speed."""


def between(low: float, high: float, generator: torch.Generator) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(low * (high / low) ** torch.rand((), generator=generator))


def chance(share: float, generator: torch.Generator) -> bool:
    return float(torch.rand((), generator=generator)) < share


def simulated(side: int, generator: torch.Generator) -> tuple[Filmed, str]:
    """Return a film of turbulence, young or old, or now and then of vortices, and its tracer."""
    tracer, speed = _tracer(generator), between(*_SPEEDS, generator)
    camera = Simulation("turbulence", tracer, side, side, _FRAMES, speed, noise=0, random_walk=0)
    if chance(_SHARE_OF_VORTICES, generator):
        count = round(between(3, 12, generator))
        camera = replace(camera, flow="vortices", speed=2 * speed, vortices=count)
        return camera.run(generator), tracer
    length = between(8, 36, generator)
    eddies = flows.Eddies(
        length,
        slope=between(5, 9, generator),
        viscosity=between(0.02, 0.15, generator),
        age=min(length * between(2, 9, generator), 160),
        drift=(0.4 * torch.randn(2, generator=generator)).tolist(),
    )
    film = camera.film(lambda on: flows.Turbulence(on.pixels, speed, generator, eddies), generator)
    return film, tracer


def recorded(frames: Frames, side: int, generator: torch.Generator) -> tuple[Filmed, str]:
    """Film a random part of some velocity fields, at a size and a speed that a camera can see."""
    start = int(torch.randint(max(len(frames) - _FRAMES, 0) + 1, (), generator=generator))
    fields = frames.part(start, start + _FRAMES).load_vectors()
    eddies = _rms(fields[0] - fields[0].nanmean((1, 2), keepdim=True))
    if not _rms(fields.diff(dim=0)) < _RESOLVED_IN_TIME * eddies:
        fields = fields[int(torch.randint(len(fields), (), generator=generator)), None]
    vorticity = _rms(vorticity_by_differences(fields[0])[None])
    zoom = max(1, _LEAST_EDDY * vorticity / max(eddies, 1e-30), _LEAST_SIDE / min(frames.shape))
    for axis in (-2, -1):
        length = min(math.ceil(side / zoom), fields.shape[axis])
        first = int(torch.randint(fields.shape[axis] - length + 1, (), generator=generator))
        fields = fields.narrow(axis, first, length)
    speed = min(max(zoom * _rms(fields), _SPEEDS[0]), _SPEEDS[1])
    fields = fields * (speed / max(_rms(fields), 1e-30))
    height, width = shape = [round(zoom * length) for length in fields.shape[-2:]]
    holes = F.interpolate(fields[:, :1].isnan().float(), shape) > 0
    fields = F.interpolate(fill(fields), shape, mode="bicubic")
    camera = Simulation("turbulence", _tracer(generator), height, width, _FRAMES, speed, noise=0)
    film = camera.film(lambda on: flows.Recorded(fields, on, -camera.stirring), generator)
    return replace(film, velocity=film.velocity.masked_fill(holes[0], torch.nan)), camera.tracer


def _tracer(generator: torch.Generator) -> str:
    return "dye" if chance(_SHARE_OF_DYE, generator) else "particles"


def _rms(vectors: Tensor) -> float:
    return math.sqrt(vectors.square().sum(-3).nanmean().nan_to_num())
