"""Tables and figures that set several methods side by side."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from torch import Tensor

from torchassim.analysis.comparison import COLUMNS, Entry
from torchassim.analysis.scores import vorticity_by_differences
from torchassim.report.picture import SIGNED_COLOURS, colour_limit


def draw_errors(entries: Mapping[str, Entry], path: Path) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    velocity, vorticity = np.asarray(figure.subplots(1, 2))
    for index, (name, entry) in enumerate(entries.items()):
        frames, scores, colour = list(entry.scores), np.array([*entry.scores.values()]), f"C{index}"
        velocity.plot(frames, scores[:, 0], color=colour, label=name)
        velocity.plot(frames, scores[:, 2], color=colour, linestyle=":")
        vorticity.plot(frames, scores[:, 1], color=colour)
    velocity.set(title="velocity (dotted: spread)", ylabel="RMS error (pixels per frame)")
    vorticity.set(title="vorticity", ylabel="RMS error (per frame)")
    for axes in (velocity, vorticity):
        axes.set(xlabel="frame", yscale="log")
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 3, 5)), minor_formatter=NullFormatter())
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=len(entries), frameon=False)
    figure.savefig(path, dpi=110)


def draw_vorticities(entries: Mapping[str, Entry], truth: Tensor, frame: int, path: Path) -> None:
    velocities = {"truth": truth} | {name: entry.pictured for name, entry in entries.items()}
    limit, rows = colour_limit(vorticity_by_differences(truth)), math.ceil(len(velocities) / 3)
    figure = Figure(figsize=(11, 3.4 * rows), layout="compressed")
    figure.suptitle(f"vorticity at frame {frame} (red turns clockwise)")
    for index, (name, velocity) in enumerate(velocities.items(), start=1):
        axes = figure.add_subplot(rows, 3, index)
        vorticity = vorticity_by_differences(velocity).numpy(force=True)
        shown = axes.imshow(vorticity, cmap=SIGNED_COLOURS, vmin=-limit, vmax=limit)
        axes.set(title=name, xlabel="x (pixels)", ylabel="y (pixels)", facecolor="0.6")
        axes.label_outer()
    figure.colorbar(shown, ax=figure.axes, label="per frame", shrink=0.7)
    figure.savefig(path, dpi=110)


def markdown_table(entries: Mapping[str, Entry], frames: Sequence[int]) -> str:
    """Return the RMS of each column over some frames."""
    rows = [["method", *COLUMNS, "CPU s per frame"], ["---"] * (len(COLUMNS) + 2)]
    for name, entry in entries.items():
        rms = torch.tensor([entry.scores[frame] for frame in frames]).square().nanmean(0).sqrt()
        rows.append([name, *(_text(x, ".4f") for x in rms.tolist()), f"{entry.cpu_seconds:.2f}"])
    units = "Velocity and spread are in pixels per frame, and vorticity is per frame."
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"RMS over frames {frames[0]} to {frames[-1]}. {units}\n\n{table}"


def write_csv(entries: Mapping[str, Entry], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["method", "frame", *COLUMNS])
        for name, entry in entries.items():
            for frame, values in entry.scores.items():
                writer.writerow([name, frame, *(_text(value, ".6g") for value in values)])


def _text(value: float, form: str) -> str:
    return "" if math.isnan(value) else format(value, form)
