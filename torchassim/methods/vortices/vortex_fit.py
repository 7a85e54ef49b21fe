"""Vortex and source particles, fitted to each pair of frames on its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch

from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer
from torchassim.methods.vortices.pairs import pairs_of
from torchassim.methods.vortices.records import Interval, records
from torchassim.methods.vortices.settings import ParticleSettings, as_settings
from torchassim.methods.vortices.snapshot import Snapshot

_SAMPLES = 512
"""Drawn around each fit, for its error bars."""


@dataclass(frozen=True, kw_only=True)
class VortexFit(ParticleSettings):
    """Finds a flow's vortices and sources. It needs no settings; all are optional."""

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        return records(frames, self._intervals(frames, observer, generator), observer)

    def _intervals(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Interval | None]:
        """Each fit starts from the last, which keeps the particles' identities and nothing else."""
        fitter, last = self._fitter(), None
        for pair in pairs_of(frames, self.grid_spacing, observer):
            if not pair.shows_motion():
                last = last and last.advanced(pair.duration)
                yield None
                continue
            half = pair.duration / 2
            fit = fitter.first(pair) if last is None else fitter.next(pair, last.advanced(half))
            samples = fit.pattern.with_vector(fit.draws(_SAMPLES, generator))
            moves = (fit.pattern.advanced(time).blobs - fit.pattern.blobs for time in (-half, half))
            ends = (replace(samples, blobs=samples.blobs + move) for move in moves)
            start, end = (Snapshot.of(e, fit.unresolved(), pair.canvas, pair.grid) for e in ends)
            last = end.pattern
            yield Interval([start, end], pair.duration, as_settings(fitter, pair, last), {})
