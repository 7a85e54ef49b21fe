#!/usr/bin/env python3
"""Draws docs/axes.png: one motion on the screen, and its signs under each kind of axes."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

PANELS = (
    ("images and video", "x, u", "y, v", False),
    ("the same with y_axis=up", "x, u", "y, v", True),
    ("NetCDF, whichever way its rows run", "east, u", "north, v", True),
)


def arrow(axes: Axes, start: tuple, end: tuple, colour: str, bend: float = 0.0) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "lw": 2, "connectionstyle": f"arc3,rad={bend}"}
    axes.annotate("", end, start, arrowprops=style, annotation_clip=False)


def draw(axes: Axes, title: str, x: str, y: str, upward: bool) -> None:
    origin, sign = (0, "<") if upward else (6, ">")
    axes.set(xlim=(0, 8), ylim=(0, 6), xticks=[], yticks=[], aspect=1, facecolor="0.95")
    axes.set_title(title, pad=24)
    arrow(axes, (0, origin), (3, origin), "black")
    arrow(axes, (0, origin), (0, 3), "black")
    axes.text(1.5, origin + (-0.6 if upward else 0.25), x, ha="center")
    axes.text(-0.25, (origin + 3) / 2, y, ha="right", va="center", rotation=90)
    if x.startswith("x"):
        axes.text(7.8, 5.5, "first row", ha="right", color="0.4")
    arrow(axes, (1.2, 4.4), (3.2, 2.6), "tab:blue")
    axes.text(2.2, 1.4, f"u > 0, v {sign} 0", ha="center", color="tab:blue")
    arrow(axes, (4.9, 3.6), (6.9, 3.6), "tab:red", bend=-0.9)
    arrow(axes, (6.9, 3.4), (4.9, 3.4), "tab:red", bend=-0.9)
    axes.text(5.9, 1.4, f"vorticity {sign} 0", ha="center", color="tab:red")


if __name__ == "__main__":
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    for axes, panel in zip(figure.subplots(1, 3), PANELS, strict=True):
        draw(axes, *panel)
    figure.savefig(Path(__file__).parents[1] / "docs" / "axes.png", dpi=90)
