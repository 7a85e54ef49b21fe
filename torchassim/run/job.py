"""One run of the command: from a configuration to a result folder."""

import json
import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from torchassim.analysis.scores import ErrorScore
from torchassim.errors import require
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.io.netcdf import FlowWriter
from torchassim.io.reading import read
from torchassim.io.truth import read_truth
from torchassim.methods.base import Method, Observer
from torchassim.methods.two_frame import HornSchunck
from torchassim.report.picture import draw_flow
from torchassim.report.progress import ProgressBar
from torchassim.report.tensorboard import TensorBoard
from torchassim.run import folder as layout
from torchassim.run.api import seeded_generator, stream

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """A run whose input and settings have been checked. Nothing is written before `run`."""

    config: DictConfig
    method: Method
    generator: torch.Generator
    frames: Frames
    truth: Mapping[int, Tensor]

    @classmethod
    def from_config(cls, config: DictConfig) -> "Job":
        method = instantiate(config.method, _convert_="object")
        generator = seeded_generator(config.device, config.seed)
        return cls(config, method, generator, *_frames_and_truth(config))

    def run(self, folder: Path, method_name: str) -> dict[str, Any]:
        """Write the result into a prepared folder, and return its metrics."""
        resolved = OmegaConf.to_container(self.config, resolve=True)
        release = version("torchassim")
        writer = FlowWriter(
            folder / layout.FLOW, {"torchassim_version": release, "configuration": json.dumps(resolved)}
        )
        score, settings = ErrorScore(self.truth), []
        middle = len(self.frames) // 2
        with TensorBoard(folder / layout.TENSORBOARD) as board, ProgressBar(len(self.frames)) as bar:
            wall, cpu = time.perf_counter(), time.process_time()
            for piece in stream(self.frames, self.method, _Both(board, bar), self.generator):
                writer.append(piece)
                score.add(piece)
                settings.extend(piece.settings)
                if self.frames.times[middle] in piece.time:
                    pictured = piece
            metrics: dict[str, Any] = {
                "torchassim_version": release,
                "method": method_name,
                "device": str(self.generator.device),
                "frames": len(self.frames),
                "seconds": time.perf_counter() - wall,
                "cpu_seconds": time.process_time() - cpu,
                **(score.summary() if self.truth else {}),
                "settings": settings,
            }
            writer.finish({"chosen_settings": json.dumps(settings)})
            for frame, error in metrics.get("error_by_frame", {}).items():
                board.score(int(frame), error)
        if self.config.input is None and not isinstance(self.method, HornSchunck):
            metrics["horn_schunck_error"] = self._baseline_error()
        (folder / layout.METRICS).write_text(json.dumps(metrics, indent=2) + "\n")
        self._draw(pictured, middle, folder / layout.PICTURE, method_name)
        return metrics

    def _baseline_error(self) -> float:
        score = ErrorScore(self.truth)
        for piece in stream(self.frames, HornSchunck(), Observer(), self.generator):
            score.add(piece)
        return score.rms

    def _draw(self, piece: Flow, frame: int, path: Path, method_name: str) -> None:
        index = piece.time.tolist().index(self.frames.times[frame])
        title = f"{method_name} on {Path(self.frames.name).name or self.frames.name}"
        try:
            draw_flow(piece, index, self.frames.load(frame, frame + 1)[0], title, path)
        except Exception as error:  # The result is whole by now, and worth more than its picture.
            log.warning("%s could not be drawn: %s", path, error)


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


class _Both(Observer):
    def __init__(self, board: Observer, bar: Observer) -> None:
        self._board, self._bar = board, bar

    def progress(self, frames_done: float, activity: str) -> None:
        self._bar.progress(frames_done, activity)

    def iteration(self, scalars: Mapping[str, float], kinematics: Tensor) -> None:
        self._board.iteration(scalars, kinematics)
