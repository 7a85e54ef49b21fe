"""Tables and figures that set several methods side by side."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from torchassim.diagnostics.comparison import SPREAD, UNITS, VELOCITY, Results
from torchassim.diagnostics.energy import energy_spectrum
from torchassim.diagnostics.scores import nearest_vortices, vorticity_by_differences
from torchassim.report.picture import SIGNED_COLOURS, colour_limit, draw_tracks
from torchassim.tables import Table


def draw_errors(results: Results, path: Path) -> None:
    """Draw each score over time: the mean of the runs, in a band of their range."""
    drawn = [column for column in results.columns if column != SPREAD]
    figure = Figure(figsize=(max(11, 4.6 * len(drawn)), 4.6), layout="constrained")
    for axes, column in zip(np.ravel(figure.subplots(1, len(drawn))), drawn, strict=True):
        with_spread = column == VELOCITY and SPREAD in results.columns
        for index, name in enumerate(results.runs):
            scores = dict(zip(results.columns, results.scores(name).unbind(-1), strict=True))
            runs, colour = scores[column], f"C{index}"
            axes.plot(results.times, runs.mean(0), ".-", markersize=3, color=colour, label=name)
            axes.fill_between(results.times, runs.amin(0), runs.amax(0), color=colour, alpha=0.2)
            if with_spread:
                axes.plot(results.times, scores[SPREAD].mean(0), color=colour, linestyle=":")
        axes.set(title=column + " (dotted: spread)" * with_spread, ylabel=UNITS[column])
        axes.set(xlabel="frame")
        low, high = axes.dataLim.intervaly
        if high > 3 * low > 0:
            axes.set(yscale="log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_minor_formatter(NullFormatter())
            axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    _save_with_legend(figure, axes, path)


def draw_vorticities(results: Results, frame: float, path: Path) -> None:
    """Draw the first run of each method at one frame, with its tracks, beside any truth."""
    reference = results.reference
    shown = {
        name: (run[0].pictured.velocity[0], run[0].vortices) for name, run in results.runs.items()
    }
    if frame in reference.truth:
        shown = {"truth": (reference.truth[frame], reference.vortices)} | shown
    limit = colour_limit(vorticity_by_differences(next(iter(shown.values()))[0]))
    across = min(len(shown), 3 + (len(shown) > 6))
    down = math.ceil(len(shown) / across)
    figure = Figure(figsize=(12, 11 / across * down + 0.5), layout="compressed")
    figure.suptitle(f"vorticity at frame {frame:g} (red turns clockwise)")
    for index, (name, (velocity, vortices)) in enumerate(shown.items(), start=1):
        axes = figure.add_subplot(down, across, index)
        vorticity = vorticity_by_differences(velocity).numpy(force=True)
        image = axes.imshow(vorticity, cmap=SIGNED_COLOURS, vmin=-limit, vmax=limit)
        if vortices is not None:
            draw_tracks(axes, vortices, frame)
        axes.set(title=name, xlabel="x (pixels)", ylabel="y (pixels)", facecolor="0.6")
        axes.label_outer()
    figure.colorbar(image, ax=figure.axes, label="per frame", shrink=0.7)
    figure.savefig(path, dpi=110)


def draw_coordinates(results: Results, true: Table, path: Path) -> None:
    """Draw x and y of each true vortex over time, and of the nearest vortex in each run."""
    names = true["id"].unique().tolist()[:8]
    figure = Figure(figsize=(max(11, 3.2 * len(names)), 6.5), layout="constrained")
    panels = np.reshape(figure.subplots(2, len(names), sharex=True), (2, -1))
    for pair, identity in zip(panels.T, names, strict=True):
        own = {column: values[true["id"] == identity] for column, values in true.items()}
        for index, (name, runs) in enumerate(results.runs.items()):
            found = [
                nearest_vortices(run.vortices, own) for run in runs if run.vortices is not None
            ]
            for axes, axis in zip(pair, "xy", strict=True):
                for number, track in enumerate(found):
                    label = None if number else name
                    axes.plot(own["time"], track[axis], color=f"C{index}", lw=0.8, label=label)
        for axes, axis in zip(pair, "xy", strict=True):
            axes.plot(own["time"], own[axis], "k:", label="truth")
            axes.set(title=f"{axis} of vortex {identity}", xlabel="frame", ylabel="pixels")
    _save_with_legend(figure, panels[0, 0], path)


def draw_spectra(results: Results, frame: float, path: Path) -> None:
    """Draw the energy spectra of the truth and of each method at one frame, and of their errors."""
    truth = results.reference.truth[frame]
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    flows, errors = figure.subplots(1, 2, sharey=True)
    for axes, title in ((flows, "velocity"), (errors, "error of the velocity")):
        axes.loglog(*energy_spectrum(truth), "k:", label="truth", zorder=3)
        axes.set(title=f"{title}, at frame {frame:g}", xlabel="k (cycles per pixel)")
        axes.grid(alpha=0.3)
    for name, runs in results.runs.items():
        velocity = runs[0].pictured.velocity[0]
        flows.loglog(*energy_spectrum(velocity), label=name)
        errors.loglog(*energy_spectrum(velocity - truth))
    flows.set(ylabel="E(k) (pixels³ per frame²)")
    _save_with_legend(figure, flows, path)


def _save_with_legend(figure: Figure, labelled: Axes, path: Path) -> None:
    handles, labels = labelled.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=110)


def markdown_table(
    results: Results, frames: Sequence[float], published: Mapping[str, Sequence[float | None]]
) -> str:
    """Return the RMS of each column over some frames and all runs, above a paper's figures."""
    chosen = [results.times.index(frame) for frame in frames]
    rows = [["method", *results.columns, "CPU s per frame"], ["---"] * (len(results.columns) + 2)]
    for name, runs in results.runs.items():
        rms = results.scores(name)[:, chosen].square().nanmean((0, 1)).sqrt().tolist()
        seconds = torch.tensor([entry.cpu_seconds for entry in runs]).mean()
        rows.append([name, *(_text(value, ".4f") for value in rms), f"{seconds:.2f}"])
    for name, figures in published.items():
        rows.append([name, *("" if value is None else f"{value:g}" for value in figures), ""])
    seeds = f", and {len(runs)} seeds" * (len(runs) > 1)
    units = "; ".join(f"{column}: {UNITS[column]}" for column in results.columns)
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"RMS over frames {frames[0]:g} to {frames[-1]:g}{seeds}. Units of {units}.\n\n{table}"


def write_csv(results: Results, path: Path) -> None:
    """Write each score at each frame: the RMS over the runs."""
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["method", "frame", *results.columns])
        for name in results.runs:
            scores = results.scores(name).square().mean(0).sqrt().tolist()
            for frame, values in zip(results.times, scores, strict=True):
                writer.writerow([name, frame, *(_text(value, ".6g") for value in values)])


def _text(value: float, form: str) -> str:
    return "" if math.isnan(value) else format(value, form)
