"""Where a flow fails to carry one image onto the next."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.fields.warp import sample


def mismatch(images: Tensor, displacement: Tensor) -> Tensor:
    """Return I₁(x + w/2) - I₀(x - w/2) less its mean, for images (2, y, x) and w (2, y, x).

    It is NaN where either end of a path is unseen or outside.
    """
    border = (1, 1, 1, 1)
    level = images.nanmean((1, 2), keepdim=True)  # Taken out first, since it can dwarf the rest.
    padded = F.pad((images - level).float(), border, value=torch.nan)
    half = F.pad(displacement.nan_to_num().float(), border) / 2
    before, after = sample(padded[:, None], torch.stack([-half, half]), "bicubic")[:, 0, 1:-1, 1:-1]
    return after - before - (after - before).nanmean()
