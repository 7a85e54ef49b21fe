"""All that a run shows of itself: progress, TensorBoard, the picture and the report."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchassim.flow import Flow, records
from torchassim.io.scene import within_mask
from torchassim.methods.base import Observer
from torchassim.pipeline.nesting import SubObserver
from torchassim.report.digest import Digest
from torchassim.report.page import write_page
from torchassim.report.picture import draw_flow
from torchassim.report.tensorboard import TensorBoard
from torchassim.run import folder as layout
from torchassim.run.job import Job
from torchassim.run.optional_output import OptionalOutput
from torchassim.tables import Table, joined


class Monitors(SubObserver):
    """Close it at the end. An output that fails is given up, and the run goes on."""

    def __init__(self, job: Job, folder: Path, method_name: str, bar: Observer) -> None:
        super().__init__(bar)
        self._job, self._folder, frames = job, folder, job.frames
        self._title = f"{method_name} on {Path(frames.name).name or frames.name}"
        self._units = frames.scene.units
        images = frames if frames.vectors is None else None
        self._digest = Digest(frames.record_times, frames.shape, self._units, images)
        self._older_events = layout.event_files(folder)
        self._board = TensorBoard(folder / layout.TENSORBOARD)
        self._middle = len(frames.record_times) // 2
        self._middle_time = frames.record_times[self._middle]
        self._pictured: Flow
        self._tracks: list[Table] = []
        self._events, self._picture, self._report = (
            OptionalOutput(folder / name)
            for name in (layout.TENSORBOARD, layout.PICTURE, layout.REPORT)
        )

    def close(self) -> None:
        self._events.attempt(self._board.close)

    def iteration(
        self, scalars: Mapping[str, float], kinematics: Tensor, std: Tensor | None = None
    ) -> None:
        self._events.attempt(self._board.iteration, scalars, kinematics, std)
        self._report.attempt(self._digest.add_figures, scalars)

    def recalled(self, piece: Flow, iterations: Iterable[Mapping[str, float]]) -> Flow:
        """Take the figures that led to a stored piece, and return the piece."""
        for scalars in iterations:
            self._events.attempt(self._board.add_figures, scalars)
            self._report.attempt(self._digest.add_figures, scalars)
        return piece

    def add(self, piece: Flow) -> None:
        """Take a finished piece, in pixels and frames."""
        while self._older_events:  # An earlier run's curves stay until this one has a result.
            self._events.attempt(self._older_events.pop().unlink)
        self._report.attempt(lambda: self._digest.add(within_mask(piece, self._job.frames)))
        self._tracks += [] if piece.vortices is None else [piece.vortices]
        if self._middle_time in (times := piece.time.tolist()):
            index = times.index(self._middle_time)
            self._pictured = records(piece, slice(index, index + 1))

    def finish(self, metrics: Mapping[str, Any]) -> None:
        config = self._job.settings
        if config["input"] is not None:
            config.pop("simulation", None)
        page = self._folder / layout.REPORT
        self._report.attempt(write_page, self._digest, self._title, metrics, config, page)
        self._picture.attempt(self._draw)
        self._events.attempt(self._board.summarise, config, metrics)
        self._events.attempt(self._board.show, self._digest.slides)

    def _draw(self) -> None:
        frames = self._job.frames
        first = self._middle * (1 + frames.paired)
        flow = replace(self._pictured, vortices=joined(self._tracks) if self._tracks else None)
        image = frames.load(first, first + 1)[0]
        draw_flow(flow, 0, image, self._units, self._title, self._folder / layout.PICTURE)
