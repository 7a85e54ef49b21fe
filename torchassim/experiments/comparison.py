"""Several methods on one sequence, scored frame by frame."""

import csv
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchassim.analysis.scores import mean_square, vorticity_by_differences
from torchassim.frames import Frames
from torchassim.methods.base import Method
from torchassim.report.progress import ProgressBar
from torchassim.run.api import stream

COLUMNS = ("velocity error", "vorticity error", "spread")


@dataclass(frozen=True)
class Entry:
    scores: dict[int, tuple[float, float, float]]
    """The RMS of each of `COLUMNS`, for the frames that have a truth. No spread is NaN."""
    pictured: Tensor
    """The velocity at one frame."""
    cpu_seconds: float
    """Per frame."""


def run_entry(
    frames: Frames,
    truth: Mapping[int, Tensor],
    method: Method,
    generator: torch.Generator,
    pictured: int,
) -> Entry:
    scores, start = {}, time.process_time()
    with ProgressBar(len(frames)) as bar:
        for piece in stream(frames, method, bar, generator):
            for index, frame in enumerate(piece.time.tolist()):
                if frame == pictured:
                    kept = piece.velocity[index]
                if frame in truth:
                    error, std = piece.velocity[index] - truth[frame], piece.velocity_std
                    scores[frame] = (
                        mean_square(error) ** 0.5,
                        mean_square(vorticity_by_differences(error)[None]) ** 0.5,
                        math.nan if std is None else mean_square(std[index]) ** 0.5,
                    )
    return Entry(scores, kept, (time.process_time() - start) / len(frames))


def markdown_table(entries: Mapping[str, Entry], frames: Sequence[int]) -> str:
    """Return the RMS of each column over some frames."""
    rows = [["method", *COLUMNS, "CPU s per frame"], ["---"] * (len(COLUMNS) + 2)]
    for name, entry in entries.items():
        rms = torch.tensor([entry.scores[frame] for frame in frames]).square().nanmean(0).sqrt()
        rows.append([name, *(_text(x, ".4f") for x in rms.tolist()), f"{entry.cpu_seconds:.2f}"])
    units = "Velocity and spread are in pixels per frame, and vorticity is per frame."
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"RMS over frames {frames[0]} to {frames[-1]}. {units}\n\n{table}"


def write_csv(entries: Mapping[str, Entry], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["method", "frame", *COLUMNS])
        for name, entry in entries.items():
            for frame, values in entry.scores.items():
                writer.writerow([name, frame, *(_text(value, ".6g") for value in values)])


def _text(value: float, form: str) -> str:
    return "" if math.isnan(value) else format(value, form)
