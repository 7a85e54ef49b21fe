"""One picture of a flow: arrows over a frame, speed, vorticity, divergence and error bars."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from torch import Tensor

from torchassim.flow import Flow
from torchassim.io.coordinates.units import Units
from torchassim.report.axes import map_axes
from torchassim.tables import Table

SIGNED_COLOURS, SPREAD_COLOURS = "RdBu_r", "magma"
_ARROWS = 30
_TRACKS, _CORES = 40, 15
_LINE: dict[str, Any] = {"linewidth": 1.1, "marker": "o", "markersize": 2.5, "markevery": [-1]}


def colour_limit(values: Tensor) -> float:
    """Return a size that all but a few of the values stay under, and never 0."""
    sizes = values[values.isfinite()].abs().numpy(force=True)
    return max(float(np.quantile(sizes, 0.998)), 1e-20) if sizes.size else 1.0


def spread_limit(spread: Tensor) -> float:
    """Return the top of a colour scale for error bars, which the wide ones at edges do not set."""
    widest = float(np.nanquantile(spread.numpy(force=True), 0.97))
    return max(4 * float(spread.nanmedian()), widest, 1e-20)


def positive_turn(units: Units) -> str:
    """Return the way that positive vorticity turns on the screen."""
    return "anticlockwise" if torch.linalg.det(units.jacobian[..., 0, 0]) < 0 else "clockwise"


def draw_flow(flow: Flow, index: int, image: Tensor, units: Units, title: str, path: Path) -> None:
    """Draw record `index` of a method's result in the user's units, over its frame (y, x).

    The panels' own coordinates are the method's pixels, which are square.
    """
    height, width = image.shape
    across, down = (max(5 * side / max(height, width), 2) for side in (width, height))
    columns = 2 if flow.velocity_std is None else 3
    figure = Figure(figsize=(columns * (across + 1.5), 2 * down + 1.5), layout="compressed")
    figure.suptitle(f"{title}, frame {float(flow.time[index]):.10g}", parse_math=False)
    table = np.asarray(figure.subplots(2, columns, sharex=True, sharey=True))
    arrows, *panels = np.concatenate([table[:, :2], table[:, 2:]], axis=None)
    velocity = flow.velocity[index]
    _draw_arrows(arrows, image, velocity, colour_limit(velocity.norm(dim=0)))
    flow, (speed_unit, rate_unit) = units.convert(flow), units.names
    speed = flow.velocity[index].norm(dim=0)
    limit = max(colour_limit(flow.vorticity[index]), colour_limit(flow.divergence[index]))
    signed = (SIGNED_COLOURS, -limit, limit, rate_unit)
    fields = {
        "speed": (speed, ("viridis", 0.0, colour_limit(speed), speed_unit)),
        f"vorticity (red turns {positive_turn(units)})": (flow.vorticity[index], signed),
        "divergence (red spreads)": (flow.divergence[index], signed),
    }
    if flow.velocity_std is not None:
        bars = (SPREAD_COLOURS, 0.0, spread_limit(flow.velocity_std[index]), speed_unit)
        for name, std in zip("uv", flow.velocity_std[index], strict=True):
            fields[f"standard deviation of {name}"] = (std, bars)
    for axes, (name, (field, style)) in zip(panels, fields.items(), strict=True):
        colours, low, high, unit = style
        shown = axes.imshow(field.numpy(force=True), cmap=colours, vmin=low, vmax=high)
        axes.set(title=name, facecolor="0.6")
        figure.colorbar(shown, ax=axes, shrink=0.85).set_label(unit, parse_math=False)
    if flow.vortices is not None:
        draw_tracks(panels[1], flow.vortices, float(flow.time[index]))
    for axes in (arrows, *panels):
        _mark_axes(axes, units, (height, width))
        axes.label_outer()
    figure.savefig(path, dpi=100, bbox_inches="tight")


def _mark_axes(axes: Axes, units: Units, shape: tuple[int, int]) -> None:
    sides = zip((axes.xaxis, axes.yaxis), map_axes(units, shape), shape[::-1], strict=True)
    for drawn, axis, size in sides:
        drawn.set_ticks([place * size - 0.5 for place in axis.ticks], list(axis.ticks.values()))
        drawn.set_label_text(axis.title, parse_math=False)


def _draw_arrows(axes: Axes, image: Tensor, velocity: Tensor, fastest: float) -> None:
    grey = image.numpy(force=True)
    seen = grey[np.isfinite(grey)]
    low, high = np.quantile(seen, [0.002, 0.998]) if seen.size else (0, 1)
    axes.imshow(grey, cmap="gray", vmin=low, vmax=low + 1.3 * (high - low))
    step = max(1, min(max(grey.shape) // _ARROWS, min(grey.shape) // 2))
    y, x = np.mgrid[step // 2 : grey.shape[0] : step, step // 2 : grey.shape[1] : step]
    u, v = velocity.numpy(force=True)[:, y, x]
    scale = max(fastest, 1e-3) / (1.5 * step)
    axes.quiver(x, y, u, v, color="gold", angles="xy", scale_units="xy", scale=scale, pivot="mid")
    axes.set(title="velocity", facecolor="slategray")


def draw_tracks(axes: Axes, vortices: Table, time: float) -> None:
    """Draw the tracks with most circulation, and the strongest vortices at one time, in pixels."""
    outlined = [withStroke(linewidth=2.6, foreground="white")]
    style: dict[str, Any] = {"color": "black", "path_effects": outlined, "clip_on": True}
    names, rows = vortices["id"].unique(return_inverse=True)
    records = vortices["time"].unique(return_inverse=True)[1]
    weights = rows.bincount(vortices["circulation"].abs())
    for name in names[weights.argsort(descending=True)[:_TRACKS]]:
        own = vortices["id"] == name
        absent = np.flatnonzero(np.diff(records[own].numpy()) > 1) + 1  # While it was out of view.
        track = (np.insert(vortices[axis][own].numpy(), absent, np.nan) for axis in "xy")
        axes.plot(*track, scalex=False, scaley=False, **_LINE, **style)
    now = torch.nonzero(vortices["time"] == time)[:, 0]
    for row in now[vortices["circulation"][now].abs().argsort(descending=True)[:_CORES]]:
        x, y, radius = (float(vortices[column][row]) for column in ("x", "y", "radius"))
        axes.add_artist(Circle((x, y), radius, fill=False, color="0.25", linewidth=0.6, ls="--"))
        label = str(int(vortices["id"][row]))
        axes.annotate(label, (x, y), (4, 4), textcoords="offset points", size=8, **style)
