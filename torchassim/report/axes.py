"""The ticks and the titles of axes."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.ticker import MaxNLocator

from torchassim.io.coordinates.units import Units


@dataclass(frozen=True)
class Axis:
    title: str
    ticks: dict[float, str]
    """Each label, by its place: from 0 at the left or the top to 1 at the other end."""


@dataclass(frozen=True)
class Scale:
    """From values to places between 0 and 1."""

    low: float
    high: float
    logarithmic: bool = False

    def place(self, value: float) -> float:
        if self.logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def axis(self, title: str, *, upward: bool = False, whole: bool = False) -> Axis:
        values = _round_values(self.low, self.high, 6, whole)
        if self.logarithmic:
            first, last = math.floor(math.log10(self.low)), math.ceil(math.log10(self.high))
            leads = (1, 2, 5) if last - first < 4 else (1,)
            powers = range(first, last + 1, 1 + (last - first) // 9)
            values = [lead * 10.0**power for power in powers for lead in leads]
        places = {self.place(value): number(value, 7) for value in values}
        inside = {place: label for place, label in places.items() if -1e-9 < place < 1 + 1e-9}
        return Axis(title, {1 - p if upward else p: label for p, label in inside.items()})


def number(value: float, digits: int = 3) -> str:
    """Return a number in few characters."""
    lead, _, power = f"{value + 0.0:.{digits}g}".partition("e")
    return f"{lead}e{int(power)}" if power else lead


def map_axes(units: Units, shape: tuple[int, int]) -> tuple[Axis, Axis]:
    """Return the user's x and y, along the bottom and the left of a method's grid."""
    size, axes = shape[::-1], []
    for side, name in enumerate(units.spatial_axes.axes):
        points = torch.tensor([0.0, size[1] - 1]).repeat(size[side], 1)
        points[:, side] = torch.arange(size[side])
        values = units.locate(points)[:, side].numpy()
        unit = "°" if units.spatial_axes.spherical else units.spatial_axes.coordinate_units[side]
        if unit == "m" and np.abs(values).max() >= 1e4:
            unit, values = "km", values / 1000
        order = np.argsort(values)
        ticks = _round_values(values.min(), values.max(), max(2, round(6 * size[side] / max(size))))
        places = (np.interp(ticks, values[order], order) + 0.5) / size[side]
        labels = {float(place): number(tick, 8) for place, tick in zip(places, ticks, strict=True)}
        axes.append(Axis(f"{name} ({unit})" if unit else name, labels))
    return axes[0], axes[1]


def _round_values(low: float, high: float, count: int, whole: bool = False) -> list[float]:
    ticks = MaxNLocator(count, steps=[1, 2, 5], integer=whole).tick_values(low, high)
    slack = 1e-6 * (high - low)
    return [float(tick) for tick in ticks if low - slack <= tick <= high + slack]
