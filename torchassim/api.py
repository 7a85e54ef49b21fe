"""The public functions that take frames: assimilate, track, forecast and fill_gaps."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
import xarray

from torchassim.dynamics.closure import Closure
from torchassim.dynamics.tendency import Equations
from torchassim.errors import require, require_integer
from torchassim.flow import Flow, concatenate
from torchassim.frames import Frames
from torchassim.io.observations import with_observations
from torchassim.io.read import read, read_singly
from torchassim.io.recording import is_path
from torchassim.io.scene import to_user_units
from torchassim.io.writers.series import joined
from torchassim.methods.base import Method, Observer
from torchassim.methods.ensemble.enkf import EnKF, WEnKF, filter_frames
from torchassim.methods.variational.four_d_var import FourDVar
from torchassim.pipeline.background import without_still, without_still_in_time
from torchassim.pipeline.filling import Filler
from torchassim.pipeline.forecasting import REMEMBERED, Forecaster
from torchassim.pipeline.nesting import wrapped
from torchassim.pipeline.samples import in_pixels
from torchassim.pipeline.stream import seeded_generator, stream, suited


def assimilate(
    frames: Any,
    method: Method | None = None,
    *,
    observations: Iterable[Any] = (),
    device: str | torch.device = "auto",
    seed: int = 0,
) -> Flow:
    """Return the flow at every frame, in the axes and units of the input, as tensors on the CPU.

    Args:
        frames: What `read` returns, or anything that it takes, such as an array (time, y, x).
        method: `FourDVar()` unless given.
        observations: Measurements to assimilate with the frames, such as `Probes`.
        device: Where to compute: `auto` (CUDA where present), `cpu`, `cuda` or `cuda:N`.
        seed: Starts the random numbers of a method that draws any.
    """
    method = FourDVar() if method is None else method
    usable = not isinstance(method, type) and callable(getattr(method, "estimate", None))
    require(usable, "method", method, "a method's instance, such as torchassim.FourDVar()")
    generator = seeded_generator(device, seed)
    frames = with_observations(frames if isinstance(frames, Frames) else read(frames), observations)
    pieces = stream(frames, method, Observer(), generator)
    return concatenate([to_user_units(piece, frames) for piece in pieces])


def track(
    images: Iterable[Any] | Frames,
    method: EnKF | None = None,
    *,
    mask: Any = None,
    ignore: Any = None,
    device: str | torch.device = "auto",
    seed: int = 0,
) -> Iterator[Flow]:
    """Yield the flow at each frame as soon as that frame has arrived, as one record on the CPU.

    The first record comes with the second frame. Memory does not grow with the number of frames.

    Args:
        images: Any iterable of arrays or tensors (y, x), such as a camera's, or `Frames`.
            Any probes that those were read with are assimilated too.
        method: A filter: `WEnKF()` unless given.
        mask, ignore: As for `read`.
        device, seed: As for `assimilate`.
    """
    method = WEnKF() if method is None else method
    require(isinstance(method, EnKF), "method", method, "a filter, such as torchassim.WEnKF()")
    generator = seeded_generator(device, seed)
    if isinstance(images, Frames):
        given = mask is None and ignore is None
        require(given, "mask, ignore", "...", "given to torchassim.read, for frames that it read")
    if isinstance(images, Frames) or is_path(images):
        frames = images if isinstance(images, Frames) else read(images, mask=mask, ignore=ignore)
        # A filter's own `estimate` would keep the chosen settings of only some records.
        singly = wrapped(
            suited(method, frames), lambda part, *rest: filter_frames(method, part.singly(), *rest)
        )
        pieces = stream(frames, singly, Observer(), generator)
        return (to_user_units(piece, frames) for piece in pieces)
    require(isinstance(images, Iterable), "images", images, "an iterable of images")
    arrivals = (frame.to(generator.device) for frame in read_singly(images, mask, ignore))
    flows = filter_frames(method, without_still_in_time(arrivals), Observer(), generator)
    return (flow.to("cpu") for flow in flows)


def forecast(
    frames: Frames,
    flow: Flow,
    steps: int,
    *,
    dynamics: str | Equations | None = None,
    viscosity: float | None = None,
    closure: Closure | None = None,
    device: str | torch.device = "auto",
    seed: int = 0,
) -> xarray.Dataset:
    """Return the image and the flow after the last frame, as xarray opens them from forecast.nc.

    Args:
        frames: What `read` returned.
        flow: What `assimilate` returned for them. If it has error bars, so has the forecast.
        steps: How many, each as long as the usual time between the frames.
        dynamics, viscosity, closure: The model, as in a method's settings. Unless `dynamics` is
            given, the one that best predicts the last frames is chosen.
        device, seed: As for `assimilate`.
    """
    require_integer("steps", steps, 1)
    generator = seeded_generator(device, seed)
    pieces = in_pixels(frames, flow, "forecast", latest=REMEMBERED)
    forecaster = Forecaster(
        without_still(frames.to(generator.device)), dynamics, viscosity, closure
    )
    for piece in pieces:
        forecaster.add(piece)
    return joined(forecaster.records(steps, generator))


def fill_gaps(frames: Frames, flow: Flow, *, device: str | torch.device = "auto") -> xarray.Dataset:
    """Return the frames with their gaps filled along the flow, as xarray opens filled.nc.

    Args:
        frames: What `read` returned.
        flow: What `assimilate` returned for them.
        device: As for `assimilate`.
    """
    pieces = in_pixels(frames, flow, "fill_gaps")
    filler = Filler(without_still(frames.to(seeded_generator(device, 0).device)))
    return joined(record for piece in pieces for record in filler.add(piece))
