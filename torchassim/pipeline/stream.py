"""Running a method on frames, piece by piece, with no files in between."""

import logging
from collections.abc import Iterator
from weakref import WeakKeyDictionary

import torch

from torchassim.errors import InputError, require, require_integer
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.io.scene import Scene, scene_of
from torchassim.methods.base import Method, Observer
from torchassim.methods.variational.four_d_var import FourDVar
from torchassim.methods.variational.four_d_var_motion import FourDVarMotion
from torchassim.observations.walls import NO_SLIP, SLIP
from torchassim.pipeline.background import without_still
from torchassim.pipeline.partition import estimate_share, share_of

log = logging.getLogger(__name__)
_CLEARED: WeakKeyDictionary[Frames, dict[torch.device, Frames]] = WeakKeyDictionary()


def stream(
    frames: Frames,
    method: Method,
    observer: Observer,
    generator: torch.Generator,
    share: range | None = None,
) -> Iterator[Flow]:
    """Run on the generator's device, and yield each finished piece of these records on the CPU.

    The pieces are in pixels and frames. `io.scene.to_user_units` gives them as the user gets them.
    """
    method, share = suited(method, frames), share_of(frames, 0, 1) if share is None else share
    if generator.device.type != "cpu" and isinstance(frames.source, Scene):
        frames.source.read_ahead(frames.indices)
    on_device = cleared(frames, generator.device)
    for piece in estimate_share(on_device, method, observer, generator, share):
        yield piece.to("cpu")


def cleared(frames: Frames, device: torch.device) -> Frames:
    """Return the frames as a method gets them. A still background is looked for only once."""
    on_device = frames.to(device)
    key = on_device.fluid.device
    if key not in _CLEARED.setdefault(frames, {}):
        _CLEARED[frames][key] = without_still(on_device)
    return _CLEARED[frames][key]


def suited(method: Method, frames: Frames) -> Method:
    """Return the method, or refuse it. For velocity fields, the default one hands over."""
    if (walls := getattr(method, "walls", None)) in (NO_SLIP, SLIP) and frames.fluid.all():
        raise InputError(
            f"method.walls={walls} needs a mask, whose edge is the wall, but all of {frames.name} "
            "is fluid. Add mask=FILE, black where there is no fluid, or leave method.walls out."
        )
    if frames.vectors is None or getattr(method, "takes_vectors", False):
        return method
    vectors = scene_of(frames).vectors
    if vectors is not None and vectors.others:
        raise InputError(
            f"{frames.name} holds several fields. Add variable=NAME for images, from "
            f"{', '.join(vectors.others)}; or method=4dvar_motion to clean its velocities."
        )
    if not isinstance(method, FourDVar) or method != FourDVar(
        prior=method.prior, walls=method.walls
    ):
        raise InputError(
            f"{frames.name} holds velocity fields, and this method with these settings needs "
            "images. Use method=4dvar_motion (torchassim.FourDVarMotion)."
        )
    log.info("These are velocity fields, so the method is 4dvar_motion.")
    return FourDVarMotion(prior=method.prior, walls=method.walls)


def seeded_generator(device: str | torch.device, seed: int) -> torch.Generator:
    require_integer("seed", seed, 0)
    require(seed < 2**64, "seed", seed, "under 2^64")
    return torch.Generator(_resolve(device)).manual_seed(int(seed))


def _resolve(name: str | torch.device) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, number = str(name).partition(":")
    valid = str(name) == "cpu" or (kind == "cuda" and (number or "0").isdecimal())
    require(valid, "device", name, "auto, cpu, cuda or cuda:N")
    if kind == "cuda" and int(number or 0) >= (count := torch.cuda.device_count()):
        raise InputError(f"device={name}: PyTorch sees {count} CUDA devices here. Use device=cpu.")
    return torch.device(name)
