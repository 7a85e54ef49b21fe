"""One method's part in a comparison: its scores, frame by frame."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from torch import Tensor

from torchassim.analysis.scores import mean_square, vorticity_by_differences
from torchassim.flow import Flow

COLUMNS = ("velocity error", "vorticity error", "spread")


@dataclass(frozen=True)
class Entry:
    scores: dict[int, tuple[float, float, float]]
    """The RMS of each of `COLUMNS`, for the frames that have a truth. No spread is NaN."""
    pictured: Tensor
    """The velocity at one frame."""
    cpu_seconds: float
    """Per frame."""

    @classmethod
    def of(cls, pieces: Iterable[Flow], truth: Mapping[int, Tensor], pictured: int) -> "Entry":
        """Score and time a method while it yields its pieces."""
        scores, count, start = {}, 0, time.process_time()
        for piece in pieces:
            count += len(piece.time)
            for index, frame in enumerate(piece.time.tolist()):
                if frame == pictured:
                    kept = piece.velocity[index]
                if frame in truth:
                    error, std = piece.velocity[index] - truth[frame], piece.velocity_std
                    scores[frame] = (
                        mean_square(error) ** 0.5,
                        mean_square(vorticity_by_differences(error)[None]) ** 0.5,
                        math.nan if std is None else mean_square(std[index]) ** 0.5,
                    )
        return cls(scores, kept, (time.process_time() - start) / count)
