"""Input that is velocity already: which variables hold it, and what its numbers mean."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
import xarray
from torch import Tensor

from torchassim.errors import require
from torchassim.flow import Flow
from torchassim.io.coordinates.cf import text
from torchassim.io.coordinates.quantities import in_base_units
from torchassim.io.coordinates.space import SpatialAxes
from torchassim.io.coordinates.time import TimeAxis
from torchassim.io.coordinates.units import Units
from torchassim.io.readers.netcdf import Gridded, fields_of

_BESIDE_VECTORS = (
    r"vort.*|div.*|[uv]_std|flags?|.*mask.*|chc|s2n|snr|sig2noise|speed|magnitude|lon|lat|[xy]"
)


@dataclass(frozen=True, eq=False)
class Vectors:
    read: Callable[[int], tuple[Tensor, Tensor]]
    """Gives a record (2, y, x) as it is stored, and where there is fluid."""
    unit: str = ""
    """As the input states it."""
    seconds: float | None = None
    """From one record to the next, if the input implies it."""
    along_cells: bool = False
    """Whether u and v count columns and rows, not lengths along the coordinates."""
    others: Sequence[str] = ()
    """Fields beside them that might be images."""
    factors: tuple[float, float] = (1.0, 1.0)
    """From the stored u and v to those of the result."""
    keeps_unit: bool = False
    """Whether `unit` cannot be converted, so that the result is in it too."""

    def in_terms_of(
        self, spatial_axes: SpatialAxes, time_axis: TimeAxis
    ) -> tuple["Vectors", TimeAxis]:
        """Return the vectors with their factors, and a time axis in the result's unit of time."""
        if self.keeps_unit:
            return self, time_axis
        size, base = in_base_units(self.unit)
        length, _, time = base.partition("/")
        if time == "s" and time_axis.seconds is None:
            # If the step is not known, any will do: the method finds the true one.
            time_axis = (
                time_axis.every(self.seconds) if self.seconds else replace(time_axis, seconds=1.0)
            )
        factor = size if time == "s" else size / (time_axis.seconds or 1)
        if length == "m" and time and spatial_axes.unit == "m":
            return replace(self, factors=(factor, factor)), time_axis
        if re.match(r"(pixel|pix|px)s?\b|1?$", self.unit) and not spatial_axes.is_map:
            width, height = spatial_axes.scales
            return replace(self, factors=(width * factor, height * factor)), time_axis
        return replace(self, keeps_unit=self.unit != ""), time_axis

    def on_cells(self, velocity: Tensor, units: Units) -> Tensor:
        """Return a stored record as a method sees it: in square cells per frame."""
        if self.along_cells:
            return units.regrid.steps_to_square(velocity.double()).float()
        factors = velocity.new_tensor(self.factors)[:, None, None]
        return units.to_pixels(velocity * factors).float()

    def labelled(self, flow: Flow) -> Flow:
        """Return a result that claims no unit which the input does not bear out."""
        if not self.keeps_unit or flow.labels is None:
            return flow
        kept = dict(flow.labels.attributes)
        for name in ("u", "v", "u_std", "v_std"):
            kept[name] = {"long_name": f"{name}, in the input's unit", "units": self.unit}
        for name in ("vorticity", "divergence"):
            rate = "the input's unit of velocity per unit of length"
            kept[name] = {"long_name": f"{name}, in {rate}"}
        return replace(flow, labels=replace(flow.labels, attributes=kept))


def components(data: xarray.Dataset, variable: str | None) -> tuple[str, str] | None:
    """Return the variables of u and v: those that are named as `U,V`, or else any `u` and `v`."""
    fields = fields_of(data)
    if variable is not None:
        if variable in data.variables or "," not in variable:
            return None
        names = [name.strip() for name in variable.strip("[]").split(",")]
        known = len(names) == 2 and set(names) <= set(fields)
        require(known, "variable", variable, f"two of {', '.join(fields)}, as in variable=u,v")
        return names[0], names[1]
    for u in fields:
        v = u.replace("u", "v", 1) if u.startswith("u") else u.replace("U", "V", 1)
        if u != v and u[0] in "uU" and v in fields and (len(u) == 1 or len(fields) == 2):
            return u, v
    return None


def gridded_vectors(
    source: Gridded, data: xarray.Dataset, names: tuple[str, str], asked: bool
) -> Vectors:
    def read(index: int) -> tuple[Tensor, Tensor]:
        velocity = torch.stack([source.read(name, index) for name in names])
        return velocity, ~(velocity[0].isnan() & ours)  # In a result, NaN means no fluid.

    ours = data.attrs.get("source") == "torchassim"
    others = [
        name
        for name in fields_of(data)
        if name not in names and not re.fullmatch(_BESIDE_VECTORS, name.lower())
    ]
    unit = text(data.variables[names[0]], "units")
    return Vectors(read, unit, others=() if asked or ours else others)
