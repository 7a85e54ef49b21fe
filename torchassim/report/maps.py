"""The report's maps: those that follow the slider, and those of the whole run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchassim.diagnostics.energy import turbulence_intensity
from torchassim.report.axes import Scale, number
from torchassim.report.digest import Digest
from torchassim.report.painting import Colours, arrow_path
from torchassim.report.picture import (
    SIGNED_COLOURS,
    SPREAD_COLOURS,
    colour_limit,
    positive_turn,
    spread_limit,
)

FEWEST_RECORDS = 3
"""For fluctuations. The two records of a single pair come from one measurement."""
_CHARACTERS, _CHARACTERS_EACH = 12_000_000, 500_000
"""Of all the slides' pictures together, and of any one picture."""
_BOX, _THINNEST, _SAMPLES = 340, 40, 200_000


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
