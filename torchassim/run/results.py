"""Running a job into its result folder."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from importlib.metadata import version
from itertools import chain, starmap
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from torchassim.diagnostics.scores import ErrorScore
from torchassim.flow import Flow
from torchassim.io.scene import to_user_units
from torchassim.io.writers.export import FORMATS, chosen_formats, export, remove_export
from torchassim.io.writers.flow_file import stored_records
from torchassim.io.writers.netcdf import FlowWriter
from torchassim.io.writers.tables import TableWriter
from torchassim.methods.base import Observer
from torchassim.methods.two_frame import HornSchunck
from torchassim.methods.variational.four_d_var_motion import FourDVarMotion
from torchassim.pipeline.partition import share_of
from torchassim.pipeline.segments import renumbered
from torchassim.pipeline.stream import stream
from torchassim.report.progress import ProgressBar
from torchassim.report.wording import verdict_lines
from torchassim.run import folder as layout
from torchassim.run.checkpoint.fingerprint import fingerprint_of
from torchassim.run.checkpoint.resume import begin, end
from torchassim.run.checkpoint.store import Journal, lossless_thinning
from torchassim.run.distributed import Ranks
from torchassim.run.job import Job
from torchassim.run.monitors import Monitors
from torchassim.run.optional_output import OptionalOutput
from torchassim.run.overrides import INPUT_KEYS
from torchassim.run.products import Products
from torchassim.run.stopping import undisturbed
from torchassim.weights import write_whole

log = logging.getLogger(__name__)


def run_method(
    job: Job, runtime: DictConfig, folder: Path, resume: bool, ranks: Ranks
) -> dict[str, Any] | None:
    """Start or resume the run, and print its summary. Rank 0 returns the metrics."""
    if ranks.rank:  # Its work is to fill its checkpoints.
        if ranks.agree(False):
            for _ in _new_pieces(job, _journal(job, folder, ranks.rank, Observer()), ranks):
                pass
            ranks.agree(None)
        return None
    choices = runtime.runtime.choices
    # The default method may have handed over to 4dvar_motion.
    name = "4dvar_motion" if type(job.method) is FourDVarMotion else choices.get("method")
    fingerprint = fingerprint_of(job, ranks.count, choices)
    with layout.held(folder):
        if not ranks.agree(begin(folder, fingerprint, resume, job.config.overwrite)):
            return _finished_metrics(folder)
        with layout.restored_on_failure(folder):
            layout.store_configuration(folder, job.config, runtime)
            metrics = write_results(job, folder, name or type(job.method).__name__, ranks)
        end(folder)
    _print_summary(metrics, folder)
    return metrics


def write_results(
    job: Job, folder: Path, method_name: str, ranks: Ranks | None = None
) -> dict[str, Any]:
    """Stream the flow into a prepared folder, add the rest, and return the metrics.

    It goes on from any checkpoints that are there.
    """
    frames, release, ranks = job.frames, version("torchassim"), ranks or Ranks()
    wall, cpu = time.perf_counter(), time.process_time()
    writer, table_writer = FlowWriter(folder / layout.FLOW), TableWriter(folder)
    scores, products = _Scores(job), Products(job, folder)
    bar = ProgressBar(len(share_of(frames, 0, ranks.count)) * (1 + frames.paired))
    tables = OptionalOutput("The tables of vortices")
    judged = OptionalOutput("The verdict and any forecast")
    settings: list[dict[str, Any]] = []
    with closing(Monitors(job, folder, method_name, bar)) as monitors:
        with bar:
            for piece in _all_pieces(job, folder, monitors, ranks):
                converted = to_user_units(piece, frames)
                with undisturbed():
                    writer.append(converted)
                settings.extend(piece.settings)
                scores.add(piece)
                tables.attempt(table_writer.append, converted)
                judged.attempt(products.add, piece)
                monitors.add(piece)
        with undisturbed():
            writer.finish(
                torchassim_version=release,
                configuration=json.dumps(job.settings),
                chosen_settings=json.dumps(settings),
            )
            OptionalOutput("Room for the new result").attempt(_remove_earlier, folder, job.config)
        metrics: dict[str, Any] = {
            "torchassim_version": release,
            "method": method_name,
            "device": str(job.generator.device),
            "ranks": ranks.count,
            "frames": len(frames),
            "seconds": time.perf_counter() - wall,
            "cpu_seconds": time.process_time() - cpu,
            "settings": settings,
        }
        tables.attempt(table_writer.finish)
        metrics |= (judged.attempt(products.finish) or {}) | scores.finish()
        write_whole(folder / layout.METRICS, f"{json.dumps(metrics, indent=2)}\n".encode())
        monitors.finish(metrics)
    for name in chosen_formats(job.config.export):
        stored = stored_records(folder / layout.FLOW)
        OptionalOutput(folder / name).attempt(export, stored, name, frames.scene, folder)
    return metrics


def _finished_metrics(folder: Path) -> dict[str, Any] | None:
    print(f"{folder} already holds the whole result of this run.")
    try:
        return dict(json.loads((folder / layout.METRICS).read_text()))
    except (OSError, ValueError):
        return None


def _print_summary(metrics: dict[str, Any], folder: Path) -> None:
    if metrics.get("error") is not None:
        print("RMS error against the truth, in pixels per frame:")
        bars = f"  (error bars: {metrics['spread']:.4f})" if "spread" in metrics else ""
        print(f"  {metrics['method']:14}{metrics['error']:.4f}{bars}")
        if "horn_schunck_error" in metrics:
            print(f"  {'horn_schunck':14}{metrics['horn_schunck_error']:.4f}")
    see = f" See {folder / layout.REPORT}" if (folder / layout.REPORT).is_file() else ""
    print(f"Wrote {folder / layout.FLOW} in {metrics['seconds']:.0f} s.{see}")
    if metrics.get("verdict"):
        print(*verdict_lines(metrics["verdict"]), sep="\n")


def _all_pieces(job: Job, folder: Path, monitors: Monitors, ranks: Ranks) -> Iterator[Flow]:
    """Yield what rank 0 has stored, then what it still has to do, then the other ranks' shares."""
    unused = 0
    for rank in range(ranks.count):
        journal, first = _journal(job, folder, rank, monitors), unused
        pieces: Iterator[Flow] = starmap(monitors.recalled, journal.replay())
        if rank == 0:
            if len(journal):
                log.info("Going on from the checkpoints in %s.", folder)
            pieces = chain(pieces, _new_pieces(job, journal, ranks))
        for piece in pieces:
            piece, after = renumbered(piece, first)
            unused = max(unused, after)
            yield piece
        if rank == 0:
            monitors.progress(len(job.frames), "gathering the other ranks' records")
            ranks.agree(None)


def _journal(job: Job, folder: Path, rank: int, observer: Observer) -> Journal:
    needs_all = job.truth or job.config.fill or job.config.forecast
    every = 1 if needs_all else lossless_thinning(job.frames.scene.units)
    return Journal(folder / layout.CHECKPOINT / f"rank_{rank}", job.frames, observer, every)


def _new_pieces(job: Job, journal: Journal, ranks: Ranks) -> Iterator[Flow]:
    if not journal.finished:
        share = share_of(job.frames, ranks.rank, ranks.count)
        pieces = stream(job.foreground, job.method, journal, job.generator, share)
        yield from journal.record(pieces)


def _remove_earlier(folder: Path, config: DictConfig) -> None:
    """Remove what belonged to the flow.nc that has been replaced, unless this run reads it."""
    for name in (*layout.BESIDE_THE_FLOW, *FORMATS):
        if layout.is_among(folder / name, filter(None, map(config.get, INPUT_KEYS))):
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
            baseline, images = ErrorScore(job.truth), replace(job.foreground, observations=())
            for piece in stream(images, HornSchunck(), Observer(), job.generator):
                baseline.add(piece.time.tolist(), piece.velocity)
            scores["horn_schunck_error"] = baseline.rms
        return scores
