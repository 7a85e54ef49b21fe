"""Members that blow up."""

import logging

import torch
from torch import Tensor

from torchassim.fields.biot_savart import velocity_of
from torchassim.fields.grid import SpectralGrid

log = logging.getLogger(__name__)

_OUTLYING = 10.0  # A member so many times as fast as the median one has blown up. A heuristic.


class BlowUp(Exception):
    """Too few members are sound to go on from."""


def without_blow_ups(members: Tensor, grid: SpectralGrid) -> Tensor:
    """Replace members that are not finite, far faster than most, or too fast to be filmed.

    Each becomes the mirror image of a sound one, about their mean.
    """
    speed = velocity_of(members, grid).abs().amax((-3, -2, -1)).nan_to_num(torch.inf)
    lost = (speed > _OUTLYING * speed.median() + 1) | (speed > max(grid.size) / 2)
    count = int(lost.sum())
    if count == 0:
        return members
    if 2 * count >= len(members):
        raise BlowUp(f"{count} of {len(members)} members blew up")
    log.warning("%d of %d members blew up, and were replaced.", count, len(members))
    sound, members = members[~lost], members.clone()
    members[lost] = 2 * sound.mean(0) - sound[:count]
    return members
