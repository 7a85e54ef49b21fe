"""Running a method on frames, piece by piece, with no files in between."""

import logging
from collections.abc import Iterator
from typing import Any

import torch

from torchassim.errors import InputError, require, require_integer
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.io.scene import Scene
from torchassim.methods.base import Method, Observer, Traits
from torchassim.methods.variational.four_d_var import FourDVar
from torchassim.methods.variational.four_d_var_motion import FourDVarMotion
from torchassim.observations.walls import NO_SLIP, SLIP
from torchassim.pipeline.background import without_still
from torchassim.pipeline.partition import estimate_share, share_of

log = logging.getLogger(__name__)

_HANDED_OVER = ("prior", "walls", "dynamics")
"""The settings of the default method that 4dvar_motion takes over."""
_TAKE_OBSERVATIONS = "4dvar, 4dvar_fast, 4dvar_motion, 4dvar_pseudo_image, enkf or wenkf"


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
    frames = without_still(frames.to(generator.device))
    for piece in estimate_share(frames, method, observer, generator, share):
        yield piece.to("cpu")


def suited(method: Method, frames: Frames) -> Method:
    """Return the method, or refuse it. For velocity fields, the default one hands over."""
    if (walls := getattr(method, "walls", None)) in (NO_SLIP, SLIP) and frames.fluid.all():
        raise InputError(
            f"method.walls={walls} needs a mask, whose edge is the wall, but all of {frames.name} "
            "is fluid. Add mask=FILE, black where there is no fluid, or leave method.walls out."
        )
    if frames.vectors is not None and not Traits.of(method).takes_vectors:
        method = _for_vectors(method, frames)
    if frames.observations and not Traits.of(method).takes_observations:
        raise InputError(
            f"{type(method).__name__} cannot assimilate {frames.observations[0].name}. "
            f"Leave that out, or use one of the methods {_TAKE_OBSERVATIONS}."
        )
    return method


def _for_vectors(method: Method, frames: Frames) -> Method:
    vectors = frames.scene.vectors
    if vectors is not None and vectors.others:
        raise InputError(
            f"{frames.name} holds several fields. Add variable=NAME for images, from "
            f"{', '.join(vectors.others)}; or method=4dvar_motion to clean its velocities."
        )
    kept: dict[str, Any] = {key: getattr(method, key, None) for key in _HANDED_OVER}
    if not isinstance(method, FourDVar) or method != FourDVar(**kept):
        raise InputError(
            f"{frames.name} holds velocity fields, and this method with these settings needs "
            "images. Use method=4dvar_motion (torchassim.FourDVarMotion)."
        )
    log.info("These are velocity fields, so the method is 4dvar_motion.")
    return FourDVarMotion(**kept)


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
