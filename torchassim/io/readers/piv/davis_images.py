"""The images in DaVis's buffers: one camera's frames, their scale and their times."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.coordinates.quantities import size_in
from torchassim.io.coordinates.time import TimeAxis
from torchassim.io.readers.decoding import explained_failure, to_grey
from torchassim.io.readers.piv import davis
from torchassim.io.readers.piv.acquisition import JITTER, acquisition_times
from torchassim.io.recording import OpenedRecording, ReaderOptions

log = logging.getLogger(__name__)


class DavisImages:
    """The frames of one camera, buffer after buffer."""

    def __init__(
        self, count: int, read: Callable[[int], Any], files: Sequence[Path], options: ReaderOptions
    ) -> None:
        """Take a number of buffers, and their files unless they lie in a stream."""
        self.count, self.buffer = count, lru_cache(maxsize=1)(read)
        self._files, self._name = files, options.name
        first = self.buffer(0)
        if not davis.holds_images(first):
            raise InputError(f"{self._where(0)} holds vectors, not images. Name it .vc7.")
        cameras = _cameras(first)
        extra = {"camera": list(cameras), "plane": range(len(first[0]))}
        camera, self._plane = davis.chosen(options.name, extra, options.select)
        self.frames = list(cameras.values())[camera]
        self._layout = self._layout_of(first)

    def __len__(self) -> int:
        return self.count * len(self.frames)

    def __getitem__(self, index: int) -> Tensor:
        number, side = divmod(index, len(self.frames))
        buffer = self.buffer(number)
        self._require_same(self._layout_of(buffer) == self._layout, number)
        with explained_failure(self._where(number), "a DaVis file"):
            image = buffer[self.frames[side]].as_masked_array(self._plane)
        return to_grey(np.ma.filled(image.astype(np.float32), np.nan))

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        numbers = dict.fromkeys(index // len(self.frames) for index in indices)
        if self._files:
            stated = davis.require_whole(self._files[0])
            for number in numbers:
                self._require_same(davis.require_whole(self._files[number]) == stated, number)
        rows, columns = self[indices[-1]].shape  # This shows a stream that is cut off.
        return rows, columns

    def label(self, index: int) -> str:
        number, side = divmod(index, len(self.frames))
        buffer = self._files[number].name if self._files else f"buffer {number + 1}"
        return buffer if len(self.frames) == 1 else f"frame {self.frames[side]} of {buffer}"

    def _where(self, number: int) -> str:
        return str(self._files[number]) if self._files else f"Buffer {number + 1} of {self._name}"

    @staticmethod
    def _layout_of(buffer: Any) -> list[tuple[Any, ...]]:
        return [(frame.type_id, frame.shape, len(frame)) for frame in buffer.frames]

    def _require_same(self, same: bool, number: int) -> None:
        if not same:
            raise InputError(
                f"{self._where(number)} differs from {self._where(0)} in the size or the number "
                "of its frames. Choose the files of one recording with a glob."
            )


def open_images(
    images: DavisImages, files: Sequence[Path], options: ReaderOptions
) -> OpenedRecording:
    first, each = images.buffer(0), len(images.frames)
    scales = first[images.frames[0]].scales
    width, height = (abs(s.slope) * size_in("m", davis.unit_of(s)) for s in (scales.x, scales.y))
    size = (width, height) if 0 < width * height < math.inf else None
    interval = _pulse_interval(first, images.frames) if each == 2 else None
    stated = [f"{1e3 * width:.4g} mm a pixel" if size else "no scale"]
    stated += [f"{interval:g} s from A to B" if interval else "no time from A to B"] * (each == 2)
    kind = "double frames" if each == 2 else "images"
    log.info("%s holds DaVis %s, with %s.", options.name, kind, " and ".join(stated))
    time_axis = _time_axis(images, interval) if options.timed else None
    if interval and not options.timed:
        log.info("With times given, the time from A to B is not used: give it as dt.")
    return OpenedRecording(
        options.name,
        images,
        images.label,
        time_axis,
        files=files if each == 1 else (),
        pixel_size=size,
        paired=True if each == 2 else None,
    )


def _cameras(buffer: Any) -> dict[str, list[int]]:
    """Return the frames of each camera. DaVis calls those of a double frame 1A and 1B."""
    cameras: dict[str, list[int]] = {}
    for index, frame in enumerate(buffer.frames):
        name = re.sub(r"(?<=\d)[AB]\b", "", str(frame.attributes.get("CameraName", "")), count=1)
        cameras.setdefault(name, []).append(index)
    count = len(buffer)
    if len(cameras) > 1 or count <= 2 or _frame_times(buffer, range(count)):
        return cameras
    # Frames that have neither names nor rising times are stored camera by camera.
    each = 1 if count % 2 else 2
    groups = (list(range(first, first + each)) for first in range(0, count, each))
    return {f"frame {' and '.join(map(str, frames))}": frames for frames in groups}


def _frame_times(buffer: Any, frames: Sequence[int]) -> list[float]:
    """Return the seconds from the trigger to each of these frames, or none unless they rise."""
    stated = (davis.seconds_in(buffer[frame].attributes.get("Acq.Time")) for frame in frames)
    times = [math.nan if time is None else time for time in stated]
    return times if all(a < b < math.inf for a, b in pairwise(times)) else []


def _pulse_interval(buffer: Any, frames: Sequence[int]) -> float | None:
    """Return the seconds from A to B: as set on the timing unit, or else as the frames state."""
    attributes = buffer.attributes
    pulses = {
        davis.seconds_in(attributes.get(key.replace("Name", "Trace")))
        for key, name in attributes.items()
        if key.startswith("DevDataName") and str(name).startswith("Reference time dt")
    }
    times = _frame_times(buffer, frames)
    stated = [
        davis.seconds_in(buffer[frames[0]].attributes.get("FrameDt")),
        pulses.pop() if len(pulses) == 1 else None,
        times[1] - times[0] if times else None,
    ]
    return next((seconds for seconds in stated if seconds and 0 < seconds < math.inf), None)


def _time_axis(images: DavisImages, interval: float | None) -> TimeAxis | None:
    """Return the times of the frames. For pairs, a frame lasts from A to B."""

    def time_of(number: int) -> float | None:
        frames = images.buffer(number).frames[images.frames[0] :]
        return davis.seconds_in(frames[0].attributes.get("AcqTimeSeries")) if frames else None

    each = len(images.frames)
    if each > 2:
        times = _frame_times(images.buffer(0), images.frames) if images.count == 1 else []
        return TimeAxis.of(times, JITTER * np.diff(times).min()) if times else None
    if each == 2 and interval is None:
        return None
    starts = acquisition_times(images.count, time_of)
    if interval is None:
        return None if starts is None else TimeAxis.of(list(starts), JITTER * np.diff(starts).min())
    if starts is None or np.diff(starts).min() <= interval:
        if images.count > 1:
            log.info("The time between pairs is not known, so the result's times count the frames.")
        return TimeAxis(range(len(images))).every(interval)
    firsts = ((starts - starts[0]) / interval).round(6)
    return TimeAxis((firsts[:, None] + [0, 1]).ravel().tolist()).every(interval)
