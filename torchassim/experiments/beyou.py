"""The comparison of Beyou et al.: the errors of velocity and vorticity over time."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchassim.errors import InputError, require_integer
from torchassim.experiments.comparison import Entry, markdown_table, run_entry, write_csv
from torchassim.frames import Frames
from torchassim.methods.base import Method
from torchassim.methods.filters.ensemble_kalman import WEnKF
from torchassim.methods.two_frame import StochasticLucasKanade
from torchassim.methods.variational.four_d_var import FourDVar
from torchassim.report.comparison import draw_errors, draw_vorticities

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BeyouTurbulence:
    settled: int = 10
    """The table leaves out this many frames, in which a filter is still learning."""

    def __post_init__(self) -> None:
        require_integer("experiment.settled", self.settled, 0)

    def run(
        self,
        frames: Frames,
        truth: Mapping[int, Tensor],
        method: Method,
        generator: torch.Generator,
        folder: Path,
    ) -> str:
        if not isinstance(method, WEnKF):
            raise InputError("This experiment runs its own set of methods. Leave out method=.")
        scored = [time for time in frames.times[self.settled :] if time in truth]
        if not scored:
            raise InputError(
                f"This experiment needs a truth after the first {self.settled} frames. "
                "Give more frames, or a truth, or lower experiment.settled."
            )
        plain = replace(
            method, observation="slk", localisation=False, inflation=False, tempering=False
        )
        methods: dict[str, Method] = {
            "SLK": StochasticLucasKanade(),
            "WEnKF, 1 level": replace(method, levels=1),
            f"WEnKF, {method.levels} levels": method,
            "WEnKF, plain form": plain,
            "4D-Var": FourDVar(),
        }
        pictured = scored[len(scored) // 2]
        entries: dict[str, Entry] = {}
        for name, each in methods.items():
            log.info("Running %s.", name)
            entries[name] = run_entry(frames, truth, each, generator.clone_state(), pictured)
        write_csv(entries, folder / "errors.csv")
        draw_errors(entries, folder / "errors.png")
        draw_vorticities(entries, truth[pictured], pictured, folder / "vorticity.png")
        return markdown_table(entries, scored)
