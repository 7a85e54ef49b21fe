"""A background that stands still: finding it, and taking it out of the frames.

What stays in place over some frames may be a background, or tracer in a slow flow. The two are told
apart on pairs that had no part in the estimate: without a true background, a flow explains them
better.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.local_mean import local_mean
from torchassim.fields.resize import fill
from torchassim.motion.horn_schunck import horn_schunck
from torchassim.motion.pyramid import MARGIN
from torchassim.observations.alignment import FramePairs
from torchassim.observations.brightness import band_pass
from torchassim.observations.contrast import standardise

# Heuristics.
_BLUR, _DETAIL, _SHARP, _REGION = 0.7, 4.0, 16.0, 12.0
"""Widths in pixels: of noise, of the detail that is compared, of what is removed, and of a vote."""
_OVERALL_SHARE, _SPOT_SHARE = 0.04, 2.0
"""Of the variance of the detail, so much must last all over, or in a spot, to be worth a trial."""
_AROUND_SPOT = 24  # Pixels that the trial takes in on each side.
_PLAIN_SHARE = 0.3  # With this much, the background is the best gauge of each frame's brightness.
_NEARLY_ALL = 0.8  # A background that is found in this share of the frame is taken out whole.
_SKEWED = 0.3  # The skewness of brightness over time, beyond which a tracer counts as sparse.
_GLARE, _FRAMES_FOR_GLARE = 20.0, 3
"""Glare has so many times the variance of the moving particles, as measured on so many frames.

Clusters of particles that are at rest reach about 5.
"""
_WIN = 1.25  # The misfit must fall by this factor.
_MOVING = 2.0
"""And by this from no motion. In still fluid only noise is left, and a flow fits some of it."""

_blur = partial(local_mean, margin=2 * MARGIN)


@dataclass(frozen=True)
class Still:
    brightness: Tensor
    """(y, x): the background, on any scale of brightness."""
    weight: Tensor
    """(y, x): 1 where it is taken out, and 0 where it may be tracer."""
    pattern: Tensor
    """What is taken out: all of it, or its sharp part times the weight, to leave no edge."""
    is_clean: bool
    """Whether the tracer left gaps to see it through. If not, it holds the tracer's mean too."""

    def within(self, images: Tensor) -> Tensor:
        """Return its part of images (time, y, x). It may be brighter in some than in others."""
        return _slope(images, self.brightness, self.weight) * self.pattern


def find_still(images: Tensor, firsts: Sequence[int]) -> Still | None:
    """Look at three or more images (time, y, x). Each of `firsts` is a pair with the one after."""
    images = standardise(images)[0]
    lasting = _lasting_share(images)
    spots = _blur(lasting, _REGION / 2) > _SPOT_SHARE
    suspect = _blur(spots.to(images.dtype), _REGION) > 0.01
    if lasting.masked_fill(suspect, 0).nanmean() > _OVERALL_SHARE:
        suspect = torch.ones_like(suspect)
    if not suspect.any():
        return None
    images = _without_flicker(images, by_background=bool(lasting.nanmean() > _PLAIN_SHARE))
    deviation = images - images.nanmean(0)
    skew = float(deviation.pow(3).nanmean() / deviation.square().nanmean().pow(1.5))
    rows, columns = _box_around(suspect)
    wins = torch.zeros_like(suspect)
    wins[rows, columns] = _trial(images[:, rows, columns], firsts, skew)
    if abs(skew) > _SKEWED:
        glare = _glare(images, deviation)
        wins, suspect = wins | glare, suspect | glare
    weight = (3 * _blur((wins & suspect).to(images.dtype), _REGION / 2) - 0.3).clamp(0, 1)
    if not weight.max() > 0.5:
        return None
    brightness, is_clean = _typical_brightness(images, skew), abs(skew) > _SKEWED
    if weight[images.isfinite().any(0)].mean() > _NEARLY_ALL:
        return Still(brightness, torch.ones_like(weight), brightness, is_clean)
    return Still(brightness, weight, weight * _sharp_part(brightness), is_clean)


def _trial(images: Tensor, firsts: Sequence[int], skew: float) -> Tensor:
    """Return where every pair fits clearly better without the background of the other frames.

    A better fit overall counts in favour of each place, since a stagnant one cannot tell.
    """
    pairs = torch.stack([images[first : first + 2] for first in firsts])
    others = (torch.cat([images[:first], images[first + 2 :]]) for first in firsts)
    held_out = torch.stack([_sharp_part(_typical_brightness(part, skew)) for part in others])
    cleared = pairs - held_out[:, None]
    flow = _quick_flow(cleared)
    # Particles at rest beside a jet hold the quick flow back, as a background would. But the jet's
    # own frames fit the better flow too, where frames with a background do not.
    own, under_better = _misfit(pairs, _quick_flow(pairs)), _misfit(pairs, flow)
    old = torch.where(_blur(own, _DETAIL) < _blur(under_better, _DETAIL), own, under_better)
    misfits = torch.stack([_misfit(cleared, flow), old, _misfit(pairs, 0 * pairs)])
    misfits = misfits.masked_fill(misfits.isnan().any(0), torch.nan)
    floor = 0.05 * misfits[1].nanmean() + 1e-6
    new, old, at_rest = _blur(misfits, _REGION) + floor
    overall = (misfits[1].nanmean() + floor) / (misfits[0].nanmean() + floor)
    wins = (old * overall.clamp_min(1) > _WIN * new) & (at_rest > _MOVING * new)
    # A pair has no say where it is hidden, and what all of them miss goes with its surroundings.
    votes = _blur(misfits[0].isfinite().to(new.dtype), _REGION) > 0.25
    verdict = (wins | ~votes).all(0).to(new.dtype)
    return fill(verdict.masked_fill(~votes.any(0), torch.nan)) > 0.5


