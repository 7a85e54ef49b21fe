"""What a run adds to the flow from the frames: the verdict on it, and the forecast."""

from pathlib import Path
from typing import Any

from torchassim.flow import Flow
from torchassim.run.job import Job


class Outlook:
    def __init__(self, job: Job, folder: Path) -> None:
        self._job, self._folder = job, folder

    def add(self, piece: Flow) -> None:
        """Hear a finished piece, in pixels and frames."""

    def finish(self) -> dict[str, Any]:
        """Write the further results, and return the entries for metrics.json."""
        return {}
