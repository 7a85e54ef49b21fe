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
_VIEWS = (0, 7, 1, 6, 2, 5, 3, 4)
"""The mirror images that answers are averaged over. The more states, the fewer are used."""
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
        with torch.random.fork_rng([]):
            self.network = Network().requires_grad_(False)
        stored = stored_by_training(path, "prior.weights", KIND)
        load_into(self.network, stored.get("network"), path, "prior.weights")

    def denoise(self, noisy: Tensor, noise: float, fitted: Gaussian) -> Tensor:
        features, unit = inputs_of(noisy, noise, fitted)
        views = _VIEWS[: max(1, 2 * len(_VIEWS) // len(noisy))]
        missed = [
            sum(turned_velocity(self.network(turned(part, v)), v, back=True) for v in views)
            for part in features.float().split(max(1, _CELLS_AT_ONCE // features[0, 0].numel()))
        ]
        return fitted.denoise(noisy, noise) + unit / len(views) * torch.cat(missed)  # type: ignore[arg-type]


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
