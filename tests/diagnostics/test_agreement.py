"""The verdict's second opinion, on flows that are right and on flows that are spoilt on purpose."""

import math

import numpy as np
import pytest
import torch
from scenes import spots

import torchassim
from torchassim.flow import Flow
from torchassim.pipeline.image_check import ImageCheck

SHAPE = (192, 288)
IMAGES = spots(lambda z, time: z + time * (2 + z.imag / 100), frames=5, shape=SHAPE, noise=5)


def findings(spoil, std=0.02, images=IMAGES):
    velocity = torch.zeros(5, 2, *SHAPE)
    velocity[:, 0] = 2 + (torch.arange(192.0)[:, None] - 95.5) / 100
    spoil(velocity[:, 0])
    zeros = torch.zeros_like(velocity[:, 0])
    flow = Flow(
        time=torch.arange(5),
        velocity=velocity,
        vorticity=zeros,
        divergence=zeros,
        flag=zeros.to(torch.int8),
        velocity_std=std and torch.full_like(velocity, std),
    )
    check = ImageCheck(torchassim.read(images))
    check.add(flow)
    return list(check.agreement())


@pytest.mark.parametrize("noise", [0, 40])
def test_the_true_flow_passes_however_small_its_bars(noise):
    images = IMAGES + np.random.default_rng(0).normal(0, noise, IMAGES.shape)
    assert findings(lambda u: u, std=1e-3, images=images) == []


def test_locking_is_named_with_its_size():
    (level, sentence), *_ = findings(lambda u: u.sub_(0.1 * torch.sin(2 * math.pi * u)), std=0.2)
    assert level == "doubtful"
    assert "locked towards whole pixels" in sentence
    assert float(sentence.split("about ")[1].split()[0]) == pytest.approx(0.09, abs=0.025)


@pytest.mark.parametrize("std", [0.02, None])
def test_an_error_beyond_the_bars_is_located(std):
    ((level, sentence),) = findings(lambda u: u[:, 144:, :96].add_(0.3), std)
    assert level == "doubtful"
    assert sentence.endswith("at the bottom left of the frame.")


def test_the_same_error_passes_within_wide_bars():
    assert findings(lambda u: u[:, 144:, :96].add_(0.3), std=0.4) == []


def test_a_flow_that_has_lost_the_particles_is_doubtful_in_a_corner_and_bad_all_over():
    level, sentence = findings(lambda u: u[:, :48, 192:].add_(7), std=5)[0]
    assert (level, sentence.partition(": ")[2]) == ("doubtful", "at the top right of the frame.")
    assert findings(lambda u: u.add_(7), std=5)[0][0] == "bad"
