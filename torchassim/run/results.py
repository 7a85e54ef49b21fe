"""Running a job into its result folder."""

import json
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from torchassim.analysis.scores import ErrorScore
from torchassim.flow import Flow
from torchassim.io.export import FORMATS, chosen_formats, export, remove_export
from torchassim.io.netcdf import FlowWriter
from torchassim.io.opening import stored_records
from torchassim.io.particles import TableWriter
from torchassim.io.scene import expressed, scene_of
from torchassim.methods.base import Observer
from torchassim.methods.two_frame import HornSchunck
from torchassim.report.progress import ProgressBar
from torchassim.run import folder as layout
from torchassim.run.api import stream
from torchassim.run.extras import Extra
from torchassim.run.job import Job
from torchassim.run.outlook import Outlook
from torchassim.run.views import Views


def write_results(job: Job, folder: Path, method_name: str) -> dict[str, Any]:
    """Stream the flow into a prepared folder, add the rest, and return the metrics."""
    frames, release = job.frames, version("torchassim")
    writer, table_writer = FlowWriter(folder / layout.FLOW), TableWriter(folder)
    scores, outlook, bar = _Scores(job), Outlook(job, folder), ProgressBar(len(frames))
    tables, judged = Extra("The tables of vortices"), Extra("The verdict and any forecast")
    settings: list[dict[str, Any]] = []
    with Views(job, folder, method_name, bar) as views:
        wall, cpu = time.perf_counter(), time.process_time()
        with bar:
            for piece in stream(frames, job.method, views, job.generator):
                writer.append(worded := expressed(piece, frames))
                settings.extend(piece.settings)
                scores.add(piece)
                tables.attempt(table_writer.append, worded)
                judged.attempt(outlook.add, piece)
                views.add(piece)
            writer.finish(
                torchassim_version=release,
                configuration=json.dumps(OmegaConf.to_container(job.config, resolve=True)),
                chosen_settings=json.dumps(settings),
            )
        metrics: dict[str, Any] = {
            "torchassim_version": release,
            "method": method_name,
            "device": str(job.generator.device),
            "frames": len(frames),
            "seconds": time.perf_counter() - wall,
            "cpu_seconds": time.process_time() - cpu,
            "settings": settings,
        }
        Extra("Room for the new result").attempt(_remove_earlier, folder, job.config)
        tables.attempt(table_writer.finish)
        metrics |= (judged.attempt(outlook.finish) or {}) | scores.finish()
        (folder / layout.METRICS).write_text(json.dumps(metrics, indent=2) + "\n")
        views.finish(metrics)
    for name in chosen_formats(job.config.export):
        stored = stored_records(folder / layout.FLOW)
        Extra(folder / name).attempt(export, stored, name, scene_of(frames), folder)
    return metrics


def _remove_earlier(folder: Path, config: DictConfig) -> None:
    """Remove what belonged to the flow.nc that has been replaced, unless this run reads it."""
    read = [config[key] for key in ("input", "mask", "ignore", "truth")]
    for name in (*layout.BESIDE_THE_FLOW, *FORMATS):
        if layout.is_among(folder / name, filter(None, read)):
            continue
        if name in FORMATS:
            remove_export(name, folder)
        elif (folder / name).is_file():
            (folder / name).unlink()


class _Scores:
    """The error against a truth, if there is one, and the error bars at the same places."""

    def __init__(self, job: Job) -> None:
        self._job, self._error = job, ErrorScore(job.truth)
        self._spread = ErrorScore(dict.fromkeys(job.truth, torch.zeros(())))

    def add(self, piece: Flow) -> None:
        self._error.add(piece.time.tolist(), piece.velocity)
        if piece.velocity_std is not None:
            self._spread.add(piece.time.tolist(), piece.velocity_std)

    def finish(self) -> dict[str, Any]:
        job, error, spread = self._job, self._error, self._spread
        if not error.by_frame:
            return {}
        scores = {"error": error.rms, "error_by_frame": error.by_frame}
        if spread.by_frame:
            scores |= {"spread": spread.rms, "spread_by_frame": spread.by_frame}
        if job.config.input is None and not isinstance(job.method, HornSchunck):
            scores["horn_schunck_error"] = _baseline_error(job)
        return scores


def _baseline_error(job: Job) -> float:
    score = ErrorScore(job.truth)
    for piece in stream(job.frames, HornSchunck(), Observer(), job.generator):
        score.add(piece.time.tolist(), piece.velocity)
    return score.rms
