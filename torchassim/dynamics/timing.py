"""When the pairs of frames of one fit were taken, in steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics


@dataclass(frozen=True)
class Timing:
    intervals: tuple[float, ...]
    """From the first frame of each pair to its second."""
    linked: bool = True
    """Whether each pair starts with the frame that ends the one before."""

    @classmethod
    def even(cls, pairs: int) -> "Timing":
        return cls((1.0,) * pairs)

    def __getitem__(self, pairs: slice) -> "Timing":
        return replace(self, intervals=self.intervals[pairs])

    @property
    def spans(self) -> tuple[float, ...]:
        """From the middle of each pair to that of the next. Separate pairs have none."""
        return tuple((a + b) / 2 for a, b in pairwise(self.intervals)) if self.linked else ()

    @property
    def chain(self) -> int:
        """How many pairs the dynamics tie together."""
        return len(self.spans) + 1

    @property
    def staggered(self) -> bool:
        """Whether the records lie at the frames, between the states. Otherwise they are those."""
        return self.linked

    def between_pairs(self, earlier: Tensor, later: Tensor) -> Tensor:
        """Interpolate to the frames that pairs share, from the pair before each and that after."""
        lengths = per_pair(self.intervals, earlier)
        before, after = lengths[:-1], lengths[1:]
        return (after * earlier + before * later) / (before + after)


@dataclass(frozen=True, kw_only=True)
class Instants(Timing):
    """For states that are observed directly, each at its own time."""

    gaps: tuple[float, ...]

    @classmethod
    def apart(cls, gaps: Sequence[float]) -> "Instants":
        return cls((1.0,) * (len(gaps) + 1), gaps=tuple(gaps))

    @property
    def spans(self) -> tuple[float, ...]:
        return self.gaps if self.linked else ()

    @property
    def staggered(self) -> bool:
        return False


def per_pair(values: Sequence[float], fields: Tensor) -> Tensor:
    """Return one number for each of the fields (pair, ...), shaped to multiply them."""
    return fields.real.new_tensor(values).reshape(-1, *[1] * (fields.ndim - 1))


def advance_each(dynamics: Dynamics, states: Tensor, durations: Sequence[float]) -> Tensor:
    """Advance each of the first states (pair, ...) by its own duration, as one batch if alike."""
    states = states[: len(durations)]
    if len(set(durations)) > 1:
        return torch.stack(list(map(dynamics.advance, states, durations)))
    return dynamics.advance(states, durations[0]) if durations else states


def model_errors(states: Tensor, forecasts: Tensor, spans: Sequence[float]) -> Tensor:
    """Return what the forecasts miss, scaled to one step. The error's variance grows with time."""
    errors = states[1 : len(spans) + 1] - forecasts
    return errors if set(spans) <= {1} else errors / per_pair(spans, errors).sqrt()
