"""What a run adds to the flow from the frames: the verdict, the forecast and the filled frames."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from torchassim.analysis.verdict import DOUBTFUL, GOOD, Finding, FlowEvidence, verdict
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.io.series import SeriesWriter
from torchassim.run.api import cleared, seeded_generator
from torchassim.run.filling import Filler
from torchassim.run.forecasting import Forecaster
from torchassim.run.job import Job
from torchassim.run.judging import ImageCheck

log = logging.getLogger(__name__)

_CHECK, _FORECAST, _FILLED = "The check against the frames", "forecast.nc", "filled.nc"


class Outlook:
    """A part that fails is dropped, with a warning and a note. It costs the run nothing else."""

    def __init__(self, job: Job, folder: Path) -> None:
        self._job, self._evidence = job, FlowEvidence()
        asked = {_CHECK: True, _FORECAST: job.config.forecast, _FILLED: job.config.fill}
        self._alive = {part for part, wanted in asked.items() if wanted}
        self._writers = {name: SeriesWriter(folder / name) for name in (_FORECAST, _FILLED)}
        self._failures: list[Finding] = []

    def add(self, piece: Flow) -> None:
        """Hear a finished piece, in pixels and frames."""
        self._evidence.add(piece)
        with self._guarding(_CHECK) as alive:
            if alive:
                self._check.add(piece)
        with self._guarding(_FORECAST) as alive:
            if alive:
                self._forecaster.add(piece)
        with self._guarding(_FILLED) as alive:
            if alive:
                self._writers[_FILLED].extend(self._filler.add(piece))

    def finish(self) -> dict[str, Any]:
        """Write the further results, and return the entries for metrics.json."""
        findings: list[Finding] = []
        trial = None
        with self._guarding(_CHECK) as alive:
            if alive:
                findings, trial = self._check.finish(self._job.method, self._generator())
        with self._guarding(_FORECAST) as alive:
            if alive:
                records = self._forecaster.records(self._job.config.forecast, self._generator())
                self._writers[_FORECAST].extend(records)
        for name, writer in self._writers.items():
            with self._guarding(name) as alive:
                if alive:
                    writer.finish(torchassim_version=version("torchassim"))
        return {"verdict": verdict(self._evidence, findings + self._failures, trial)}

    @cached_property
    def _frames(self) -> Frames:
        return cleared(self._job.frames, self._job.generator.device)

    @cached_property
    def _check(self) -> ImageCheck:
        return ImageCheck(self._frames)

    @cached_property
    def _forecaster(self) -> Forecaster:
        return Forecaster(self._frames)

    @cached_property
    def _filler(self) -> Filler:
        return Filler(self._frames)

    def _generator(self) -> torch.Generator:
        return seeded_generator(self._job.generator.device, self._job.config.seed)

    @contextmanager
    def _guarding(self, part: str) -> Iterator[bool]:
        try:
            yield part in self._alive
        except Exception as error:
            self._alive.discard(part)
            sentence = f"{part} could not be made: {str(error).rstrip('.')}."
            log.warning("%s", sentence)
            self._failures.append((DOUBTFUL if part == _CHECK else GOOD, sentence))
            if part in self._writers:
                self._writers[part].discard()
