"""Curves and fields for TensorBoard while the method runs, and settings and scores at its end."""

import time
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import matplotlib
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams
from torchvision.utils import flow_to_image, make_grid

from torchassim.fields.resize import resize
from torchassim.methods.base import Observer
from torchassim.report.digest import Slide, evenly
from torchassim.report.picture import SIGNED_COLOURS, SPREAD_COLOURS, colour_limit, spread_limit
from torchassim.report.wording import as_text, flattened

_LONGEST_SIDE, _TILES = 256, 8
_ALWAYS_PICTURED, _SECONDS_APART = 16, 10.0
"""Pictures of every step would take a sixth of a long run's time."""
_SCORES = ("error", "spread", "residual", "residual_no_motion", "share_seen", "cpu_seconds")


class TensorBoard(Observer):
    """Each iteration of the method is one step. Nothing is written before the first."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._step, self._next_picture = folder, 0, 0.0

    @cached_property
    def _writer(self) -> SummaryWriter:
        return SummaryWriter(str(self._folder.resolve()))

    def close(self) -> None:
        if "_writer" in vars(self):
            self._writer.close()

    def iteration(
        self, scalars: Mapping[str, float], kinematics: Tensor, std: Tensor | None = None
    ) -> None:
        if self._step < _ALWAYS_PICTURED or time.monotonic() >= self._next_picture:
            self._picture(kinematics, std)
            self._next_picture = time.monotonic() + _SECONDS_APART
        self.add_figures(scalars)
        self._writer.flush()

    def _picture(self, kinematics: Tensor, std: Tensor | None) -> None:
        fields = _small(kinematics)
        images = {"velocity": flow_to_image(fields[:2])}
        images["vorticity"], images["divergence"] = _signed(fields[2:])
        if std is not None:
            spread = _small(torch.hypot(*std))
            images["spread"] = _painted(spread / spread_limit(spread), SPREAD_COLOURS)
        for name, image in images.items():
            self._writer.add_image(f"fields/{name}", image, self._step)

    def add_figures(self, scalars: Mapping[str, float]) -> None:
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value, self._step)
        self._step += 1

    def show(self, slides: Sequence[Slide]) -> None:
        """Write the figures of the result by frame, and some of its records side by side."""
        for slide in slides:
            for name, value in slide.figures.items():
                self._writer.add_scalar(f"result/{name}", value, round(slide.time))
        if some := evenly(slides, _TILES):
            vorticity = _small(torch.stack([slide.fields["vorticity"] for slide in some]))
            arrows = torch.stack([slide.arrows for slide in some]).nan_to_num()
            velocity = resize(arrows, vorticity.shape[1:])
            tiles = {"velocity": flow_to_image(velocity), "vorticity": _signed(vorticity)}
            for name, images in tiles.items():
                self._writer.add_image(f"result/{name}", make_grid(images, nrow=_TILES // 2))

    def summarise(self, config: Mapping[str, Any], metrics: Mapping[str, Any]) -> None:
        """Write the run's row in the table of hyperparameters."""
        for frame, error in metrics.get("error_by_frame", {}).items():
            self._writer.add_scalar("score/error_by_frame", error, round(frame))
        verdict = metrics.get("verdict") or {}
        figures = {**verdict, **metrics}
        scores = {f"score/{n}": figures[n] for n in _SCORES if figures.get(n) is not None}
        for tag, score in scores.items():
            self._writer.add_scalar(tag, score)
        chosen = metrics["settings"][-1] if metrics["settings"] else {}
        settings = flattened({**config, "chosen": chosen, "verdict": verdict.get("level")})
        row = {
            key: value if isinstance(value, Real) else as_text(value)
            for key, value in (settings | {"method": metrics["method"]}).items()
            if value is not None
        }
        # `add_hparams` would also list the columns, and TensorBoard would then show only those of
        # one run. Without that list, it gathers the columns of all the methods in a sweep.
        for summary in hparams(row, scores)[1:]:
            self._writer._get_file_writer().add_summary(summary)


def _small(fields: Tensor) -> Tensor:
    zoom = _LONGEST_SIDE / max(fields.shape[-2:])
    shape = [max(1, round(zoom * side)) for side in fields.shape[-2:]]
    return resize(fields.nan_to_num().float(), shape).cpu()


def _signed(fields: Tensor) -> Tensor:
    return _painted(0.5 + fields / colour_limit(fields) / 2, SIGNED_COLOURS)


def _painted(shades: Tensor, colours: str) -> Tensor:
    """Return values (..., y, x) from 0 to 1 as bytes (..., 3, y, x)."""
    image = matplotlib.colormaps[colours](shades.numpy(), bytes=True)
    return torch.from_numpy(image[..., :3]).movedim(-1, -3)