def _glare(images: Tensor, deviation: Tensor) -> Tensor:
    """Return the surroundings of what stands still and is far too bright to be particles.

    No trial can expose a line of glare on a wall, since the flow along it leaves it as it is.
    """
    still, changing = (
        _blur(_detail(part).square().nanmean(0), _REGION / 2)
        for part in (images.nanmean(0, keepdim=True), deviation[: 2 * _FRAMES_FOR_GLARE : 2])
    )
    particles = changing.square().sum() / changing.sum().clamp_min(1e-30)
    return _blur((still > _GLARE * particles).to(images.dtype), _SHARP) > 0.02


def _detail(images: Tensor) -> Tensor:
    return (_blur(images, _BLUR) - _blur(images, _DETAIL)).masked_fill(images.isnan(), torch.nan)


def _box_around(region: Tensor) -> tuple[slice, slice]:
    rows, columns = (
        slice(max(int(line.min()) - _AROUND_SPOT, 0), int(line.max()) + _AROUND_SPOT)
        for line in region.nonzero().T
    )
    return rows, columns


def _sharp_part(brightness: Tensor) -> Tensor:
    return brightness - _blur(brightness, _SHARP)


def _lasting_share(images: Tensor) -> Tensor:
    """Return the product (y, x) of early and late detail, over the variance of the detail."""
    count = max(len(images) // 4, 1)
    ends = torch.cat([images[:count], images[-count:]])
    detail = _detail(ends)
    return detail[:count].nanmean(0) * detail[count:].nanmean(0) / detail.square().nanmean()


def _slope(images: Tensor, brightness: Tensor, weight: Tensor) -> Tensor:
    """Return the factor (time, 1, 1) on `brightness` that, with an offset, fits each image best."""
    weight = weight * ~images.isnan()
    total = weight.sum((-2, -1), keepdim=True).clamp_min(1e-9)
    brightness, values = (
        part - (weight * part).sum((-2, -1), keepdim=True) / total
        for part in (brightness, images.nan_to_num())
    )
    spread = (weight * brightness.square()).sum((-2, -1), keepdim=True)
    return (weight * brightness * values).sum((-2, -1), keepdim=True) / spread.clamp_min(1e-9)


def _without_flicker(images: Tensor, by_background: bool) -> Tensor:
    """Return images with one gain and one offset. One that is nearly dark becomes NaN."""
    for _ in range(2):
        mean = fill(images.nanmean(0))
        if by_background:
            gain = _slope(images, mean, torch.ones_like(mean))
        else:
            usual = images.square().nanmean(0).where(~images.isnan(), torch.nan)
            gain = (images.square().nanmean((1, 2)) / usual.nanmean((1, 2))).sqrt()[:, None, None]
        images = images / gain.where(gain > 0.2, torch.nan)
        images = images - (images - mean).flatten(1).nanmedian(1).values[:, None, None]
    return images


def _typical_brightness(images: Tensor, skew: float) -> Tensor:
    """Return the least value under a bright tracer, the most under a dark one, or the mean."""
    if not abs(skew) > _SKEWED:
        return fill(images.nanmean(0))
    sign = 1 if skew > 0 else -1
    extreme = sign * (sign * images).nan_to_num(torch.inf).amin(0)
    return fill(extreme.where(extreme.isfinite(), torch.nan))


def _quick_flow(pairs: Tensor) -> Tensor:
    return horn_schunck(pairs, smoothness=2.0, warps=2, iterations=8)


def _misfit(pairs: Tensor, velocity: Tensor) -> Tensor:
    """Return the squared difference (pair, y, x) that a flow leaves, and NaN where unseen."""
    canvas = Canvas.around(pairs, MARGIN)
    grid = canvas.pixels
    aligned = FramePairs(pairs, canvas).align(fill(canvas.embed(velocity)), slice(0, len(pairs)))
    left = grid.to_physical(aligned.difference_hat * band_pass(grid.k2, _BLUR, 2 * _DETAIL))
    return canvas.crop(left.square().masked_fill(aligned.seen < 0.5, torch.nan))
