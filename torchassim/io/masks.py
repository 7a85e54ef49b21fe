"""`mask` and `ignore`: regions that are fixed, or given for each frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.opening import open_recording
from torchassim.io.readers.arrays import as_array, image_stack, is_image, load_npy
from torchassim.io.readers.files import list_files
from torchassim.io.readers.netcdf import Gridded
from torchassim.io.recording import Images, OpenedRecording, is_path


@dataclass(frozen=True)
class Region:
    at: Callable[[int], Tensor]
    """Gives (y, x) for the frame of this index: true where it is kept."""
    fixed: bool = True

    @classmethod
    def always(cls, kept: Tensor) -> "Region":
        return cls(lambda _: kept)


def files_of(source: Any) -> list[Path]:
    """Return the files that a mask may be read from, which are therefore no frames."""
    try:
        return list_files(source, "mask") if is_path(source) and str(source) else []
    except InputError:  # It may name a variable. If not, it is refused when it is read.
        return []


def read_region(
    source: Any, key: str, recording: OpenedRecording, used: Sequence[int], shape: tuple[int, int]
) -> Region:
    """Read an image, array or variable: one, or one for each frame of the input or each used."""
    if source is None:
        return Region.always(torch.ones(shape, dtype=torch.bool))
    name, grid = f"{key}: {source}" if is_path(source) else key, recording.images
    if isinstance(grid, Gridded) and isinstance(source, str) and grid.dimensions_of(source):
        region = Region(
            lambda index: grid.read(source, index).nan_to_num(0) != 0, not grid.varies(source)
        )
    else:
        masks = _open(source, key, name, recording, shape)
        region = _thresholded(masks, name, recording, used, shape)
    first = region.at(used[0])
    if not first.any() and (region.fixed or not any(region.at(index).any() for index in used)):
        raise InputError(f"{name} is black all over, which leaves nothing. Make the fluid white.")
    return Region.always(first) if region.fixed else region


def _open(
    source: Any, key: str, name: str, recording: OpenedRecording, shape: tuple[int, int]
) -> Images:
    if is_path(source):
        path, grid = Path(source).expanduser(), recording.images
        if not files_of(source):
            fields = f", nor one of {', '.join(grid.fields())}" if isinstance(grid, Gridded) else ""
            raise InputError(f"{name} is not a file{fields}. Check the path.")
        if path.suffix.lower() != ".npy" or not path.is_file():
            return _on_same_grid(open_recording(source, key=key), recording, name)
        source = load_npy(path)
    values = as_array(source, name)
    if values.ndim < 2:
        raise InputError(f"{name} has shape {tuple(values.shape)}, but a frame has {shape}.")
    return image_stack(values[None] if is_image(values.shape) else values, name)


def _on_same_grid(mask: OpenedRecording, recording: OpenedRecording, name: str) -> Images:
    """Refuse a mask whose own coordinates are not those of the frames."""
    if mask.spatial_axes is not None and recording.spatial_axes is not None:
        for own, wanted in zip(
            mask.spatial_axes.positions(), recording.spatial_axes.positions(), strict=True
        ):
            if own.shape == wanted.shape and not np.allclose(own, wanted, 0, 1e-3 * np.ptp(own)):
                raise InputError(
                    f"{name} has other coordinates than {recording.name}, or has them in another "
                    "order. Put it on the same grid."
                )
    return mask.images


def _thresholded(
    masks: Images, name: str, frames: OpenedRecording, used: Sequence[int], shape: tuple[int, int]
) -> Region:
    total = len(frames.images)
    if len(masks) not in (1, total, len(used)):
        raise InputError(
            f"{name} holds {len(masks)} masks, but {frames.name} has {total} frames. "
            "Give one mask, or one for each frame."
        )
    numbers = {
        index: index if len(masks) == total else place % len(masks)
        for place, index in enumerate(used)
    }
    if (found := masks.check(sorted(set(numbers.values())))) != shape:
        raise InputError(
            f"{name} has shape {found}, but a frame has {shape} (rows, columns). "
            "Draw it on one of the frames."
        )

    def bright(index: int) -> Tensor:
        """The threshold is relative, so 0/1 and 0/255 read alike."""
        values = masks[numbers[index]].cpu().nan_to_num(0)
        return values != 0 if isinstance(masks, Gridded) else values > values.max() / 2

    return Region(bright, fixed=len(masks) == 1)
