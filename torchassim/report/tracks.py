"""The tracks of vortices, drawn over a panel whose coordinates are a method's pixels."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke

from torchassim.tables import Table

_TRACKS, _CORES = 40, 15
_LINE: dict[str, Any] = {"linewidth": 1.1, "marker": "o", "markersize": 2.5, "markevery": [-1]}


def draw_tracks(axes: Axes, vortices: Table, time: float) -> None:
    """Draw the tracks with the most circulation, and the strongest vortices at one time."""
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
