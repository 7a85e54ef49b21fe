"""Herlin et al.'s strong-constraint 4D-Var, on vorticity and an image that the flow carries."""

from dataclasses import asdict, dataclass, replace
from itertools import accumulate
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchassim.dynamics.trajectory import Trajectory
from torchassim.frames import Frames
from torchassim.methods.variational.denoiser import denoise_pseudo_image
from torchassim.methods.variational.progress import Report
from torchassim.methods.variational.settings import PseudoImageSettings
from torchassim.methods.variational.strong.solver import PseudoImageFit, fit_pseudo_image
from torchassim.methods.variational.strong.uncertainty import pseudo_image_bars
from torchassim.methods.variational.windows import WindowedMethod, WindowResult
from torchassim.observations.contrast import standardise
from torchassim.observations.points import Points
from torchassim.observations.white_noise import coherent_part


@dataclass(frozen=True, kw_only=True)
class FourDVarPseudoImage(PseudoImageSettings, WindowedMethod):
    """For very noisy images of a tracer in a flow without divergence. All settings are optional."""

    bulk: ClassVar[int] = 2

    @property
    def takes_tiles(self) -> bool:
        return self.box != "closed"

    def _fit(
        self, frames: Frames, points: tuple[Points, ...], report: Report, generator: torch.Generator
    ) -> WindowResult:
        images, contrast = standardise(loaded := frames.load())
        settings = replace(self, noise=self.noise and self.noise / (contrast or 1))
        times = [0.0, *accumulate(frames.intervals())]
        fit = fit_pseudo_image(images, times, settings, report, points)
        fit, weighed = denoise_pseudo_image(fit)
        fit = fit.finished()
        return WindowResult(
            Trajectory(fit.states, fit.trajectory.grid).kinematics(fit.box),
            _chosen(fit, contrast) | weighed,
            pseudo_image_bars(fit) if self.error_bars else None,
            _image(fit, loaded, contrast)[:, None],
        )


def _image(fit: PseudoImageFit, frames: Tensor, contrast: float) -> Tensor:
    """Return the pseudo-image in the frames' units, at the level of each or else of the others."""
    carried = contrast * fit.box.crop(fit.pseudo).double()
    levels = (frames - carried).nanmean((1, 2), keepdim=True)
    image = carried + levels.nan_to_num(float(levels.nanmean().nan_to_num()))
    if fit.settings.sources and contrast:
        image = image + contrast * coherent_part(((frames - image) / contrast).float())
    return image.float()


def _chosen(fit: PseudoImageFit, contrast: float) -> dict[str, Any]:
    return {
        "dynamics": fit.settings.model.name,
        "box": "closed" if fit.box.closed else "open",
        "grid_spacing": max(fit.trajectory.grid.spacing),
        "noise": contrast * fit.data.noise**0.5,
        "rotational": asdict(fit.analysis.hyperparameters.spectra.rotational),
        "converged": fit.converged,
    }
