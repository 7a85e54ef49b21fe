"""What a run adds to the flow from the frames: the verdict, the forecast and the filled frames."""

from collections.abc import Callable, Iterable
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
import xarray

from torchassim.diagnostics.verdict import DOUBTFUL, GOOD, FlowEvidence, verdict
from torchassim.flow import Flow
from torchassim.io.writers.netcdf import SeriesWriter
from torchassim.pipeline.filling import Filler
from torchassim.pipeline.forecasting import Forecaster
from torchassim.pipeline.judging import ImageCheck
from torchassim.pipeline.stream import seeded_generator
from torchassim.pipeline.vector_check import VectorCheck
from torchassim.run import folder as layout
from torchassim.run.job import Job
from torchassim.run.optional_output import OptionalOutput


class Products:
    """A part that fails is dropped, with a warning and a note. It costs the run nothing else."""

    def __init__(self, job: Job, folder: Path) -> None:
        self._job, self._evidence = job, FlowEvidence()
        self._checking = OptionalOutput("The check against the frames")
        self._filled = _File(folder / layout.FILLED, job.config.fill)
        self._forecast = _File(folder / layout.FORECAST, job.config.forecast > 0)

    def add(self, piece: Flow) -> None:
        """Take a finished piece, in pixels and frames."""
        self._evidence.add(piece)
        self._checking.attempt(lambda: self._check.add(piece))
        self._filled.write(lambda: self._filler.add(piece))
        self._forecast.write(lambda: self._forecaster.add(piece))

    def finish(self) -> dict[str, Any]:
        """Write the further results, and return the entries for metrics.json."""
        job = self._job
        checked = self._checking.attempt(lambda: self._check.finish(job.method, self._generator()))
        findings, held_out = checked or ([(DOUBTFUL, str(self._checking.failure))], None)
        self._forecast.write(
            lambda: self._forecaster.records(job.config.forecast, self._generator())
        )
        failures = filter(None, (file.finish() for file in (self._filled, self._forecast)))
        findings += [(GOOD, failure) for failure in failures]
        in_view = self._check.in_view if checked and isinstance(self._check, ImageCheck) else None
        return {"verdict": verdict(self._evidence, findings, held_out, in_view)}

    @cached_property
    def _check(self) -> ImageCheck | VectorCheck:
        frames = self._job.foreground
        return (ImageCheck if frames.vectors is None else VectorCheck)(frames)

    @cached_property
    def _forecaster(self) -> Forecaster:
        keys = ("dynamics", "viscosity", "closure")
        dynamics, viscosity, closure = (getattr(self._job.method, key, None) for key in keys)
        # The forecast takes a user's model, but chooses among the package's own by itself.
        dynamics = dynamics if hasattr(dynamics, "tendency") else None
        return Forecaster(self._job.foreground, dynamics, viscosity, closure)

    @cached_property
    def _filler(self) -> Filler:
        return Filler(self._job.foreground)

    def _generator(self) -> torch.Generator:
        return seeded_generator(self._job.generator.device, self._job.config.seed)


class _File:
    """One that is written only if it is wanted, and whole or not at all."""

    def __init__(self, path: Path, wanted: bool) -> None:
        self._writer, self._output = SeriesWriter(path), OptionalOutput(path.name)
        self._wanted = wanted

    def write(self, make: Callable[[], Iterable[xarray.Dataset] | None]) -> None:
        if self._wanted:
            self._output.attempt(lambda: self._writer.extend(make() or ()))

    def finish(self) -> str | None:
        """Return why it failed, if it did."""
        if self._wanted:
            release = version("torchassim")
            self._output.attempt(lambda: self._writer.finish(torchassim_version=release))
            self._writer.discard()
        return self._output.failure
