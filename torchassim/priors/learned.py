"""The learned prior, and the file that holds its weights."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchassim.errors import InputError, require
from torchassim.priors.base import Gaussian
from torchassim.priors.network import Network, inputs_of, turned, turned_velocity
from torchassim.weights import load_into, load_weights, save_weights

FORMAT_VERSION = 1
"""Of prior.pt. Any change to `Network` or to its inputs needs a new number, beside the old code."""
KIND = "torchassim prior"
SHIPPED = Path(__file__).with_name("turbulence.pt")
_MIRROR, _FEW = 7, 16
"""For so few states, the answer is averaged with that for a mirror image."""
_CELLS_AT_ONCE = 2**18


class LearnedPrior(nn.Module):
    """A network that corrects the Gaussian prior that was fitted to the data.

    Args:
        weights: A prior.pt from `torchassim-train`. By default, those trained on 2D turbulence.
    """

    def __init__(self, weights: str | os.PathLike[str] | None = None) -> None:
        super().__init__()
        require(isinstance(weights, str | os.PathLike | None), "prior.weights", weights, "a path")
        path = SHIPPED if weights is None else Path(weights).expanduser()
        path = path / "prior.pt" if path.is_dir() else path
        self.is_shipped = weights is None
        with torch.random.fork_rng([]):
            self.network = Network().requires_grad_(False)
        stored = stored_by_training(path, "prior.weights", KIND)
        load_into(self.network, stored.get("network"), path, "prior.weights")

    def denoise(self, noisy: Tensor, noise: float, fitted: Gaussian) -> Tensor:
        features, unit = inputs_of(noisy, noise, fitted)
        views = (0, _MIRROR) if len(noisy) <= _FEW else (0,)
        parts = features.float().split(max(1, _CELLS_AT_ONCE // features[0, 0].numel()))
        missed = [
            torch.cat([turned_velocity(self.network(turned(p, v)), v, back=True) for p in parts])
            for v in views
        ]
        return fitted.denoise(noisy, noise) + unit * torch.stack(missed).mean(0)


def save_prior(network: Network, path: Path, training: Mapping[str, Any]) -> None:
    weights = {name: value.cpu().contiguous() for name, value in network.state_dict().items()}
    content = {"kind": KIND, "format_version": FORMAT_VERSION, "training": dict(training)}
    save_weights(content | {"network": weights}, path)


def stored_by_training(path: Path, key: str, kind: str) -> Mapping[str, Any]:
    stored = load_weights(path, key)
    version = stored.get("format_version")
    if stored.get("kind") != kind or not isinstance(version, int):
        raise InputError(f"{key}: {path} is not a {kind}. torchassim-train writes those.")
    if version > FORMAT_VERSION:
        raise InputError(f"{key}: {path} has the later format {version}. Upgrade torchassim.")
    return stored
