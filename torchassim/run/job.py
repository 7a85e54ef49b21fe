"""One run of the command, with its input and settings checked before anything is written."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig
from torch import Tensor

from torchassim.errors import InputError, require
from torchassim.experiments.base import Comparison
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
    compared: Mapping[str, Method] = field(default_factory=dict)
    """The methods of an experiment, if one was asked for."""
    tabled: Sequence[int] = ()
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
        tabled = [time for time in frames.times[experiment.settled :] if time in truth]
        if not tabled:
            raise InputError(
                f"This experiment needs a truth after the first {experiment.settled} frames. "
                "Give more frames, or a truth, or lower experiment.settled."
            )
        return cls(config, method, generator, frames, truth, compared, tabled)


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
