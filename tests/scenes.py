"""Grids, states and frames for tests. The frames come from closed forms, not from the package."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtr

from torchassim.fields.biot_savart import state_variance
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.random import gaussian_field, matern


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def double_grid(shape=(24, 30), size=(60.0, 72.0)):
    return SpectralGrid(shape, size, dtype=torch.float64)


def centres(grid):
    """Return x and y of the cell centres, from the corner of the box."""
    y, x = (
        (torch.arange(n, dtype=grid.dtype) + 0.5) * step
        for n, step in zip(grid.shape, grid.spacing, strict=True)
    )
    return torch.meshgrid(x, y, indexing="xy")


def random_state(grid, batch=(), seed=0, speed=1.0, divergent=0.0):
    spectrum = speed**2 * matern(grid.k2, 8.0, 4.0, grid.area) * grid.resolved
    variance = state_variance(torch.stack([spectrum, divergent**2 * spectrum]), grid)
    return gaussian_field(variance, grid, seeded(seed), batch)


def spots(move, frames=3, shape=(48, 64), seed=0, noise=0.0):
    """Film Gaussian spots. `move(z, t)` takes positions x + iy from the centre to time t."""
    random = np.random.default_rng(seed)
    reach = max(shape) / 2 + 40
    count = int(0.06 * (2 * reach) ** 2)
    start = random.uniform(-reach, reach, (count, 2)) @ [1, 1j]
    peaks = random.uniform(60, 160, count)
    y, x = (np.arange(side) - (side - 1) / 2 for side in shape)
    images = []
    for time in range(frames):
        z = move(start, time)
        down, across = (
            np.exp(-((a - b[:, None]) ** 2) / 1.8) for a, b in ((y, z.imag), (x, z.real))
        )
        images.append((down * peaks[:, None]).T @ across)
    return (np.array(images) + random.normal(10, noise, (frames, *shape))).astype(np.float32)


def tiny_particles(move, frames, side=96, seed=0):
    """The same for particles of one pixel, whose light each pixel sums over its area."""
    random = np.random.default_rng(seed)
    start = random.uniform(-side, side, (side**2 // 4, 2)) @ [1, 1j]
    peaks, edges = random.uniform(80, 240, len(start)), np.arange(side + 1) - side / 2
    images = []
    for time in range(frames):
        z = move(start, time)
        down, across = (np.diff(ndtr((edges - a[:, None]) / 0.25)) for a in (z.imag, z.real))
        images.append((down * peaks[:, None]).T @ across)
    return (np.array(images) + random.normal(10, 2, (frames, side, side))).astype(np.float32)


def drifting(u, v, **options):
    return spots(lambda z, time: z + complex(u, v) * time, **options)


def rms(error, border=6):
    """Return the RMS length of vectors (..., 2, y, x)."""
    inner = error[..., border:-border, border:-border]
    return math.sqrt(inner.square().sum(-3).nanmean())


def uniform(u, v):
    return torch.tensor([u, v], dtype=torch.float32)[:, None, None]


def lamb_oseen(z, centres, circulations, radii):
    """Return u + iv at positions x + iy, for Gaussian vortices."""
    offset = np.asarray(z)[..., None] - centres
    r2 = np.abs(offset) ** 2 + 1e-12
    return (1j * offset * circulations / (2 * np.pi * r2) * -np.expm1(-r2 / radii**2)).sum(-1)


@dataclass(frozen=True)
class VortexFilm:
    images: np.ndarray
    velocity: torch.Tensor
    centres: np.ndarray
    """(time, vortex), as column + i row."""
    circulations: np.ndarray
    radii: np.ndarray

    def matched(self, table):
        """Return the table's columns (time, vortex) at the row nearest to each true vortex."""
        places, times = (table["x"] + 1j * table["y"]).numpy(), table["time"].numpy()
        distance = abs(places - self.centres[..., None])
        rows = (distance + 1e9 * (times != np.arange(len(self.centres))[:, None, None])).argmin(-1)
        columns = {name: values.numpy()[rows] for name, values in table.items()}
        return columns | {"miss": places[rows] - self.centres}


