"""One method's part in a comparison: its scores, frame by frame."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchassim.diagnostics.scores import (
    mean_errors,
    mean_square,
    nearest_vortices,
    reconstruction_error,
    vorticity_by_differences,
)
from torchassim.flow import Flow, records
from torchassim.frames import Frames
from torchassim.tables import Table, during, joined

VELOCITY, VORTICITY, SPREAD = "velocity error", "vorticity error", "spread"
CENTRES, RECONSTRUCTION = "centre error", "reconstruction error"
ANGLE, NORM, END_POINT = "mean angular error", "mean norm error", "mean end-point error"
UNITS = {
    VELOCITY: "pixels per frame",
    VORTICITY: "per frame",
    SPREAD: "pixels per frame",
    CENTRES: "pixels",
    RECONSTRUCTION: "grey levels",
    ANGLE: "degrees",
    NORM: "% of the speed",
    END_POINT: "pixels per frame",
}


@dataclass(frozen=True)
class Reference:
    """What a method is scored against."""

    frames: Frames
    truth: Mapping[Any, Tensor]
    vortices: Table | None = None

    def times(self, columns: Sequence[str]) -> list[float]:
        """Return the times at which these columns can be scored."""
        if RECONSTRUCTION in columns:
            return [] if self.frames.paired else list(self.frames.times[:-1])
        known = self.vortices is not None or CENTRES not in columns
        return [time for time in self.frames.record_times if time in self.truth and known]

    def score(self, record: Flow, column: str) -> float:
        """Return one of `UNITS` for a flow of one record, or NaN if the method does not give it."""
        if column == RECONSTRUCTION:
            return self._reconstruction_error(record)
        if column == CENTRES:
            return self._centre_error(record)
        if column == SPREAD:
            return math.nan if record.velocity_std is None else _rms(record.velocity_std[0])
        found, true = record.velocity[0], self.truth[record.time.item()]
        if column == VORTICITY:
            return _rms(vorticity_by_differences(found - true)[None])
        if column == VELOCITY:
            return _rms(found - true)
        errors = mean_errors(found, true)
        return {ANGLE: errors.angle, NORM: errors.norm, END_POINT: errors.end_point}[column]

    def _centre_error(self, record: Flow) -> float:
        if record.vortices is None or self.vortices is None:
            return math.nan
        true = during(self.vortices, record.time)
        found = nearest_vortices(record.vortices, true)
        return float(sum((found[axis] - true[axis]).square().mean() for axis in "xy") ** 0.5)

    def _reconstruction_error(self, record: Flow) -> float:
        index, times = self.frames.record_at(record.time.item()), self.frames.times
        displacement = record.velocity[0] * (times[index + 1] - times[index])
        return reconstruction_error(self.frames.load(index, index + 2).cpu(), displacement)


@dataclass(frozen=True)
class Entry:
    """One run of one method."""

    scores: Tensor
    """(time, column)."""
    pictured: Flow
    """One record."""
    vortices: Table | None
    cpu_seconds: float
    """Per frame."""

    @classmethod
    def of(
        cls, pieces: Iterable[Flow], reference: Reference, columns: Sequence[str], pictured: float
    ) -> "Entry":
        """Score and time a method while it yields its pieces."""
        scores, tracks, start = [], [], time.process_time()
        scored = set(reference.times(columns))
        for piece in pieces:
            tracks += [] if piece.vortices is None else [piece.vortices]
            for index, frame in enumerate(piece.time.tolist()):
                record = records(piece, slice(index, index + 1))
                if frame == pictured:
                    kept = record
                if frame in scored:
                    scores.append([reference.score(record, column) for column in columns])
        seconds = (time.process_time() - start) / len(reference.frames.record_times)
        return cls(torch.tensor(scores), kept, joined(tracks) if tracks else None, seconds)


@dataclass(frozen=True)
class Results:
    """The runs of each method, one for each seed."""

    runs: Mapping[str, Sequence[Entry]]
    reference: Reference
    columns: Sequence[str]

    @property
    def times(self) -> list[float]:
        return self.reference.times(self.columns)

    def scores(self, name: str) -> Tensor:
        """Return (run, time, column)."""
        return torch.stack([entry.scores for entry in self.runs[name]])


def _rms(vectors: Tensor) -> float:
    return math.sqrt(mean_square(vectors))
