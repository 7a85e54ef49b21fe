"""A twin experiment: film a surface quasi-geostrophic flow, and fit it with and without its model.

python examples/sqg_twin.py
"""

import torch
import torch.nn.functional as F
from sqg import SQG

import torchassim

CELL = 2
"""The width of the simulation's cells, in pixels."""
MARGIN = 32
"""How far the periodic box reaches past the camera's window on each side, in pixels."""
DIFFUSIVITY = 1.0
"""In pixels² per frame. It keeps the fronts wider than a cell."""


def simulate(side, frames, generator, speed=3.0, wavelength=64.0, spin_up=10):
    """Return the velocity (2 frames - 1, 2, side, side) at every half frame, and every pixel."""
    cells = side // CELL
    ky = 2 * torch.pi * torch.fft.fftfreq(cells, CELL)[:, None]
    kx = 2 * torch.pi * torch.fft.rfftfreq(cells, CELL)
    envelope = torch.exp(-(kx**2 + ky**2) * (wavelength / (2 * torch.pi)) ** 2 / 2)
    stream_hat = envelope * torch.fft.rfft2(torch.randn(cells, cells, generator=generator))
    start = torch.fft.irfft2(1j * torch.stack([ky * stream_hat, -kx * stream_hat]))
    start *= speed / start.square().sum(0).mean().sqrt()
    # With half a frame as the unit of time, the velocity and the diffusivity are half as large.
    steps, model = 2 * (spin_up + frames) - 1, SQG(DIFFUSIVITY / 2)
    coarse = 2 * torchassim.rollout(start / 2, steps, spacing=CELL, dynamics=model)[2 * spin_up :]
    modes = torch.fft.fftshift(torch.fft.fft2(coarse, norm="forward"), (-2, -1))
    padded = torch.fft.ifftshift(F.pad(modes, [(side - cells) // 2] * 4), (-2, -1))
    return torch.fft.ifft2(padded, norm="forward").real


def film(velocity, generator, density=0.05, noise=0.1):
    """Return noisy frames of particles that move with the velocities of `simulate`."""
    side = velocity.shape[-1]
    wrapped = F.pad(velocity, [2] * 4, mode="circular")

    def at(time, places):
        where = (2 * (places % side + 2) + 1) / (side + 4) - 1
        values = F.grid_sample(wrapped[time, None], where[None, None], "bicubic", "border", False)
        return values[0, :, 0].T

    def image(places):
        offsets = (torch.arange(side) - places[..., None] + side / 2) % side - side / 2
        along_x, along_y = torch.exp(-(offsets.square() / 2).clamp_max(20)).unbind(1)
        return along_y.T @ along_x

    places = side * torch.rand(round(density * side**2), 2, generator=generator)
    images = [image(places)]
    for time in range(0, len(velocity) - 1, 2):  # One Runge-Kutta step for each frame.
        k1 = at(time, places)
        k2 = at(time + 1, places + k1 / 2)
        k3 = at(time + 1, places + k2 / 2)
        places = places + (k1 + 2 * k2 + 2 * k3 + at(time + 2, places + k3)) / 6
        images.append(image(places))
    return torch.stack(images) + noise * torch.randn(len(images), side, side, generator=generator)


def twin(window=96, frames=16, seed=0):
    """Return the frames that the camera sees, and the true velocity at each of them."""
    generator = torch.Generator().manual_seed(seed)
    velocity = simulate(window + 2 * MARGIN, frames, generator)
    seen = ..., slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN)
    return film(velocity, generator)[seen], velocity[::2][seen]


def error_of(method, images, truth):
    """Return the RMS error in pixels per frame, without the end frames and an 8-pixel border."""
    error = torchassim.assimilate(images, method).velocity - truth
    return float(error[1:-1, :, 8:-8, 8:-8].square().sum(1).mean().sqrt())


def main():
    images, truth = twin()
    print(f"default: {error_of(torchassim.FourDVar(), images, truth):.4f} pixels per frame")
    method = torchassim.FourDVar(dynamics=SQG(DIFFUSIVITY))
    print(f"SQG:     {error_of(method, images, truth):.4f} pixels per frame")


if __name__ == "__main__":
    main()
