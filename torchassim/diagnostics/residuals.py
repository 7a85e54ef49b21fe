"""How much of the difference between two frames a flow leaves unexplained."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.fields.local_mean import local_mean
from torchassim.fields.warp import sample_inside
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity, carried
from torchassim.observations.alignment import without_flicker

_BLUR, _BACKGROUND = 1.0, 8.0
"""Widths in pixels of the blur that removes pixel noise, and of the one that is subtracted."""
_FEWEST_PIXELS = 32
_BETTER, _WELL_CORRELATED = 0.9, 0.7
"""Heuristic ratios to a baseline residual. A fit to unrelated frames stays above the second."""


@dataclass(frozen=True)
class Residuals:
    """RMS differences of two band-passed frames, in the images' units, or of vectors."""

    flow: float
    """Along the paths of the flow."""
    no_motion: float
    unrelated: float
    """That of two uncorrelated frames of the same contrast."""

    @property
    def beats_chance(self) -> bool:
        """Whether the flow pairs the frames clearly better than chance."""
        return self.flow < _BETTER * self.unrelated

    @property
    def is_well_correlated(self) -> bool:
        return self.flow < _WELL_CORRELATED * self.unrelated

    @property
    def beats_no_motion(self) -> bool:
        return self.flow < _BETTER * self.no_motion


def residuals(
    first: FrameWithVelocity, second: FrameWithVelocity, where: Tensor | None = None
) -> Residuals | None:
    """Compare at these pixels of the second frame, or at all. Return None if too few are seen."""
    images = torch.stack([first.image, second.image])
    images = images - images.nanmean((1, 2), keepdim=True)
    detail = torch.stack([local_mean(i, _BLUR) - local_mean(i, _BACKGROUND) for i in images])
    before, after = detail.masked_fill(images.isnan(), torch.nan)
    earlier = torch.stack([carried(before, second.path_to(first)), before])
    seen = (earlier + after).isfinite().all(0)
    seen = seen if where is None else seen & where
    if seen.sum() < _FEWEST_PIXELS:
        return None
    earlier, after = earlier[:, seen][:, None], after[seen][None]
    contrast = (earlier[0].var(correction=0) + after.var(correction=0)).sqrt()
    if not contrast > 0:
        return None
    # At unit contrast, so that nothing depends on the unit of brightness.
    change, mean = (after - earlier) / contrast, (after + earlier) / contrast / 2
    left = without_flicker(change, mean, torch.ones_like(after))[0].square().mean((1, 2)).sqrt()
    unrelated = 2 * (earlier[0].std(correction=0) * after.std(correction=0)) / contrast
    flow, no_motion = (left * contrast).tolist()
    return Residuals(flow, no_motion, float(unrelated))


def displaced_frame_difference(images: Tensor, displacement: Tensor) -> Tensor:
    """Return I₁(x + w/2) - I₀(x - w/2) less its mean, for images (2, y, x) and w (2, y, x).

    It is NaN where either end of a path is unseen or outside.
    """
    # The mean is taken out first, since it can dwarf the rest.
    centred = (images - images.nanmean((1, 2), keepdim=True)).float()
    half = displacement.nan_to_num().float() / 2
    before, after = sample_inside(centred[:, None], torch.stack([-half, half]), "bicubic")[:, 0]
    return after - before - (after - before).nanmean()
