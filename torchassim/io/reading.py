"""From whatever the user has to `Frames`."""

import logging
import os
from collections.abc import Iterable, Iterator
from numbers import Integral
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchassim.errors import InputError, require, require_integer
from torchassim.frames import Frames
from torchassim.io.arrays import ImageStack, as_array, load_npy, single_image
from torchassim.io.images import SUFFIXES, ImageFiles, read_image, to_tensor
from torchassim.io.listing import check_sequence, find_files, split_name

log = logging.getLogger(__name__)


def read(
    source: Any,
    *,
    start: int | None = None,
    stop: int | None = None,
    stride: int = 1,
    mask: Any = None,
    ignore: Any = None,
) -> Frames:
    """Open a sequence of images. Files are checked now, and read again as they are needed.

    Args:
        source: A folder or glob of images, a multi-page TIFF or GIF, a .npy file, or an array or
            tensor (time, y, x). NaN marks a pixel that was not seen.
        start, stop, stride: Which frames to use, as in a Python slice.
        mask: An image file or array (y, x) that is black, or 0, where there is no fluid.
        ignore: The same for fluid that cannot be seen, such as under an overlay or glare.

    Raises:
        InputError: With the file or argument at fault, the cause and the cure.
    """
    for key, bound in (("start", start), ("stop", stop)):
        require(bound is None or isinstance(bound, Integral), key, bound, "a whole number")
    require_integer("stride", stride, 1)
    name = str(source) if _is_path(source) else "The array"
    images = _open(source, [Path(region) for region in (mask, ignore) if _is_path(region)], name)
    indices = range(len(images))[start:stop:stride]
    if len(indices) < 2:
        chosen = (
            "" if len(indices) == len(images) else f", start, stop and stride leave {len(indices)}"
        )
        raise InputError(
            f"{name} holds {len(images)} frame{'' if len(images) == 1 else 's'}{chosen}, "
            "and motion needs at least 2. Give more frames."
        )
    if isinstance(images, ImageFiles):
        check_sequence([images.pages[index][0] for index in indices], stride)
        images.check(indices)
    first = images[indices[0]]
    fluid, visible = _region(mask, "mask", first), _region(ignore, "ignore", first)
    frames = Frames(images, indices, fluid, visible, name)
    if _is_path(source):
        log.info("%s: %d frames of %dx%d pixels", name, len(frames), *frames.shape[::-1])
    return frames


def read_singly(source: Any, mask: Any = None, ignore: Any = None) -> Iterator[Frames]:
    """Yield images one by one, each read only when it is asked for. They may never end."""
    if isinstance(source, Frames):
        given = mask is None and ignore is None
        require(given, "mask, ignore", "...", "given to torchassim.read, for frames that it read")
        return source.singly()
    if _is_path(source):
        return read(source, mask=mask, ignore=ignore).singly()
    require(isinstance(source, Iterable), "images", source, "an iterable of images")
    return _arrivals(source, mask, ignore)


def _arrivals(images: Iterable[Any], mask: Any, ignore: Any) -> Iterator[Frames]:
    number = -1
    for number, values in enumerate(images):
        name = f"Frame {number}"
        # A camera may write the next image into the same memory.
        image = single_image(values, name).clone()
        if number == 0:
            fluid, visible = _region(mask, "mask", image), _region(ignore, "ignore", image)
        if image.shape != fluid.shape:
            raise InputError(
                f"{name} has shape {tuple(image.shape)}, but the first has {tuple(fluid.shape)}. "
                "They must have one size."
            )
        yield Frames({number: image}, range(number, number + 1), fluid, visible, name)
    if number < 1:
        raise InputError(f"The images ended after {number + 1}, and motion needs at least 2.")


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _open(source: Any, skip: list[Path], name: str) -> ImageFiles | ImageStack:
    if not _is_path(source):
        return ImageStack(source, name)
    require(name != "", "input", source, "a path")
    if _is_npy(source):
        return ImageStack(load_npy(Path(source).expanduser()), name)
    files = find_files(source, SUFFIXES, "input", skip)
    if split_name(files[0])[1] not in SUFFIXES:
        raise InputError(
            f"input: {files[0]} is not of a kind that can be read. Give images "
            f"({', '.join(sorted(SUFFIXES))}) or one .npy file."
        )
    return ImageFiles(files)


def _is_npy(path: str | Path) -> bool:
    return Path(path).suffix.lower() == ".npy" and Path(path).expanduser().is_file()


def _region(source: Any, key: str, frame: Tensor) -> Tensor:
    """Return where a mask is bright. The threshold is relative, so 0/1 and 0/255 read alike."""
    if source is None:
        return torch.ones_like(frame, dtype=torch.bool)
    name = f"{key}: {source}" if _is_path(source) else key
    if _is_path(source):
        path = Path(source).expanduser()
        if not path.is_file():
            raise InputError(f"{name} is not a file. Check the path.")
        source = load_npy(path) if _is_npy(path) else read_image(path)
    values = as_array(source, name)
    values = values.double() if isinstance(values, Tensor) else to_tensor(values)
    if values.shape != frame.shape:
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but a frame has {tuple(frame.shape)} "
            "(rows, columns). Draw it on one of the frames."
        )
    values = values.to(frame.device).nan_to_num(0)
    bright = values > values.max() / 2
    if not bright.any():
        raise InputError(f"{name} is black all over, which leaves nothing. Make the fluid white.")
    return bright
