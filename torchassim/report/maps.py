"""The report's maps, as pictures and arrows: those that follow the slider, and the time means."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace

import matplotlib
import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchassim.diagnostics.energy import turbulence_intensity
from torchassim.report.axes import Scale, number
from torchassim.report.digest import Digest
from torchassim.report.picture import (
    SIGNED_COLOURS,
    SPREAD_COLOURS,
    colour_limit,
    positive_turn,
    spread_limit,
)

UNSEEN, NO_FLUID = "#5b7fa6", "#b3a58a"
_SHADES = 253
"""An odd number, so that zero has a shade of its own on a signed scale."""
_HEAD = -0.3 * np.exp(0.45j * np.array([1, -1]))
"""The barbs of an arrow's head, as multiples of the arrow."""
FEWEST_RECORDS = 3
"""For fluctuations. The two records of a single pair come from one measurement."""
_CHARACTERS, _CHARACTERS_EACH = 12_000_000, 500_000
"""Of all the slides' pictures together, and of any one picture."""
_BOX, _THINNEST, _SAMPLES = 340, 40, 200_000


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


@dataclass(frozen=True)
class Map:
    name: str
    title: str
    caption: str
    unit: str
    colours: Colours
    pictures: Sequence[str] = ()
    """A data URL for each slide, or just one."""
    arrows: Sequence[str] = ()
    """An SVG path for each picture, or none."""


def box_of(shape: tuple[int, int]) -> tuple[int, int]:
    """Return the width and the height of a map, in the units of its drawing."""
    height, width = (max(round(_BOX * side / max(shape)), _THINNEST) for side in shape)
    return width, height


def animated_maps(digest: Digest) -> list[Map]:
    """Return a map for each field that all the slides have. Its scale holds for all of them."""
    slides, maps = digest.slides, _unpainted_maps(digest)
    most = min(_CHARACTERS // (len(maps) * len(slides)), _CHARACTERS_EACH)
    maps = [
        replace(m, pictures=[m.colours.paint(s.fields[m.name], s.fluid, most) for s in slides])
        for m in maps
    ]
    fastest = _nonzero(colour_limit(torch.stack([slide.arrows for slide in slides]).norm(dim=1)))
    arrows = [arrow_path(slide.arrows, fastest, *box_of(digest.shape)) for slide in slides]
    return [replace(maps[0], arrows=arrows), *maps[1:]]


def _unpainted_maps(digest: Digest) -> list[Map]:
    names = set.intersection(*(set(slide.fields) for slide in digest.slides))
    values = {n: torch.stack([slide.fields[n] for slide in digest.slides]) for n in names}
    values = {name: _finite_sample(fields) for name, fields in values.items()}
    speed, rate = digest.units.names
    arrows = "Arrows grow with the speed."
    turning = _nonzero(colour_limit(values["vorticity"]))
    spreading = max(colour_limit(values["divergence"]), turning / 20)
    turn = f"Red turns {positive_turn(digest.units)}."
    share = f"Red spreads. The scale is {number(spreading / turning, 2)} times the vorticity's."
    maps = [
        Map("speed", "Speed", arrows * ("image" not in names), speed, _sequential(values["speed"])),
        Map("vorticity", "Vorticity", turn, rate, _diverging(turning)),
        Map("divergence", "Divergence", share, rate, _diverging(spreading)),
    ]
    if "error_bar" in names:
        colours = Colours(SPREAD_COLOURS, Scale(0, _nonzero(spread_limit(values["error_bar"]))))
        caption = "√(u_std² + v_std²): the expected length of the error."
        maps.append(Map("error_bar", "Error bars", caption, speed, colours))
    if "image" in names:
        low, high = np.quantile(values["image"].numpy(), [0.002, 0.998]).tolist()
        grey = Colours("gray", Scale(low, low + (high - low or abs(low) or 1)))
        maps.insert(0, Map("image", "Flow over the frames", arrows, "image value", grey))
        caption = "What still differs between two frames once the flow has moved them together."
        colours = _sequential(values["residual"], SPREAD_COLOURS)
        maps.append(Map("residual", "Residual", caption, "image value", colours))
    return maps


def time_mean_maps(digest: Digest) -> list[Map]:
    """Return the mean flow, the turbulence intensity and, if there were gaps, the share seen."""
    mean, count = digest.velocity.mean, digest.velocity.records

    def drawn(name: str, title: str, caption: str, unit: str, field: Tensor) -> Map:
        field = digest.reduced(field)
        percent = Colours("cividis", Scale(0, 100))
        colours = percent if name == "seen" else _sequential(_finite_sample(field))
        picture = colours.paint(field, ~field.isnan(), _CHARACTERS_EACH)
        return Map(name, title, caption, unit, colours, [picture])

    caption = f"Of {count} records. The colour is the speed of the mean."
    speed = drawn("mean", "Mean flow", caption, digest.units.names[0], torch.hypot(*mean))
    arrows = digest.arrows.mean
    path = arrow_path(arrows, _nonzero(colour_limit(arrows.norm(dim=0))), *box_of(digest.shape))
    maps = [replace(speed, arrows=[path])]
    if count >= FEWEST_RECORDS:
        caption = "√((u'² + v'²) / 2) over time, as a share of the RMS speed of the mean flow."
        intensity = 100 * turbulence_intensity(digest.velocity)
        maps.append(drawn("intensity", "Turbulence intensity", caption, "%", intensity))
    if (digest.seen.mean < 1).any():
        caption = "In the other records, the method filled the flow in."
        maps.append(drawn("seen", "Share seen", caption, "% of records", 100 * digest.seen.mean))
    return maps


def _finite_sample(values: Tensor) -> Tensor:
    """Return enough of the finite values to set a scale by, and at least one."""
    some = values.flatten()[:: 1 + 2 * (values.numel() // _SAMPLES // 2)]
    some = some[some.isfinite()]
    return some if len(some) else torch.zeros(1)


def _nonzero(limit: float) -> float:
    """A field of zeros has no size of its own."""
    return limit if limit > 1e-20 else 1.0


def _sequential(values: Tensor, colours: str = "viridis") -> Colours:
    return Colours(colours, Scale(0, _nonzero(colour_limit(values))))


def _diverging(limit: float) -> Colours:
    return Colours(SIGNED_COLOURS, Scale(-limit, limit))
