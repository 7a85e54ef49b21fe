"""Frames that are held in an array, a tensor or a .npy file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.readers.decoding import require_size, to_grey


def load_npy(path: Path) -> NDArray[Any]:
    """Map a .npy file into memory. Pickled objects are never loaded."""
    try:
        values: NDArray[Any] = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"{path} cannot be read as an array of numbers ({error}). "
            "Save it again with numpy.save."
        ) from error
    return values


def pixels_of(image: Image.Image) -> NDArray[Any]:
    """Return grey levels, or RGBA. A palette's indices are not its brightness."""
    plain = image.mode in ("1", "L", "I", "F") or image.mode.startswith("I;")
    return np.asarray(image if plain else image.convert("RGBA"))


def as_array(values: Any, name: str) -> NDArray[Any] | Tensor:
    """Return real numbers as an array, or as the tensor that they are. Masked values become NaN."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise InputError(f"{name} holds complex numbers. Give real ones.")
        return values.detach()
    if isinstance(values, list | tuple):
        parts = [as_array(part, name) for part in values]
        for index, part in enumerate(parts):
            if part.shape != parts[0].shape:
                raise InputError(
                    f"{name}: item {index} has shape {tuple(part.shape)}, but item 0 has "
                    f"{tuple(parts[0].shape)}. They must have one size."
                )
        return np.array([p.numpy(force=True) if isinstance(p, Tensor) else p for p in parts])
    if isinstance(values, Image.Image):
        values = pixels_of(values)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    array = np.asarray(values)
    if array.dtype.kind not in "buif":
        raise InputError(f"{name} holds values of type {array.dtype}. Give real numbers.")
    return array


def is_image(shape: Sequence[int]) -> bool:
    """Return whether a shape is (y, x), or (y, x, 3 or 4) in colour."""
    return len(shape) == 2 or (len(shape) == 3 and shape[-1] in (3, 4))


class ImageSequence:
    """Any object that gives images by number. Each is checked when it is read."""

    def __init__(self, images: Any, name: str, shape: tuple[int, int] | None = None) -> None:
        self._images, self._name, self._shape = images, name, shape

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: int) -> Tensor:
        name = f"{self._name}: frame {index}"
        try:
            values = self._images[index]
        except Exception as error:  # The user's code may raise anything.
            raise InputError(f"{name} cannot be read ({type(error).__name__}: {error}).") from error
        image = single_image(values, name)
        self._shape = require_same_shape(image, self._shape, name)
        return image

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        """Unless the shape is known, read the first and the last, which shows a cut-off file."""
        for index in () if self._shape else (indices[0], indices[-1]):
            self[index]
        return self._shape or (0, 0)


def image_stack(values: Any, name: str) -> ImageSequence:
    """Return the images of an array (time, y, x), or (time, y, x, 3 or 4) in colour."""
    stack = as_array(values, name)
    if not is_image(stack.shape[1:]):
        raise InputError(
            f"{name} has shape {tuple(stack.shape)}. Give at least 2 frames as (time, y, x), "
            "or (time, y, x, 3) in colour."
        )
    return ImageSequence(stack, name, require_size(name, *stack.shape[1:3]))


def require_same_shape(image: Tensor, first: Sequence[int] | None, name: str) -> tuple[int, int]:
    if first is not None and image.shape != first:
        raise InputError(
            f"{name} has shape {tuple(image.shape)}, but the first has {tuple(first)}. "
            "They must have one size."
        )
    return image.shape[0], image.shape[1]


def single_image(values: Any, name: str) -> Tensor:
    """Return one array, tensor or Pillow image as a grey image (y, x)."""
    image = as_array(values, name)
    if not is_image(shape := tuple(image.shape)):
        raise InputError(f"{name} has shape {shape}. Give (y, x), or (y, x, 3) in colour.")
    require_size(name, *shape[:2])
    if isinstance(image, Tensor) and image.ndim == 2:
        return image if image.dtype == torch.float32 else image.double()
    return to_grey(image.numpy(force=True) if isinstance(image, Tensor) else image)
