"""The twin experiment of Herlin et al., section 5.1."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torchassim.diagnostics.comparison import ANGLE, END_POINT, NORM
from torchassim.errors import number
from torchassim.experiments.base import Comparison, configured_as
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Method, Observer
from torchassim.methods.two_frame import HornSchunck
from torchassim.methods.variational.four_d_var_pseudo_image import FourDVarPseudoImage


@dataclass(frozen=True)
class HerlinTwin(Comparison):
    columns: ClassVar[tuple[str, ...]] = (ANGLE, NORM, END_POINT)
    published: ClassVar = {
        "paper: pseudo-image, clean": (0.18, 0.65, None),
        "paper: pseudo-image, noisy": (3.32, 5, 0.04),
        "paper: Horn-Schunck, noisy": (30.38, 73, 0.81),
    }

    noise: float = number(1 / 3, least=0)
    """Standard deviation of the noise that is added, as a share of the frames' range."""

    def methods(self, configured: Method) -> dict[str, Method]:
        given = configured_as(FourDVarPseudoImage, configured)
        return {
            "pseudo-image, clean": given,
            "Horn-Schunck, clean": HornSchunck(),
            "pseudo-image, noisy": InNoise(given, self.noise),
            "Horn-Schunck, noisy": InNoise(HornSchunck(), self.noise),
        }

    def remark(self) -> str:
        return (
            f"Noisy frames have Gaussian noise of {self.noise:.2g} times their range. The paper "
            "does not give its frames' size, flow or tracer, so its rows are of another twin."
        )


@dataclass(frozen=True)
class InNoise:
    """A method that sees the frames through white noise: the same for each, given one seed."""

    method: Method
    share: float

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        images = frames.load()
        seen = images[images.isfinite()]
        size = self.share * (seen.max() - seen.min()) if len(seen) else 0
        images = images + size * torch.randn(images.shape, generator=generator, device=seen.device)
        noisy = replace(frames, source=images, indices=range(len(frames)), correct=None)
        return self.method.estimate(noisy, observer, generator)
