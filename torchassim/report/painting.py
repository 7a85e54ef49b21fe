"""Fields as pictures, and velocities as arrows, in the text of a page."""

import base64
import io
from dataclasses import dataclass

import matplotlib
import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchassim.report.axes import Scale

UNSEEN, NO_FLUID = "#5b7fa6", "#b3a58a"
_SHADES = 253
"""An odd number, so that zero has a shade of its own on a signed scale."""
_HEAD = -0.3 * np.exp(0.45j * np.array([1, -1]))
"""The barbs of an arrow's head, as multiples of the arrow."""


@dataclass(frozen=True)
class Colours:
    name: str
    """Of a colour map of matplotlib's."""
    scale: Scale

    def shades(self, count: int) -> list[str]:
        values = matplotlib.colormaps[self.name](np.linspace(0, 1, count))
        return [matplotlib.colors.to_hex(value) for value in values]

    def paint(self, values: Tensor, fluid: Tensor, most: int) -> str:
        """Return a field (y, x) as a data URL of at most so many characters. NaN is unseen."""
        low, high = self.scale.low, self.scale.high
        shade = (((values.double() - low) / (high - low)).clamp(0, 1) * (_SHADES - 1)).round()
        shade = torch.where(fluid, shade.nan_to_num(_SHADES), _SHADES + 1)
        picture = Image.fromarray(shade.byte().numpy(force=True))
        palette = matplotlib.colormaps[self.name](np.linspace(0, 1, _SHADES), bytes=True)[:, :3]
        picture.putpalette(palette.tobytes() + bytes.fromhex(UNSEEN[1:] + NO_FLUID[1:]))
        return _url_within(picture, most)


def arrow_path(arrows: Tensor, fastest: float, width: float, height: float) -> str:
    """Return an SVG path for velocities (2, rows, columns) on cells that tile a box."""
    u, v = arrows.double().numpy(force=True)
    rows, columns = u.shape
    y, x = np.indices(u.shape) + 0.5
    shafts = (u + 1j * v) / fastest
    shafts *= 1.4 * max(width / columns, height / rows) / np.maximum(np.abs(shafts) / 2, 1)
    tails = x * width / columns + 1j * y * height / rows - shafts / 2
    tails, shafts = tails[np.isfinite(shafts)], shafts[np.isfinite(shafts)]
    left, right = _HEAD[:, None] * shafts
    steps = np.stack([tails, shafts, left, -left, right], axis=1).view(np.float64)
    form = "M%.1f %.1fl%.1f %.1fm%.1f %.1fl%.1f %.1f %.1f %.1f"
    return form * len(steps) % tuple(steps.ravel().tolist())


def _url_within(picture: Image.Image, most: int) -> str:
    """Return a PNG if that fits, and otherwise a JPEG, scaled down as far as needed."""
    url = _url(picture, "png", compress_level=3)
    picture = picture.convert("RGB")
    while len(url) > most and picture.size != (1, 1):
        url = _url(picture, "jpeg", quality=80)
        picture = picture.resize((max(1, picture.width * 3 // 4), max(1, picture.height * 3 // 4)))
    return url


def _url(picture: Image.Image, kind: str, **options: int) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
