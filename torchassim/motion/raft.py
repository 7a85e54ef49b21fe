"""Teed and Deng's RAFT, as torchvision has it."""

import math
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchassim.errors import InputError
from torchassim.fields.resize import fill
from torchassim.fields.warp import sample
from torchassim.observations.alignment import both_frames
from torchassim.weights import load_into, load_weights

_LEAST_SIDE, _STRIDE = 128, 8  # In pixels, as the network demands.
_MOST_PIXELS = 2**20
"""Its table of correlations grows as the square of the pixels, and then takes 1.4 GB."""
_RANGE = 3.0  # So many standard deviations of brightness are mapped to 1. A heuristic.


def load_raft(weights: str | None, key: str) -> nn.Module:
    """Return the large or the small network, as the file has it, or else torchvision's own."""
    from torchvision.models import optical_flow

    if weights is None:
        try:
            return optical_flow.raft_large(weights="DEFAULT", progress=False).eval()
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"torchvision's weights for RAFT could not be fetched ({error}). "
                f"Get its raft_large or raft_small file elsewhere, and add {key}=FILE."
            ) from error
    path = Path(weights).expanduser()
    stored = load_weights(path, key)
    large = any(str(name).startswith("mask_predictor") for name in stored)
    network = optical_flow.raft_large() if large else optical_flow.raft_small()
    load_into(network, stored, path, key)
    return network.eval()


def raft(images: Tensor, network: nn.Module) -> Tensor:
    """Return the displacements (n, 2, y, x) at the middle of each pair of standardised images."""
    rows, columns = images.shape[-2:]
    if rows * columns > _MOST_PIXELS:
        raise InputError(
            f"Frames of {columns}x{rows} are too large for RAFT, which takes {_MOST_PIXELS} "
            "pixels. Choose a part with roi, or another method.estimator."
        )
    down, across = (max(_LEAST_SIDE, _STRIDE * math.ceil(n / _STRIDE)) - n for n in (rows, columns))
    found, network = [], network.to(images.device)
    for pair in zip(*both_frames(images), strict=True):
        grey = (fill(torch.stack(pair)) / _RANGE).clamp(-1, 1).float()
        colour = F.pad(grey[:, None], (0, across, 0, down), "replicate").expand(-1, 3, -1, -1)
        with torch.no_grad():
            forward = network(colour[:1], colour[1:])[-1][..., :rows, :columns]
        found.append(sample(forward, -forward / 2))  # It gives each path at its start.
    return torch.cat(found)
