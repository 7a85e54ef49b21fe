"""One run of the command, with its input and settings checked before anything is written."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig
from torch import Tensor

from torchassim.errors import require
from torchassim.experiments.base import Experiment
from torchassim.frames import Frames
from torchassim.io.reading import read
from torchassim.io.truth import read_truth
from torchassim.methods.base import Method
from torchassim.run.api import seeded_generator

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    config: DictConfig
    method: Method
    generator: torch.Generator
    frames: Frames
    truth: Mapping[int, Tensor]
    experiment: Experiment | None

    @classmethod
    def from_config(cls, config: DictConfig) -> "Job":
        method = instantiate(config.method, _convert_="object")
        generator = seeded_generator(config.device, config.seed)
        experiment = instantiate(config.get("experiment"), _convert_="object")
        return cls(config, method, generator, *_frames_and_truth(config), experiment)


def _frames_and_truth(config: DictConfig) -> tuple[Frames, Mapping[int, Tensor]]:
    for key in ("input", "mask", "ignore", "truth"):
        require(isinstance(config[key], str | None), key, config[key], "a path")
    options = {key: config[key] for key in ("start", "stop", "stride", "mask", "ignore")}
    truth: Mapping[int, Tensor] = {}
    if config.input is None:
        simulation = instantiate(config.simulation, _convert_="object")
        filmed = simulation.run(seeded_generator("cpu", config.seed))
        frames = read(filmed.images, **options)
        name = f"simulated {simulation.flow.replace('_', ' ')}"
        frames = replace(frames, fluid=frames.fluid & filmed.fluid, name=name)
        log.info("No input was given, so this is %s, seen as %s.", name, simulation.tracer)
        truth = dict(enumerate(filmed.velocity))
    else:
        frames = read(config.input, **options)
    return frames, truth if config.truth is None else read_truth(config.truth, frames)