def vortex_film(centres, circulations, radii, frames, shape, walk=0.0, drift=0j, **camera):
    """Film spots among vortices that carry each other, and stray by `walk` pixels a frame."""
    circulations, radii = np.asarray(circulations, float), np.asarray(radii, float)
    random, steps = np.random.default_rng(1 + camera.get("seed", 0)), 8
    middle = complex(shape[1] - 1, shape[0] - 1) / 2
    track, state = [np.asarray(centres, complex) - middle], {}

    def flow(z, vortices):
        return lamb_oseen(z, vortices, circulations, radii) + drift

    def move(start, time):
        z, now = state.get("spots", start), track[-1]
        for _ in range(steps * (time > 0)):
            kick = walk / steps**0.5 * (random.normal(size=(len(now), 2)) @ [1, 1j])
            halfway = now + flow(now, now) / steps / 2 + kick / 2
            z = z + flow(z + flow(z, now) / steps / 2, halfway) / steps
            now = now + flow(halfway, halfway) / steps + kick
        track.extend([now] * (time > 0))
        state["spots"] = z
        return z

    images = spots(move, frames, shape, **camera)
    pixels = np.arange(shape[1]) + 1j * np.arange(shape[0])[:, None] - middle
    velocity = np.array([flow(pixels, now) for now in track])
    velocity = torch.tensor(np.stack([velocity.real, velocity.imag], axis=1)).float()
    return VortexFilm(images, velocity, np.array(track) + middle, circulations, radii)


def three_vortices(frames, **options):
    places = [28 + 30j, 66 + 34j, 48 + 68j]
    return vortex_film(places, [220, 260, -170], [9, 11, 8], frames, (96, 96), **options)


def spreading_density(flux, radius, frames, side=96, fades=True):
    """Film a smooth pattern over a source in the middle. Return the images and the velocity."""
    random = np.random.default_rng(0)
    waves, phases = random.normal(0, 0.2, (60, 2)) @ [1, 1j], random.uniform(0, 7, 60)
    axis = np.arange(side) - (side - 1) / 2
    origin = pixels = axis + 1j * axis[:, None]

    def flow(z):
        return -1j * lamb_oseen(z, 0, flux, np.array([radius]))

    images, growth = [], 0
    for _ in range(frames):
        pattern = np.cos((origin[..., None] * waves.conj()).real + phases).sum(-1)
        images.append((100 + 5 * pattern) * np.exp(-growth * fades))
        for _ in range(8):  # Back along the paths, with the divergence that they pass through.
            halfway = origin - flow(origin) / 16
            growth += flux / np.pi / radius**2 * np.exp(-((abs(halfway) / radius) ** 2)) / 8
            origin = origin - flow(halfway) / 8
    velocity = torch.tensor(np.stack([flow(pixels).real, flow(pixels).imag])).float()
    return np.array(images) + random.normal(0, 1, (frames, side, side)), velocity


RATE = 0.7
"""Of the inertial oscillation, in radians per frame."""


class Coriolis(torch.nn.Module):
    """An inertial oscillation: the velocity turns at a steady rate."""

    def __init__(self, rate=RATE):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(rate))

    def tendency(self, velocity, spacing):
        return self.rate * torch.stack([-velocity[:, 1], velocity[:, 0]], dim=1)


def oscillation(frames, **camera):
    """Return images of a uniform flow that turns, and its velocity."""
    images = spots(lambda z, t: z + np.exp(1j * RATE * t) / (1j * RATE), frames, noise=2, **camera)
    phase = RATE * torch.arange(frames)
    return images, torch.stack([phase.cos(), phase.sin()], dim=1)[..., None, None]
