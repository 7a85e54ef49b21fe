"""What a run adds to the flow from the frames: the verdict, the forecast and the filled frames."""

from collections.abc import Callable, Iterable
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray

from torchassim.diagnostics.verdict import DOUBTFUL, GOOD, FlowEvidence, vector_findings, verdict
from torchassim.flow import Flow
from torchassim.io.writers.netcdf import SeriesWriter
from torchassim.pipeline.filling import Filler
from torchassim.pipeline.forecasting import Forecaster
from torchassim.pipeline.holdout import left_out_vectors
from torchassim.pipeline.image_check import ImageCheck
from torchassim.run import folder as layout
from torchassim.run.job import Job
from torchassim.run.optional_output import OptionalOutput


class Products:
    """A part that fails is dropped, with a warning and a note. It costs the run nothing else."""

    def __init__(self, job: Job, folder: Path) -> None:
        self._job, self._evidence = job, FlowEvidence()
        self._check, self._filler = ImageCheck(job.foreground), Filler(job.foreground)
        self._checking = OptionalOutput("The check against the frames")
        self._filled = _File(folder / layout.FILLED, job.config.fill)
        self._forecast = _File(folder / layout.FORECAST, job.config.forecast > 0)

    def add(self, piece: Flow) -> None:
        """Take a finished piece, in pixels and frames."""
        self._evidence.add(piece)
        if self._job.frames.vectors is None:
            self._checking.attempt(self._check.add, piece)
        self._filled.write(lambda: self._filler.add(piece))
        self._forecast.write(lambda: self._forecaster.add(piece))

    def finish(self) -> dict[str, Any]:
        """Write the further results, and return the entries for metrics.json."""
        checked, steps = self._checking.attempt(self._checked), self._job.config.forecast
        findings, *rest = checked or ([(DOUBTFUL, str(self._checking.failure))], None, None)
        self._forecast.write(lambda: self._forecaster.records(steps, self._job.seeded()))
        failures = filter(None, (file.finish() for file in (self._filled, self._forecast)))
        findings += [(GOOD, failure) for failure in failures]
        return {"verdict": verdict(self._evidence, findings, *rest)}

    def _checked(self) -> tuple[Any, ...]:
        """Return the findings, the residuals on held-out data, and the pixels in view."""
        job = self._job
        if job.frames.vectors is None:
            return *self._check.finish(job.method, job.seeded()), self._check.in_view
        held_out = left_out_vectors(job.foreground, job.method, job.seeded())
        return vector_findings(held_out), held_out, None

    @cached_property
    def _forecaster(self) -> Forecaster:
        keys = ("dynamics", "viscosity", "closure")
        dynamics, viscosity, closure = (getattr(self._job.method, key, None) for key in keys)
        # The forecast takes a user's model, but chooses among the package's own by itself.
        dynamics = dynamics if hasattr(dynamics, "tendency") else None
        return Forecaster(self._job.foreground, dynamics, viscosity, closure)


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
