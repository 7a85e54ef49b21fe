"""Vortex and source particles, fitted to each pair of frames on its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch

from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer, State
from torchassim.methods.vortices.settings import ParticleSettings, as_settings
from torchassim.methods.vortices.snapshot import Snapshot
from torchassim.methods.vortices.stream import Interval, follow
from torchassim.motion.vortex_fit.pair import Pair
from torchassim.motion.vortex_fit.vortex_set import VortexSet

_SAMPLES = 512  # Drawn around each fit. They give its error bars to about 3%.


@dataclass(frozen=True, kw_only=True)
class VortexFit(ParticleSettings):
    """Finds a flow's vortices and sources. It needs no settings; all are optional."""

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        return follow(frames, _Fits(self, generator), self.grid_spacing, observer, generator)


class _Fits:
    """Each fit starts from the last, which keeps the particles' identities and nothing else."""

    def __init__(self, settings: ParticleSettings, generator: torch.Generator) -> None:
        self._fitter, self._generator = settings.fitter(), generator
        self._last: VortexSet | None = None

    def saved(self) -> State:
        last = None if self._last is None else self._last.saved()
        return {"fitter": self._fitter.learnt(), "last": last}

    def restore(self, state: State) -> None:
        self._fitter = replace(self._fitter, **state["fitter"])
        self._last = state["last"] and VortexSet.restored(state["last"])

    def take(self, pair: Pair) -> Interval | None:
        fitter, last, half = self._fitter, self._last, pair.duration / 2
        if not pair.shows_motion():
            self._last = last and last.advanced(pair.duration)
            return None
        fit = fitter.first(pair) if last is None else fitter.next(pair, last.advanced(half))
        best = fit.vortex_set
        samples = best.with_vector(fit.draws(_SAMPLES, self._generator))
        moves = (best.advanced(time).blobs - best.blobs for time in (-half, half))
        ends = (replace(samples, blobs=samples.blobs + move) for move in moves)
        start, end = (Snapshot.of(e, fit.unresolved(), pair.canvas, pair.grid) for e in ends)
        self._last = end.vortex_set
        return Interval([start, end], pair.duration, as_settings(fitter, pair, end.vortex_set), {})
