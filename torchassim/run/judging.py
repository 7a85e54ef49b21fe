"""The images' part of the verdict on a run."""

import torch

from torchassim.analysis.paths import Moment
from torchassim.analysis.residuals import Residuals, residuals
from torchassim.analysis.verdict import Finding, image_findings
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Method
from torchassim.run.moments import are_linked, moments_of
from torchassim.run.trial import left_out_residuals


class ImageCheck:
    """Hears the pieces of a flow, in pixels and frames, and scores each pair of frames."""

    def __init__(self, frames: Frames) -> None:
        self._frames = frames
        self._last: Moment | None = None
        self._pairs: list[tuple[float, Residuals]] = []

    def add(self, piece: Flow) -> None:
        for moment in moments_of(piece, self._frames):
            last, self._last = self._last, moment
            linked = last is not None and are_linked(last, moment, self._frames)
            if last is not None and linked and (left := residuals(last, moment)) is not None:
                self._pairs.append((last.time, left))

    def finish(
        self, method: Method, generator: torch.Generator
    ) -> tuple[list[Finding], Residuals | None]:
        """Return the findings, and a trial's residuals on the pair that fits about as most do."""
        trial = None
        if ranked := sorted(self._pairs, key=lambda pair: pair[1].flow / pair[1].unrelated):
            first = list(self._frames.times).index(ranked[(len(ranked) - 1) // 2][0])
            trial = left_out_residuals(self._frames, first, method, generator)
        return image_findings(self._pairs, trial), trial
