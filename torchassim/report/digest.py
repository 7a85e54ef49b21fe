"""What the report keeps of a run as it streams by. Its size does not grow with the run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor

from torchassim.diagnostics.energy import Moments, energy_spectrum
from torchassim.diagnostics.residuals import displaced_frame_difference
from torchassim.fields.resize import resize
from torchassim.flow import Flag, Flow, records
from torchassim.frames import Frames
from torchassim.io.coordinates.units import Units

_SLIDES, _LONGEST_SIDE, _PIXELS = 50, 800, 5_000_000
"""The most records that are kept, and their most pixels: along a side, and all together."""
_ARROWS, _POINTS, _CURVES = 28, 400, 16

_Item = TypeVar("_Item")


@dataclass
class Slide:
    """One record at a reduced size: a position of the report's slider."""

    time: float
    """In frames."""
    arrows: Tensor
    """(2, rows, columns): the velocity in pixels, on cells that tile the frame."""
    fields: dict[str, Tensor]
    """(y, x) each, in the user's units, by name."""
    figures: dict[str, float]

    @property
    def fluid(self) -> Tensor:
        return ~self.fields["speed"].isnan()


@dataclass
class Curve:
    """Every `stride`-th point of a series, and its last. The stride doubles as the series grows."""

    points: list[tuple[float, float]] = field(default_factory=list)
    stride: int = 1
    count: int = 0

    def add(self, x: float, y: float) -> None:
        if (self.count - 1) % self.stride and self.points:
            self.points.pop()
        if len(self.points) >= _POINTS:
            self.points, self.stride = self.points[::2], 2 * self.stride
        self.points.append((x, y))
        self.count += 1


class Digest:
    """Takes the figures of a method's iterations, and its pieces in pixels and frames, on the CPU.

    Args:
        times: Those of the records that are due. Some of these, evenly spread, become slides.
        shape: The (rows, columns) of a record.
        frames: The images, or None if the input has none.
    """

    def __init__(
        self, times: Sequence[float], shape: tuple[int, int], units: Units, frames: Frames | None
    ) -> None:
        self.shape, self.units, self._frames = shape, units, frames
        self.slides: list[Slide] = []
        self.curves: dict[str, Curve] = {}
        self.velocity, self.seen, self.arrows = Moments(), Moments(), Moments()
        """In the user's units; 1 where seen; and the arrows, in pixels."""
        self.energy, self.wavenumbers = Moments(), torch.zeros(0)
        self._chosen = set(evenly(times, _SLIDES))
        self._due = set(times[:2]) | self._chosen
        self._previous: Flow | None = None
        self._iterations = 0
        every = slice(None, None, max(1, min(max(shape) // _LONGEST_SIDE, min(shape) // 8)))
        self._sampled = (..., every, every)
        """The pixels whose moments are kept: no fewer than a map shows."""
        self._arrow_cells = _scaled(shape, min(1, _ARROWS / max(shape)))
        area = len(self._chosen) * shape[0] * shape[1]
        self._size = _scaled(shape, min(1, _LONGEST_SIDE / max(shape), math.sqrt(_PIXELS / area)))

    def add_figures(self, scalars: Mapping[str, float]) -> None:
        self._iterations += 1
        for tag, value in scalars.items():
            if tag in self.curves or len(self.curves) < _CURVES:
                self.curves.setdefault(tag, Curve()).add(self._iterations, float(value))

    def add(self, piece: Flow) -> None:
        for index, time in enumerate(piece.time.tolist()):
            record = records(piece, slice(index, index + 1))
            dry = record.flag[0] == Flag.NO_FLUID
            converted = self.units.convert(record)
            velocity = converted.velocity[0].masked_fill(dry, torch.nan)
            arrows = _averaged(record.velocity[0].masked_fill(dry, torch.nan), self._arrow_cells)
            self.velocity.add(velocity[self._sampled])
            self.arrows.add(arrows)
            seen = (record.flag[0] == Flag.SEEN).float().masked_fill(dry, torch.nan)
            self.seen.add(seen[self._sampled])
            if time in self._chosen:
                self.slides.append(self._slide(time, arrows, converted, dry))
                self.wavenumbers, energy = energy_spectrum(velocity)
                self.energy.add(energy)
            if self._frames is not None:
                self._add_images(self._frames, time, record)

    def reduced(self, values: Tensor) -> Tensor:
        """Return (..., y, x) at the size of a slide."""
        return _averaged(values, self._size)

    def _slide(self, time: float, arrows: Tensor, converted: Flow, dry: Tensor) -> Slide:
        fields = {"speed": torch.hypot(*converted.velocity[0])}
        fields |= {"vorticity": converted.vorticity[0], "divergence": converted.divergence[0]}
        if converted.velocity_std is not None:
            fields["error_bar"] = torch.hypot(*converted.velocity_std[0])
        fields = {name: values.masked_fill(dry, torch.nan) for name, values in fields.items()}
        figures = {"speed": _rms(fields["speed"])}
        if "error_bar" in fields:
            figures["error_bar"] = float(fields["error_bar"].nanmedian())
        return Slide(time, arrows, {name: self.reduced(f) for name, f in fields.items()}, figures)

    def _add_images(self, frames: Frames, time: float, record: Flow) -> None:
        """Give a slide its frame, and the residual of the pair of frames that ends there.

        The first slide of a sequence has to wait for the second record, and shares its pair.
        """
        number = frames.record_at(time)
        if not frames.paired and frames.times[number] != time:
            return  # This record lies between frames.
        previous, self._previous = record if frames.paired else self._previous, record
        if time not in self._due or previous is None:
            return
        first = 2 * number if frames.paired else number - 1
        images, times = frames.load(first, first + 2), frames.times[first : first + 2]
        velocity = (previous.velocity[0] + record.velocity[0]).to(images.device) / 2
        residual = displaced_frame_difference(images, velocity * (times[1] - times[0]))
        still = displaced_frame_difference(images, 0 * velocity).where(~residual.isnan(), torch.nan)
        for slide in self.slides[-2:]:
            if "image" not in slide.fields:
                image = images[int(slide.time == times[1])]
                slide.fields["image"] = self.reduced(image)
                slide.fields["residual"] = self.reduced(residual.square()).sqrt()
                slide.figures |= {"residual": _rms(residual), "residual_no_motion": _rms(still)}


def evenly(items: Sequence[_Item], most: int) -> list[_Item]:
    """Return at most so many of the items, evenly spread from the first to the last."""
    count = min(len(items), most)
    return [items[n * (len(items) - 1) // max(count - 1, 1)] for n in range(count)]


def _scaled(shape: tuple[int, int], zoom: float) -> list[int]:
    return [max(1, round(zoom * side)) for side in shape]


def _averaged(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Return local means on the CPU, with NaN where most of a cell is."""
    share = resize((~values.isnan()).to(values.dtype), shape)
    means = resize(values.nan_to_num(), shape) / share
    return means.masked_fill(share < 0.5, torch.nan).float().cpu()


def _rms(values: Tensor) -> float:
    return float(values.double().square().nanmean().sqrt())
