"""The report's line charts: the spectrum, the figures of each frame, and the convergence."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torchassim.report.axes import Axis, Scale
from torchassim.report.digest import Digest, evenly

Points = Sequence[tuple[float, float]]

_MOST_POINTS = 400
_FIGURES = {
    "cost": ("Terms of the cost", "no unit"),
    "fit/change": ("Change of the flow in each loop", "pixels per step"),
    "fit/noise_over_contrast": ("Image noise, as estimated", "share of the contrast"),
    "fit/grid_spacing": ("Spacing of the grid", "pixels"),
    "filter/spread": ("Spread of the ensemble", "pixels per step"),
    "filter/innovation": ("Innovation", "no unit"),
    "filter/effective_sample_size": ("Effective sample size", "members"),
    "filter/weight_exponent": ("Exponent of the weights", "no unit"),
    "filter/random_walk": ("Random walk of the vortices", "pixels per step"),
    "filter/circulation_change": ("Change of circulation", "share per step"),
    "filter/radius_change": ("Change of radius", "share per step"),
    "particles": ("Vortices and sources found", "number"),
}
"""Titles and units, by the tag of an observer's figure, or by the group of tags in one chart."""
_COST = "The data term counts from the start of each loop, so it nears 0 as the fit settles."


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    across: Axis
    up: Axis
    lines: dict[str, Points]
    """Places, from (0, 0) at the top left to (1, 1), by the name in the legend."""
    guides: dict[str, Points]
    """The same for lines that are no data."""


def spectrum_chart(digest: Digest) -> list[Chart]:
    """Return the mean of the slides' spectra in the user's units, unless the flow is uniform."""
    units = digest.units
    cell = float(torch.linalg.det(units.jacobian.movedim((0, 1), (-2, -1))).abs().median().sqrt())
    k, energy = (digest.wavenumbers / cell).tolist(), (digest.energy.mean * cell).tolist()
    floor = 1e-12 * max(energy)
    points = [(x, y) for x, y in zip(k, energy, strict=True) if y > floor]
    if len(points) < 2:
        return []
    start, peak = max(points[: 1 + len(points) // 2], key=lambda point: point[1])
    guides = {
        f"slope {name}": [(x, 3 * peak * (x / start) ** slope) for x in (start, points[-1][0])]
        for name, slope in (("-5/3", -5 / 3), ("-3", -3))
    }
    length = units.spatial_axes.unit or "unit"
    time = "frame" if units.time_axis.seconds is None else "s"
    caption = (
        "The fall at the finest scales is the method's resolution, and need not be the flow's."
    )
    axes = f"wavenumber (cycles per {length})", f"E ({length}³ / {time}²)"
    return _chart("Energy spectrum", caption, axes, {"E(k)": points}, guides, logarithmic=True)


def frame_charts(digest: Digest, metrics: Mapping[str, Any]) -> list[Chart]:
    def lines(**labels: str) -> dict[str, Points]:
        return {
            label: [(s.time, s.figures[name]) for s in digest.slides if name in s.figures]
            for name, label in labels.items()
        }

    speeds = lines(speed="RMS speed", error_bar="median error bar")
    residuals = lines(residual="with the flow", residual_no_motion="with no motion")
    scores: dict[str, Points] = {
        label: evenly(list(metrics.get(f"{name}_by_frame", {}).items()), _MOST_POINTS)
        for name, label in (("error", "RMS error"), ("spread", "RMS error bar"))
    }
    fitted = "Of the frames as they were read. The flow was fitted to them, which flatters it."
    return [
        *_chart("Speed", "", ("frame", digest.units.names[0]), speeds),
        *_chart("RMS residual", fitted, ("frame", "image value"), residuals),
        *_chart("Error against the truth", "", ("frame", "pixels per frame"), scores),
    ]


def convergence_charts(digest: Digest) -> list[Chart]:
    groups: dict[str, dict[str, Points]] = {}
    for tag, curve in digest.curves.items():
        group, _, name = tag.rpartition("/")
        if group != "flow":  # A two-frame method's speed, which says nothing of convergence.
            lines = groups.setdefault(group if group in _FIGURES else tag, {})
            lines[name.replace("_", " ")] = curve.points
    step = "outer loop, over all levels and windows" if "cost" in groups else "step of the method"
    charts = []
    for key, lines in groups.items():
        title, unit = _FIGURES.get(key, (key, ""))
        charts += _chart(title, _COST * (key == "cost"), (step, unit), lines)
    return charts


def _chart(
    title: str,
    caption: str,
    titles: tuple[str, str],
    lines: Mapping[str, Points],
    guides: Mapping[str, Points] | None = None,
    logarithmic: bool = False,
) -> list[Chart]:
    """Return a chart of the lines that have finite points, or none if none has."""
    finite = {name: [p for p in line if math.isfinite(p[1])] for name, line in lines.items()}
    finite, guides = {name: line for name, line in finite.items() if line}, guides or {}
    if not finite:
        return []
    xs, ys = zip(*(p for line in (*finite.values(), *guides.values()) for p in line), strict=True)
    across = _scale(xs, logarithmic)
    wide = logarithmic or max(ys) > 30 * min(ys) > 0
    up = _scale(ys if wide else (0, *ys), wide)

    def placed(some: Mapping[str, Points]) -> dict[str, Points]:
        return {n: [(across.place(x), 1 - up.place(y)) for x, y in s] for n, s in some.items()}

    axes = across.axis(titles[0], whole=True), up.axis(titles[1], upward=True)
    return [Chart(title, caption, *axes, placed(finite), placed(guides))]


def _scale(values: Iterable[float], logarithmic: bool) -> Scale:
    """Return a scale with a margin around the values."""
    low, *_, high = sorted(2 * list(values))
    if logarithmic:
        margin = max(high / low, 2) ** 0.04
        return Scale(low / margin, high * margin, logarithmic=True)
    margin = 0.04 * (high - low) or 1
    return Scale(low - margin, high + margin)
