"""Any input, opened: its images, their times, and where their pixels lie."""

import os
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torchassim.errors import InputError, require
from torchassim.io.coordinates.space import SpatialAxes, width_and_height
from torchassim.io.coordinates.time import TimeAxis
from torchassim.io.readers.arrays import ImageSequence, image_stack
from torchassim.io.readers.vectors import Vectors
from torchassim.probes import as_numpy


@dataclass(frozen=True, eq=False)
class Recording:
    """Images from a source of your own, for `read` and `assimilate`, or from a reader plug-in."""

    images: Any = field(repr=False)
    """An array (time, y, x), or any object with `len` whose item n is image n.

    An image is an array, a tensor or a Pillow image, grey (y, x) or in colour (y, x, 3), with NaN
    where nothing was seen. It is asked for only when it is needed, and may be asked for again.
    """
    _: KW_ONLY
    timestamps: Any = field(default=None, repr=False)
    """When each image was taken, in seconds from any origin. They become the result's times."""
    pixel_size: float | Sequence[float] | None = None
    """Metres per pixel, or a pixel's width and height. That of `read` replaces it."""
    name: str = "The recording"
    """What messages call it."""

    def __post_init__(self) -> None:
        indexed = isinstance(self.images, Sized) and hasattr(self.images, "__getitem__")
        if not indexed or isinstance(self.images, str | bytes):
            raise InputError(
                f"Recording: images of type {type(self.images).__name__} cannot be read by number. "
                "Give an array (time, y, x), or an object with __len__ and __getitem__."
            )
        width_and_height(self.pixel_size)
        if self.timestamps is not None:
            seconds, count = as_numpy(self.timestamps, "timestamps"), len(self.images)
            rising = np.isfinite(seconds).all() and (np.diff(seconds) > 0).all()
            expected = f"{count} rising numbers of seconds, one for each image"
            require(bool(rising) and seconds.shape == (count,), "timestamps", seconds, expected)


class Images(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Tensor: ...

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        """Return the (rows, columns) of these images, or refuse one that is bad."""


@dataclass(frozen=True, eq=False)
class OpenedRecording:
    """What every kind of input becomes, with all that a built-in reader can tell of it."""

    name: str
    images: Images
    label: Callable[[int], str] = "frame {}".format
    """Names a frame for the user."""
    time_axis: TimeAxis | None = None
    """None unless the input holds times."""
    spatial_axes: SpatialAxes | None = None
    """None unless it holds coordinates."""
    files: Sequence[Path] = ()
    """Its files, in order, where each holds as many frames as the others."""
    vectors: Vectors | None = None
    """None unless it holds velocities."""
    pixel_size: float | Sequence[float] | None = None
    """The default of that key, for images without coordinates."""
    paired: bool | None = None
    """Whether the format says that frames (0, 1), (2, 3), ... are separate pairs, or are not."""
    palette_indices: Callable[[int], Tensor | None] | None = None
    """Gives a frame's indices (y, x) into its palette, or None if it has no palette."""
    is_predictive: bool = False
    """Whether a codec stores frames as changes to others, and so may hold a slow flow still."""
    on_demand: bool = False
    """Whether the images are a user's own object, which is asked only for what a run needs."""

    @classmethod
    def of(cls, recording: Recording, name: str, timed: bool) -> "OpenedRecording":
        is_array = isinstance(recording.images, np.ndarray | Tensor)
        images = (image_stack if is_array else ImageSequence)(recording.images, name)
        time_axis = None
        if timed and recording.timestamps is not None and len(images):
            time_axis = TimeAxis.of_timestamps(as_numpy(recording.timestamps, "timestamps"))
        size = recording.pixel_size
        return cls(name, images, time_axis=time_axis, pixel_size=size, on_demand=not is_array)


@dataclass(frozen=True)
class ReaderOptions:
    """What a reader is told beside its files. For plug-ins, `variable` and `select` are public."""

    name: str
    """What messages call the input."""
    variable: str | None
    select: Mapping[str, int]
    timed: bool
    """False if the input's own times are to be put aside, and so need not be valid."""
    key: str
    """The key that names the input: `input`, `mask` or `ignore`."""
    missing_index: tuple[int, ...] = ()
    """The indices of a palette that mark a pixel as not seen."""


@dataclass(frozen=True)
class Reader:
    """A file format."""

    suffixes: set[str]
    """In lower case, with their dots. Several formats may share one."""
    open: Callable[[Sequence[Path], ReaderOptions], OpenedRecording]
    recognises: Callable[[Path], bool] | None = None
    """Tells from the start of a file whether it is of this format, where the suffix does not."""
    holds_vectors: bool = False


def require_plain(options: ReaderOptions, selects: bool = False) -> None:
    """Refuse `variable`, and unless the format `selects`, `select` too."""
    name, variable, select = options.name, options.variable, dict(options.select)
    require(variable is None, "variable", variable, f"left out, as {name} is not NetCDF")
    require(selects or not select, "select", select, f"left out, as {name} has no extra dimension")


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)
