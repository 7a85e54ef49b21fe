import math

import pytest
import torch
from scenes import drifting, seeded, uniform

from torchassim.fields.canvas import Canvas
from torchassim.observations.alignment import FramePairs
from torchassim.observations.brightness import linearise
from torchassim.observations.calibration import calibrate, noise_correlation


def align(images, u, v):
    images = torch.as_tensor(images)
    canvas, count = Canvas.around(images, 8), len(images) - 1
    pairs = FramePairs(images - images.mean(), canvas)
    velocity = uniform(u, v).expand(count, 2, *canvas.pixels.shape)
    return pairs.align(velocity, slice(0, count)), canvas.pixels


def shift_from_normal_equations(images):
    aligned, pixels = align(images, 1.0, 0.0)
    grid = pixels.with_spacing(4)
    reference = torch.zeros(1, 2, *grid.shape)
    data = linearise(aligned, calibrate([aligned], pixels), pixels, reference, grid)
    xx, xy, yy = data.curvature.sum((0, 2, 3))
    return -torch.linalg.solve(torch.tensor([[xx, xy], [xy, yy]]), data.gradient.sum((0, 2, 3)))


def test_one_gauss_newton_step_finds_a_small_shift():
    step = shift_from_normal_equations(drifting(1.1, -0.15, frames=2, noise=1))
    assert step.tolist() == pytest.approx([0.1, -0.15], abs=0.015)


def test_bright_outliers_hardly_move_the_step():
    images = torch.from_numpy(drifting(1.1, -0.15, frames=2, noise=1))
    images[1] += 400 * (torch.rand(images.shape[1:], generator=seeded()) < 0.003)
    assert shift_from_normal_equations(images).tolist() == pytest.approx([0.1, -0.15], abs=0.04)


def test_camera_noise_is_measured_and_is_shared_by_successive_pairs():
    aligned, pixels = align(drifting(2, 0, frames=5, shape=(96, 96), noise=6), 2, 0)
    camera = calibrate([aligned], pixels)
    assert camera.noise == pytest.approx(6 * math.sqrt(2), rel=0.15)
    assert noise_correlation([aligned], camera, pixels) == pytest.approx(-0.5, abs=0.05)


def test_the_diffusivity_of_a_decaying_pattern_is_measured():
    x, time = torch.arange(80.0), torch.arange(3.0)[:, None, None]
    waves = [(0.2, 0.1), (-0.3, 0.5), (0.7, 0.2)]
    images = sum(
        (a * x + b * x[:, None]).sin() * torch.exp(-0.07 * (a * a + b * b) * time) for a, b in waves
    )
    aligned, pixels = align(images, 0, 0)
    assert calibrate([aligned], pixels).diffusion == pytest.approx(0.07, rel=0.1)
