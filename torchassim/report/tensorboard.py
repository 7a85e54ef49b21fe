"""Curves and fields for TensorBoard, written while the method runs."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torchvision.utils import flow_to_image

from torchassim.fields.resize import resize
from torchassim.methods.base import Observer
from torchassim.report.picture import SIGNED_COLOURS, colour_limit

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

    def iteration(self, scalars: Mapping[str, float], kinematics: Tensor) -> None:
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value, self._step)
        zoom = _LONGEST_SIDE / max(kinematics.shape[-2:])
        shape = [max(1, round(zoom * side)) for side in kinematics.shape[-2:]]
        fields = resize(kinematics.nan_to_num().float(), shape).cpu()
        self._writer.add_image("fields/velocity", flow_to_image(fields[:2]), self._step)
        limit = colour_limit(fields[2:])
        for name, field in zip(("vorticity", "divergence"), fields[2:], strict=True):
            colours = matplotlib.colormaps[SIGNED_COLOURS]((0.5 + field / limit / 2).numpy())
            self._writer.add_image(
                f"fields/{name}", colours[..., :3], self._step, dataformats="HWC"
            )
        self._writer.flush()
        self._step += 1

    def score(self, time: int, error: float) -> None:
        self._writer.add_scalar("score/error_by_frame", error, time)
