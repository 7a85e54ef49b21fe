"""Running a job into its result folder."""

import json
import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf
from torch import Tensor

from torchassim.analysis.scores import ErrorScore
from torchassim.flow import Flow
from torchassim.io.netcdf import FlowWriter
from torchassim.io.particles import TableWriter
from torchassim.io.scene import expressed, scene_of
from torchassim.methods.base import Observer
from torchassim.methods.two_frame import HornSchunck
from torchassim.report.picture import draw_flow
from torchassim.report.progress import ProgressBar
from torchassim.report.tensorboard import TensorBoard
from torchassim.run import folder as layout
from torchassim.run.api import stream
from torchassim.run.job import Job
from torchassim.run.outlook import Outlook
from torchassim.tables import Table, joined

log = logging.getLogger(__name__)


def write_results(job: Job, folder: Path, method_name: str) -> dict[str, Any]:
    """Stream the flow into a prepared folder, add the rest, and return the metrics."""
    frames, release = job.frames, version("torchassim")
    configuration = json.dumps(OmegaConf.to_container(job.config, resolve=True))
    writer, table_writer = FlowWriter(folder / layout.FLOW), TableWriter(folder)
    score, middle = ErrorScore(job.truth), len(frames.record_times) // 2
    spread = ErrorScore(dict.fromkeys(job.truth, torch.zeros(())))
    settings: list[dict[str, Any]] = []
    tracks: list[Table] = []
    outlook = Outlook(job, folder)
    with TensorBoard(folder / layout.TENSORBOARD) as board, ProgressBar(len(frames)) as bar:
        wall, cpu = time.perf_counter(), time.process_time()
        for piece in stream(frames, job.method, _Observers(board, bar), job.generator):
            writer.append(worded := expressed(piece, frames))
            table_writer.append(worded)
            outlook.add(piece)
            tracks += [] if piece.vortices is None else [piece.vortices]
            score.add(piece.time.tolist(), piece.velocity)
            if piece.velocity_std is not None:
                spread.add(piece.time.tolist(), piece.velocity_std)
            settings.extend(piece.settings)
            if frames.record_times[middle] in piece.time.tolist():
                pictured = piece
        table_writer.finish()
        writer.finish(
            torchassim_version=release,
            configuration=configuration,
            chosen_settings=json.dumps(settings),
        )
        for frame, error in score.by_frame.items():
            board.score(frame, error)
    metrics: dict[str, Any] = {
        "torchassim_version": release,
        "method": method_name,
        "device": str(job.generator.device),
        "frames": len(frames),
        "seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
        "settings": settings,
    }
    metrics |= outlook.finish()
    if score.by_frame:
        metrics |= {"error": score.rms, "error_by_frame": score.by_frame}
        if spread.by_frame:
            metrics |= {"spread": spread.rms, "spread_by_frame": spread.by_frame}
        if job.config.input is None and not isinstance(job.method, HornSchunck):
            metrics["horn_schunck_error"] = _baseline_error(job)
    (folder / layout.METRICS).write_text(json.dumps(metrics, indent=2) + "\n")
    pictured = replace(pictured, vortices=joined(tracks) if tracks else None)
    _draw(job, pictured, middle, folder / layout.PICTURE, method_name)
    return metrics


def _baseline_error(job: Job) -> float:
    score = ErrorScore(job.truth)
    for piece in stream(job.frames, HornSchunck(), Observer(), job.generator):
        score.add(piece.time.tolist(), piece.velocity)
    return score.rms


def _draw(job: Job, piece: Flow, record: int, path: Path, method_name: str) -> None:
    index = piece.time.tolist().index(job.frames.record_times[record])
    frame, units = record * (1 + job.frames.paired), scene_of(job.frames).units
    title = f"{method_name} on {Path(job.frames.name).name or job.frames.name}"
    try:
        draw_flow(piece, index, job.frames.load(frame, frame + 1)[0], units, title, path)
    except Exception as error:  # The result is whole by now, and worth more than its picture.
        log.warning("%s could not be drawn: %s", path, error)


class _Observers(Observer):
    def __init__(self, *observers: Observer) -> None:
        self._observers = observers

    def progress(self, frames_done: float, activity: str) -> None:
        for observer in self._observers:
            observer.progress(frames_done, activity)

    def iteration(
        self, scalars: Mapping[str, float], kinematics: Tensor, std: Tensor | None = None
    ) -> None:
        for observer in self._observers:
            observer.iteration(scalars, kinematics, std)
