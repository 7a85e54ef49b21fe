"""The part of the verdict that measured velocities give, where they are the input."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchassim.diagnostics.residuals import Residuals
from torchassim.diagnostics.verdict import Finding, vector_findings
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.io.scene import scene_of
from torchassim.methods.base import Method
from torchassim.observations.outliers import stray_vectors
from torchassim.pipeline.holdout import densest, patches, run_quietly

_SIDE, _FIELDS = 64, 3
_FEWEST_VECTORS = 8


class VectorCheck:
    """Hears the pieces of a flow, and tries its method on vectors that are hidden from it."""

    def __init__(self, frames: Frames) -> None:
        self._frames = frames

    def add(self, piece: Flow) -> None:
        pass

    def finish(
        self, method: Method, generator: torch.Generator
    ) -> tuple[list[Finding], Residuals | None]:
        trial = self._trial(method, generator)
        return vector_findings(trial), trial

    def _trial(self, method: Method, generator: torch.Generator) -> Residuals | None:
        first = max(len(self._frames) - _FIELDS, 0) // 2
        part = self._frames.part(first, first + _FIELDS)
        given, middle = part.load_vectors() / part.step, len(part) // 2
        rows, columns = densest(given[middle, 0].isfinite().float(), _SIDE)
        given, fluid = given[..., rows, columns], part.fluid[rows, columns]
        # Neighbouring vectors share their errors, so the patches are several vectors wide.
        hidden, shown = patches(fluid, min(max(min(fluid.shape) // 12, 3), 5)), given.clone()
        shown[middle] = given[middle].masked_fill(hidden, torch.nan)
        scored = hidden & given[middle, 0].isfinite() & ~stray_vectors(given[middle, None])[0]
        if scored.sum() < _FEWEST_VECTORS:
            return None
        trial = replace(
            part,
            source=shown.norm(dim=1),
            indices=range(len(part)),
            fluid=fluid,
            vectors=shown.__getitem__,
        )
        flow = run_quietly(trial, method, generator)
        measured, found = given[middle][:, scored], flow.velocity[middle][:, scored]
        unit = _cells_per_unit(self._frames)
        left, still, own = (_length(part) / unit for part in (found - measured, measured, found))
        return Residuals(left, still, math.hypot(still, own))


def _cells_per_unit(frames: Frames) -> float:
    """Return the usual size of the result's unit of velocity, in cells per frame."""
    units = scene_of(frames).units
    shape = len(units.regrid.rows.order), len(units.regrid.columns.order)
    return _length(units.to_pixels(torch.full((2, *shape), 0.5**0.5, device="cpu")))


def _length(vectors: Tensor) -> float:
    """The median, since some of the measured vectors are wrong."""
    return float(vectors.norm(dim=0).median())
