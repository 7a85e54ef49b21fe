"""One run of the command, with its input and settings checked before anything is written."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from inspect import signature
from typing import Any

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from torchassim.errors import InputError, require
from torchassim.experiments.base import Comparison
from torchassim.frames import Frames
from torchassim.io.reading import read
from torchassim.io.scene import scene_of
from torchassim.io.truth import read_truth, truth_in_pixels
from torchassim.methods.base import Method
from torchassim.run.api import seeded_generator

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    config: DictConfig
    method: Method
    generator: torch.Generator
    frames: Frames
    truth: Mapping[Any, Tensor]
    """By the time of each record, in pixels and frames."""
    compared: Mapping[str, Method] = field(default_factory=dict)
    """The methods of an experiment, if one was asked for."""
    tabled: Sequence[Any] = ()
    """The frames that its table scores."""

    @classmethod
    def from_config(cls, config: DictConfig) -> "Job":
        method = instantiate(config.method, _convert_="object")
        generator = seeded_generator(config.device, config.seed)
        if "experiment" not in config:
            return cls(config, method, generator, *_frames_and_truth(config))
        experiment: Comparison = instantiate(config.experiment, _convert_="object")
        compared = experiment.methods(method)
        frames, truth = _frames_and_truth(config)
        tabled = [time for time in frames.record_times[experiment.settled :] if time in truth]
        if not tabled:
            raise InputError(
                f"This experiment needs a truth after the first {experiment.settled} frames. "
                "Give more frames, or a truth, or lower experiment.settled."
            )
        return cls(config, method, generator, frames, truth, compared, tabled)


def _frames_and_truth(config: DictConfig) -> tuple[Frames, Mapping[Any, Tensor]]:
    for key in ("input", "mask", "ignore", "truth"):
        require(isinstance(config[key], str | None), key, config[key], "a path")
    keys = [key for key in signature(read).parameters if key != "source"]
    options: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, keys), resolve=True)
    truth: Mapping[Any, Tensor] = {}
    if config.input is None:
        simulation = instantiate(config.simulation, _convert_="object")
        filmed = simulation.run(seeded_generator("cpu", config.seed))
        frames = read(filmed.images, **options)
        name = f"simulated {simulation.flow.replace('_', ' ')}"
        scene = scene_of(frames)
        fluid = scene.units.regrid.nearest(filmed.fluid[scene.window])
        frames = replace(frames, fluid=frames.fluid & fluid, name=name)
        log.info("No input was given, so this is %s, seen as %s.", name, simulation.tracer)
        truth = truth_in_pixels(filmed.velocity.numpy(), frames)
    else:
        frames = read(config.input, **options)
    return frames, truth if config.truth is None else read_truth(config.truth, frames)
