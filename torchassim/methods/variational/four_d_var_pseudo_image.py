"""Herlin et al.'s strong-constraint 4D-Var, on vorticity and an image that the flow carries."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchassim.fields.kinematics import kinematics_of_state
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer, flow_at
from torchassim.methods.variational.fit_results import progress_of
from torchassim.methods.variational.settings import PseudoImageSettings
from torchassim.methods.variational.strong.denoiser import apply_denoiser
from torchassim.methods.variational.strong.solver import PseudoImageFit, fit_pseudo_image
from torchassim.methods.variational.strong.uncertainty import pseudo_image_bars
from torchassim.methods.variational.windows import Solved, in_windows, windows_of
from torchassim.observations.contrast import standardise
from torchassim.observations.white_noise import coherent_part


@dataclass(frozen=True, kw_only=True)
class FourDVarPseudoImage(PseudoImageSettings):
    """For very noisy images of a tracer in a flow without divergence. All settings are optional."""

    bulk: ClassVar[int] = 2

    @property
    def takes_tiles(self) -> bool:
        return self.box != "closed"

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        windows = windows_of(frames, self.window, self.overlap)

        def solve(window: range) -> Solved:
            part = frames.part(window.start, window.stop)
            images, contrast = standardise(loaded := part.load())
            settings = replace(self, noise=self.noise and self.noise / (contrast or 1))
            report = partial(_report, observer, progress_of(observer, frames, windows, window))
            times = [0.0, *accumulate(part.intervals())]
            # The inner loop needs autograd, whatever mode the caller is in.
            with torch.inference_mode(False), torch.no_grad():
                fit = fit_pseudo_image(images.clone(), times, settings, report)
                weight = apply_denoiser(fit)
                fit.finish()
                bars = [pseudo_image_bars(fit)] if self.error_bars else []
            found = _chosen(fit, contrast) | weight
            kinematics = torch.stack([_kinematics(fit, state) for state in fit.states])
            records = torch.cat([kinematics, _image(fit, loaded, contrast)[:, None], *bars], dim=1)
            return Solved(records, {"frames": [part.times[0], part.times[-1]], **found})

        def to_flow(start: int, records: Tensor, chosen: dict[str, Any]) -> Flow:
            std = records[:, 5:] if self.error_bars else None
            flow = flow_at(frames, start, records[:, :4], chosen, std)
            return replace(flow, image=torch.where(frames.fluid, records[:, 4], torch.nan))

        return in_windows(windows, solve, to_flow, observer, generator)


def _kinematics(fit: PseudoImageFit, state: Tensor) -> Tensor:
    box = fit.box
    return box.crop(box.restrict(kinematics_of_state(state, fit.trajectory.grid, box.pixels)))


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


def _report(observer: Observer, tell: Callable[[float, str], None], fit: PseudoImageFit) -> None:
    size = "full size" if fit.scale == 1 else f"1/{fit.scale} size"
    tell(
        0.5 / fit.scale**2 + 0.4 * (fit.scale == 1) * fit.converged,
        f"{size}, change {fit.change:.3f} px",
    )
    scalars = {
        **{f"cost/{name}": value for name, value in fit.analysis.terms.items()},
        "fit/change": fit.change,
        "fit/noise_over_contrast": fit.data.noise**0.5,
        "fit/grid_spacing": max(fit.trajectory.grid.spacing),
    }
    observer.iteration(scalars, _kinematics(fit, fit.trajectory.states[0]))
