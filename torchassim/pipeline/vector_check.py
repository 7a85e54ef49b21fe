"""The part of the verdict that measured velocities give, where they are the input."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchassim.diagnostics.residuals import Residuals
from torchassim.diagnostics.verdict import Finding, vector_findings
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Method
from torchassim.observations.outliers import stray_vectors
from torchassim.pipeline.holdout import densest, fit_crop, patches

_SIDE, _FIELDS = 64, 3
"""The fit's width in vectors, and its number of fields. Heuristics."""
_FEWEST_VECTORS = 8


class VectorCheck:
    """Scores a method on vectors that are held out from it. It needs none of the flow's pieces."""

    def __init__(self, frames: Frames) -> None:
        self._frames = frames

    def add(self, piece: Flow) -> None:
        pass

    def finish(
        self, method: Method, generator: torch.Generator
    ) -> tuple[list[Finding], Residuals | None]:
        held_out = self._held_out(method, generator)
        return vector_findings(held_out), held_out

    def _held_out(self, method: Method, generator: torch.Generator) -> Residuals | None:
        first = max(len(self._frames) - _FIELDS, 0) // 2
        part = self._frames.part(first, first + _FIELDS)
        given, middle = part.load_vectors() / part.step, len(part) // 2
        rows, columns = densest(given[middle, 0].isfinite().float(), _SIDE)
        given = given[..., rows, columns]
        # Neighbouring vectors share their errors, so the patches are several vectors wide.
        width = min(max(min(given.shape[-2:]) // 12, 3), 5)
        hidden, shown = patches(given[0, 0], width), given.clone()
        shown[middle] = given[middle].masked_fill(hidden, torch.nan)
        scored = hidden & given[middle, 0].isfinite() & ~stray_vectors(given[middle, None])[0]
        if scored.sum() < _FEWEST_VECTORS:
            return None
        part = replace(part, source=shown.norm(dim=1), vectors=shown.__getitem__)
        flow = fit_crop(part, rows, columns, method, generator)
        measured, found = given[middle][:, scored], flow.velocity[middle][:, scored]
        unit = _cells_per_unit(self._frames)
        left, still, own = (_length(part) / unit for part in (found - measured, measured, found))
        return Residuals(left, still, math.hypot(still, own))


def _cells_per_unit(frames: Frames) -> float:
    """Return the usual size of the result's unit of velocity, in cells per frame."""
    units = frames.scene.units
    shape = len(units.regrid.rows.order), len(units.regrid.columns.order)
    return _length(units.to_pixels(torch.full((2, *shape), 0.5**0.5, device="cpu")))


def _length(vectors: Tensor) -> float:
    """The median, since some of the measured vectors are wrong."""
    return float(vectors.norm(dim=0).median())
