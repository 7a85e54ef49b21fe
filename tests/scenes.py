"""Grids, states and frames for tests. The frames come from closed forms, not from the package."""

import math

import numpy as np
import torch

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


def drifting(u, v, **options):
    return spots(lambda z, time: z + complex(u, v) * time, **options)


def rms(error, border=6):
    """Return the RMS length of vectors (..., 2, y, x)."""
    inner = error[..., border:-border, border:-border]
    return math.sqrt(inner.square().sum(-3).nanmean())


def uniform(u, v):
    return torch.tensor([u, v], dtype=torch.float32)[:, None, None]
