"""The images' part of the verdict on a run."""

import math
from collections.abc import Iterator

import torch

from torchassim.diagnostics.agreement import agreement_findings
from torchassim.diagnostics.interrogation import Windows, interrogate
from torchassim.diagnostics.residuals import Residuals, residuals
from torchassim.diagnostics.verdict import Finding, image_findings
from torchassim.flow import Flag, Flow, records
from torchassim.frames import Frames
from torchassim.methods.base import Method
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity
from torchassim.pipeline.holdout import left_out_residuals
from torchassim.pipeline.samples import are_linked, samples_of

_FEWEST_CHECKED, _CHECKED_SHARE = 8, 0.1
"""So many pairs, or this share of them, are measured again by cross-correlation."""


class ImageCheck:
    """Takes the pieces of a flow, in pixels and frames, and scores each pair of frames."""

    def __init__(self, frames: Frames) -> None:
        self._frames = frames
        self._last: FrameWithVelocity | None = None
        self._pairs: list[tuple[float, Residuals]] = []
        self._windows: list[Windows] = []
        count = len(frames.record_times)
        self._every = math.ceil(count / max(_FEWEST_CHECKED, _CHECKED_SHARE * count))
        self.in_view = 0
        """Pixels of fluid, over all the records, that no gap or overlay hides."""

    def add(self, piece: Flow) -> None:
        frames, times = self._frames, piece.time.tolist()
        for sample in samples_of(piece, frames):
            last, self._last = self._last, sample
            self.in_view += int(sample.image.isfinite().sum()) // (1 + frames.paired)
            if last is None or not are_linked(last, sample, frames):
                continue
            if (left := residuals(last, sample)) is None:
                continue
            if len(self._pairs) % self._every == 0:
                record = min(range(len(times)), key=lambda n: abs(times[n] - sample.time))
                self._check(last, sample, records(piece, slice(record, record + 1)))
            self._pairs.append((last.time, left))

    def _check(self, first: FrameWithVelocity, second: FrameWithVelocity, record: Flow) -> None:
        record, std = record.to(first.image.device), None
        if record.velocity_std is not None:
            std = (second.time - first.time) * record.velocity_std[0]
        seen = record.flag[0] == Flag.SEEN
        self._windows.append(interrogate(first, second, seen, std, steady=self._frames.paired))

    def agreement(self) -> Iterator[Finding]:
        return agreement_findings(self._windows, self._frames.shape)

    def finish(
        self, method: Method, generator: torch.Generator
    ) -> tuple[list[Finding], Residuals | None]:
        """Return the findings, and the residuals on held-out pixels of the median pair."""
        held_out = None
        if ranked := sorted(self._pairs, key=lambda pair: pair[1].flow / pair[1].unrelated):
            first = list(self._frames.times).index(ranked[(len(ranked) - 1) // 2][0])
            held_out = left_out_residuals(self._frames, first, method, generator)
        return [*image_findings(self._pairs, held_out), *self.agreement()], held_out
