"""The last frame, carried on by a flow that evolves, with the propagation and growth it showed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchassim.fields.warp import sample
from torchassim.nowcast.dispersion import Dispersion
from torchassim.nowcast.extrapolation import Candidates, Evolution
from torchassim.nowcast.gaps import brightness_range, patched
from torchassim.nowcast.growth import material_rates, steady_growth
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity, displacement, fetched

_MEMBERS = 12  # A heuristic. It gives the spread at a pixel to about a fifth.


@dataclass(frozen=True)
class Prediction:
    """One step of a forecast, in pixels and frames."""

    image: Tensor
    """(y, x)."""
    traced: Tensor
    """(y, x): whether the fluid was ever seen. Elsewhere the image is only continued."""
    velocity: Tensor
    """(2, y, x)."""
    image_std: Tensor | None = None
    velocity_std: Tensor | None = None


class Forecast:
    """Takes the latest frames, at least two, and goes on from them in steps of `step` frames."""

    def __init__(
        self, samples: Sequence[FrameWithVelocity], fluid: Tensor, step: float, models: Candidates
    ) -> None:
        in_steps = [replace(s, time=s.time / step, velocity=s.velocity * step) for s in samples]
        self.evolution, self._step = Evolution(in_steps, fluid, models), step
        self._image = patched(samples, len(samples) - 1)
        rates = material_rates(samples)
        self._dispersion = Dispersion(samples, rates)
        self._growth = steady_growth(rates - self._dispersion.rates())
        self._lasting = (samples[-1].time - samples[0].time) / step
        """Steps that the growth goes on for: as many as it was seen to last."""
        self._range = brightness_range(samples)

    def steps(self, std: Tensor | None, generator: torch.Generator) -> Iterator[Prediction]:
        """Yield step after step. The last error bars (2, y, x), if any, start an ensemble."""
        best = self._carry(self.evolution.velocities())
        if std is None:
            return (Prediction(image[0], seen[0], w[0]) for image, seen, w in best)
        members = self._carry(self.evolution.members(std * self._step, _MEMBERS, generator))
        return (
            Prediction(image[0], seen[0], w[0], images.std(0), ws.std(0))
            for (image, seen, w), (images, _, ws) in zip(best, members, strict=True)
        )

    def _carry(self, velocities: Iterator[Tensor]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield the images, where they are traced, and the velocities per frame, of some flows.

        Paths are traced back to the last frame, so it is interpolated once, whatever the lead.
        """
        history = None  # Along each path: the way back to the last frame, and the growth since.
        for done, (before, now) in enumerate(pairwise(velocities)):
            half = self._growth * self._step / 2 * (done < self._lasting)
            back = displacement(now, before, -1.0)
            if history is None:
                history = back.new_zeros(len(back), 3, *back.shape[2:])
            history[:, 2] += half
            history = sample(history, back)
            history[:, :2] += back
            history[:, 2] += half
            image = self._dispersion.advance(self._image, (done + 1) * self._step)
            images, seen = fetched(image, history[:, :2])
            yield (images + history[:, 2]).clamp(*self._range), seen, now / self._step
