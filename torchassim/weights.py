"""Files of tensors. Reading one never runs code from it."""

import io
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchassim.errors import InputError


def load_weights(path: Path, key: str) -> Mapping[str, Any]:
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            try:
                stored = torch.load(file, map_location="cpu", weights_only=True)
            except Exception:  # Which error a damaged file gives depends on where it is damaged.
                stored = None
    except OSError as error:
        raise InputError(f"{key}: {path} cannot be read ({error.strerror}).") from error
    if not isinstance(stored, Mapping):
        raise InputError(
            f"{key}: {path} is cut off, or is not a PyTorch file of named tensors. Copy it again."
        )
    return stored


def load_into(module: nn.Module, weights: Any, path: Path, key: str) -> None:
    tensors = isinstance(weights, Mapping) and all(isinstance(v, Tensor) for v in weights.values())
    shapes = {name: value.shape for name, value in weights.items()} if tensors else {}
    if shapes != {name: value.shape for name, value in module.state_dict().items()}:
        raise InputError(f"{key}: {path} holds the weights of another network.")
    if not all(value.isfinite().all() for value in weights.values()):
        raise InputError(f"{key}: {path} holds weights that are NaN or infinite.")
    module.load_state_dict(weights)


def save_weights(content: Mapping[str, Any], path: Path) -> None:
    # Straight into the file, PyTorch would hide a full disk behind an error of its own.
    torch.save(dict(content), buffer := io.BytesIO())
    write_whole(path, buffer.getbuffer())


def write_whole(path: Path, content: bytes | memoryview) -> None:
    """Replace the file only once the new one is whole."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
