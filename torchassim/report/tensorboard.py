"""Curves and fields for TensorBoard, written while the method runs."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torchvision.utils import flow_to_image

from torchassim.fields.resize import resize
from torchassim.methods.base import Observer
from torchassim.report.picture import SIGNED_COLOURS, SPREAD_COLOURS, colour_limit, spread_limit

_LONGEST_SIDE = 256


class TensorBoard(Observer):
    """Use it as a context manager. Each iteration of the method is one step."""

    def __init__(self, folder: Path) -> None:
        self._writer = SummaryWriter(str(folder.resolve()))
        self._step = 0

    def __enter__(self) -> "TensorBoard":
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()

    def iteration(
        self, scalars: Mapping[str, float], kinematics: Tensor, std: Tensor | None = None
    ) -> None:
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value, self._step)
        zoom = _LONGEST_SIDE / max(kinematics.shape[-2:])
        shape = [max(1, round(zoom * side)) for side in kinematics.shape[-2:]]
        fields = resize(kinematics.nan_to_num().float(), shape).cpu()
        self._writer.add_image("fields/velocity", flow_to_image(fields[:2]), self._step)
        limit = colour_limit(fields[2:])
        for name, field in zip(("vorticity", "divergence"), fields[2:], strict=True):
            self._paint(name, 0.5 + field / limit / 2, SIGNED_COLOURS)
        if std is not None:
            spread = resize(std.nan_to_num().norm(dim=0), shape).cpu()
            self._paint("spread", spread / spread_limit(spread), SPREAD_COLOURS)
        self._writer.flush()
        self._step += 1

    def _paint(self, name: str, shades: Tensor, colours: str) -> None:
        image = matplotlib.colormaps[colours](shades.numpy())[..., :3]
        self._writer.add_image(f"fields/{name}", image, self._step, dataformats="HWC")

    def score(self, time: float, error: float) -> None:
        self._writer.add_scalar("score/error_by_frame", error, round(time))
