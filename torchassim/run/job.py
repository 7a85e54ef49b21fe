"""One run of the command, with its input and settings checked before anything is written."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from inspect import signature
from statistics import fmean
from typing import Any

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from torchassim.diagnostics.comparison import CENTRES, RECONSTRUCTION, Reference
from torchassim.diagnostics.scores import mean_square
from torchassim.dynamics.closure import try_closure
from torchassim.errors import InputError, require, require_boolean, require_integer
from torchassim.experiments.base import Comparison
from torchassim.frames import Frames
from torchassim.io.read import read
from torchassim.io.truth import read_truth, truth_in_pixels
from torchassim.io.writers.export import chosen_formats, require_exportable
from torchassim.methods.base import Method
from torchassim.pipeline.background import without_still
from torchassim.pipeline.samples import require_sequence
from torchassim.pipeline.stream import seeded_generator, suited
from torchassim.priors.adapters import try_denoiser
from torchassim.run.overrides import INPUT_KEYS

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    config: DictConfig
    method: Method
    generator: torch.Generator
    reference: Reference
    experiment: Comparison | None = None

    @property
    def frames(self) -> Frames:
        return self.reference.frames

    @property
    def truth(self) -> Mapping[Any, Tensor]:
        """By the time of each record, in pixels and frames."""
        return self.reference.truth

    @cached_property
    def foreground(self) -> Frames:
        """The frames as a method gets them: on the device, and without a still background."""
        return without_still(self.frames.to(self.generator.device))

    @property
    def settings(self) -> Any:
        """The configuration as a new dictionary, with its interpolations resolved."""
        return OmegaConf.to_container(self.config, resolve=True)

    def seeded(self, offset: int = 0) -> torch.Generator:
        """Return a new generator, whose seed is the run's plus an offset."""
        return seeded_generator(self.generator.device, (self.config.seed + offset) % 2**64)

    @classmethod
    def from_config(cls, config: DictConfig, device: str | None = None) -> "Job":
        require_integer("forecast", config.forecast, 0)
        require_boolean("fill", config.fill)
        formats = chosen_formats(config.export)
        method = instantiate(config.method, _convert_="object")
        generator = seeded_generator(device or config.device, config.seed)
        if "prior" in config.method:
            try_denoiser(method.prior, generator.device)
        elif not config.prior._target_.endswith(".SpectralPrior"):
            log.warning("This method has no prior, so that key does nothing.")
        if callable(closure := getattr(method, "closure", None)):  # A filter may call it late.
            vorticity = torch.linspace(-0.1, 0.1, 32 * 32, device=generator.device).view(32, 32)
            try_closure(closure, vorticity, spacing=4.0)
        experiment = instantiate(config.get("experiment"), _convert_="object")
        compared = () if experiment is None else experiment.methods(method).values()
        for key in filter(config.get, ("forecast", "fill", "export")):
            require(experiment is None, key, config[key], "left out of an experiment")
        reference = _reference(config)
        for key in filter(config.get, ("forecast", "fill")):
            require_sequence(reference.frames, key)
        require_exportable(formats, reference.frames.scene)
        if experiment is None:
            return cls(config, suited(method, reference.frames), generator, reference)
        for each in compared:
            suited(each, reference.frames)
        job = cls(config, method, generator, reference, experiment)
        job.tabled(experiment)
        return job

    def set_up(self) -> str:
        """Return a sentence on what an experiment ran on."""
        (rows, columns), frames = self.frames.shape, self.frames
        speed = math.sqrt(fmean(map(mean_square, self.truth.values())))
        return (
            f"Set-up: {len(frames)} frames of {columns}x{rows} pixels of {frames.name}, "
            f"at an RMS speed of {speed:.2g} pixels a frame."
        )

    def tabled(self, experiment: Comparison) -> list[float]:
        """Return the frames that an experiment's table scores."""
        settled = set(self.frames.record_times[experiment.settled :])
        if tabled := [time for time in self.reference.times(experiment.columns) if time in settled]:
            return tabled
        if CENTRES in experiment.columns and self.reference.vortices is None:
            raise InputError(
                "This experiment needs the true vortices, which only simulation.flow=vortices has. "
                "For your own frames, use experiment=cuzol_reconstruction."
            )
        needed = "consecutive frames" if RECONSTRUCTION in experiment.columns else "a truth"
        raise InputError(
            f"This experiment needs {needed} after the first {experiment.settled} frames. "
            f"Give more frames, or {needed}, or lower experiment.settled."
        )


def _reference(config: DictConfig) -> Reference:
    for key in INPUT_KEYS:
        require(isinstance(config.get(key), str | None), key, config.get(key), "a path")
    keys = [key for key in signature(read).parameters if key != "source"]
    options: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, keys), resolve=True)
    truth: Mapping[Any, Tensor] = {}
    vortices = None
    if config.input is None:
        simulation = instantiate(config.simulation, _convert_="object")
        filmed = simulation.run(seeded_generator("cpu", config.seed))
        frames = read(filmed.images, **options)
        name = f"simulated {simulation.flow.replace('_', ' ')}"
        scene = frames.scene
        fluid = scene.units.regrid.nearest(filmed.fluid[scene.roi])
        frames = replace(frames, fluid=frames.fluid & fluid, name=name)
        log.info("No input was given, so this is %s, seen as %s.", name, simulation.tracer)
        truth = truth_in_pixels(filmed.velocity.numpy(), frames)
        vortices = filmed.vortices if frames.shape == filmed.fluid.shape else None
    else:
        frames = read(config.input, **options)
    truth = truth if config.truth is None else read_truth(config.truth, frames)
    return Reference(frames, truth, vortices)
