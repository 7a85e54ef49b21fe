"""From the pieces of a flow to its frames with their gaps filled, in the user's terms."""

from collections.abc import Iterator

import xarray

from torchassim.fields.resize import fill
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.io.writers.series import filled_record
from torchassim.nowcast.gaps import REACH, patched
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity
from torchassim.pipeline.samples import samples_of, still_part, stretch_around


class Filler:
    """Takes the pieces of a flow, in pixels and frames, and keeps only the frames within reach."""

    def __init__(self, frames: Frames) -> None:
        self._frames = frames
        self._samples: list[FrameWithVelocity] = []
        self._next = 0
        """The place among those of the first frame that is not yet filled."""

    def add(self, piece: Flow) -> Iterator[xarray.Dataset]:
        """Yield each frame that no later one can add to."""
        for sample in samples_of(piece, self._frames):
            self._samples.append(sample)
            waiting = 0 if sample.time == self._frames.times[-1] else REACH
            while self._next < len(self._samples) - waiting:
                yield self._filled(self._next)
                self._next += 1
            if self._next > REACH:
                del self._samples[0]
                self._next -= 1

    def _filled(self, index: int) -> xarray.Dataset:
        frames, sample = self._frames, self._samples[index]
        stretch = stretch_around(self._samples, index, frames)
        image = patched(self._samples[stretch], index - stretch.start)
        whole = fill(image) + still_part(sample, frames)
        return filled_record(frames, frames.record_at(sample.time), whole, ~image.isnan())
