"""The images as a method gets them: cropped, masked and on square cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchassim.flow import Flag, Flow, tables
from torchassim.frames import Frames, ImageSource, seen_part
from torchassim.io.coordinates.units import Units, in_units
from torchassim.io.masks import Region
from torchassim.io.prefetch import ReadAhead
from torchassim.io.readers.vectors import Vectors

_FRAMES_KEPT, _PIXELS_KEPT = 16, 2**21
"""So many of the latest frames are kept, or more up to so many pixels, and none is read twice."""
_FRAMES_AHEAD = 10


@dataclass(frozen=True, eq=False)
class Scene:
    images: ImageSource
    whole: tuple[int, int]
    """The shape of the images before they are cropped."""
    roi: tuple[slice, slice]
    """The region of interest: its rows and its columns."""
    fluid: Region
    visible: Region
    missing: Sequence[float]
    units: Units
    vectors: Vectors | None = None
    """Given these, the images are their speed."""
    _recent: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict, repr=False)

    def __getitem__(self, index: int) -> Tensor:
        values = self._frame(index)[0]
        return values if self.vectors is None else torch.hypot(*values)

    def velocity(self, index: int) -> Tensor:
        """Return the vectors (2, y, x) in square cells per frame."""
        return self._frame(index)[0]

    def fixed_fluid(self) -> Tensor:
        """Return the square cells (y, x) in which any frame may have fluid."""
        fluid = self.fluid.at(0) if self.fluid.fixed else torch.ones(self.whole, dtype=torch.bool)
        return self.units.regrid.nearest(fluid[self.roi])

    def fluid_at(self, index: int) -> Tensor:
        """Return the square cells (y, x) in which one frame has fluid."""
        if self.vectors is None:
            return self.units.regrid.nearest(self.fluid.at(index)[self.roi])
        return self.units.regrid.nearest(self._frame(index)[1] != Flag.NO_FLUID)

    def column_units(self) -> dict[str, str]:
        """Return the units of the result's time, x, y, u, v and std, or "" for an unknown one."""
        axes, time_axis = self.units.spatial_axes, self.units.time_axis
        speed = f"{axes.unit or 'unit'}/{'frame' if time_axis.seconds is None else 's'}"
        if self.vectors is not None and self.vectors.keeps_unit:
            speed = self.vectors.unit
        lengths = dict(zip("xy", axes.coordinate_units, strict=True))
        return {"time": time_axis.unit, **lengths, **dict.fromkeys(("u", "v", "std"), speed)}

    def express(self, flow: Flow, indices: Sequence[int]) -> Flow:
        """Return a method's result for these frames on the input's cells and in its units."""
        flags = torch.stack([self._frame(index)[1] for index in indices])
        flag = flags.unflatten(0, (len(flow), -1)).amax(1)
        if self.units.regrid.is_identity:
            flag = flag.maximum(flow.flag)
        elif self.vectors is not None:  # The method flags the outliers.
            flag = flag.maximum(self.units.regrid.to_input(flow.flag % 2, taps=1))
        particles: dict[str, Any] = {n: in_units(n, t, self.units) for n, t in tables(flow).items()}
        flow = replace(self.units.express(flow, flag), **particles)
        return flow if self.vectors is None else self.vectors.labelled(flow)

    def read_ahead(self, indices: Sequence[int]) -> None:
        """From now on, have a thread read the frames that follow the latest."""
        self._reader.expect(indices, _FRAMES_AHEAD)

    @cached_property
    def _reader(self) -> ReadAhead[tuple[Tensor, Tensor]]:
        return ReadAhead(self._read)

    def _frame(self, index: int) -> tuple[Tensor, Tensor]:
        """Return an image on square cells, and its flags on the input's."""
        frame = self._recent.pop(index, None) or self._reader(index)
        self._recent[index] = frame
        if len(self._recent) > max(_FRAMES_KEPT, _PIXELS_KEPT // frame[1].numel()):
            del self._recent[next(iter(self._recent))]
        return frame

    def seen(self, index: int) -> Tensor:
        """Return an image on the input's own cells, with NaN where no fluid is seen."""
        image = self.images[index][self.roi]
        fluid, visible = self._regions(image, index)
        return seen_part(image, fluid & visible)

    def _regions(self, image: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """Return where a cropped image has fluid, and where nothing hides it."""
        fluid, visible = (
            region.at(index)[self.roi].to(image.device) for region in (self.fluid, self.visible)
        )
        for value in self.missing:
            # A file may hold the value as single precision rounds it.
            visible = visible & (image != value) & (image != float(np.float32(value)))
        return fluid, visible

    def _read(self, index: int) -> tuple[Tensor, Tensor]:
        stored, wet = self.vectors.read(index) if self.vectors else (self.images[index], None)
        image = stored[(..., *self.roi)]
        fluid, visible = self._regions(image, index)
        if self.vectors is not None and wet is not None:
            fluid = fluid & wet[self.roi]
            seen = (fluid & visible & image.isfinite()).all(0)
            flag = torch.where(fluid, (~seen).to(torch.int8), int(Flag.NO_FLUID))
            return self.vectors.on_cells(image.masked_fill(~seen, torch.nan), self.units), flag
        image = seen_part(image, fluid & visible)
        flag = torch.where(fluid, image.isnan().to(torch.int8), int(Flag.NO_FLUID))
        return self.units.regrid.to_square(image), flag.cpu()


def to_user_units(flow: Flow, frames: Frames) -> Flow:
    """Return a piece of a method's result for these frames as the user gets it."""
    return frames.scene.express(flow, _indices(flow, frames))


def within_mask(flow: Flow, frames: Frames) -> Flow:
    """Return a piece of a method's result on its own pixels, with the flags of a moving mask."""
    scene = frames.scene
    if scene.fluid.fixed:
        return flow
    fluid = torch.stack([scene.fluid_at(index) for index in _indices(flow, frames)])
    dry = ~fluid.unflatten(0, (len(flow), -1)).all(1).to(flow.flag.device)
    return replace(flow, flag=flow.flag.masked_fill(dry, Flag.NO_FLUID))


def _indices(flow: Flow, frames: Frames) -> Sequence[int]:
    each = 1 + frames.paired
    first = each * frames.record_at(flow.time[0].item())
    return frames.indices[first : first + each * len(flow)]
