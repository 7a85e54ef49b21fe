"""The checkpoints of a run: every finished piece, and what the method needs to go on after them.

Each file is whole or absent. flow.nc.partial, which a kill can damage, is made anew from them.
Pieces are thinned, so as not to be many times larger than a result which keeps few of its pixels.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.errors import InputError
from torchassim.fields.resize import fill
from torchassim.flow import Flag, Flow, tables, tensors, within
from torchassim.frames import Frames
from torchassim.io.coordinates.units import Units
from torchassim.methods.base import Observer, State
from torchassim.pipeline.nesting import SubObserver
from torchassim.run.checkpoint.fingerprint import FORMAT_VERSION
from torchassim.run.stopping import stop_if_asked
from torchassim.weights import load_weights, save_weights

Scalars = Mapping[str, float]
_STATE = "state.pt"
_COARSEST = 4
"""In pixels. The verdict needs the flow at about this spacing."""


class Journal(SubObserver):
    """One rank's folder. It takes the method's checkpoints, and passes the rest on to `observer`.

    Of each piece, every `every`-th pixel is kept.
    """

    def __init__(self, folder: Path, frames: Frames, observer: Observer, every: int = 1) -> None:
        super().__init__(observer)
        self._folder, self._frames, self._every = folder, frames, every
        self._count = sum(1 for _ in folder.glob("piece_*.pt"))
        stored = _load(folder / _STATE) if (folder / _STATE).exists() else {}
        self.finished: bool = stored.get("finished", False)
        self._resumed: State | None = stored.get("state")
        self._iterations: list[Scalars] = []
        if self._count < stored.get("pieces", 0):
            raise InputError(f"resume: {folder} has lost files. Start again with overwrite=true.")

    def __len__(self) -> int:
        return self._count

    def iteration(self, scalars: Scalars, kinematics: Tensor, std: Tensor | None = None) -> None:
        self._iterations.append({tag: float(value) for tag, value in scalars.items()})
        super().iteration(scalars, kinematics, std)

    def resumed(self) -> State | None:
        """Return it once, since it can be large."""
        state, self._resumed = self._resumed, None
        return state

    def replay(self) -> Iterator[tuple[Flow, list[Scalars]]]:
        """Yield the stored pieces, each with the figures of the iterations that led to it."""
        for number in range(self._count):
            stored = _load(self._path(number))
            # Release 0.1.0 may have stored it with gradients.
            flow = _thinned(Flow(**stored["fields"], settings=stored["settings"]), every=1)
            yield _upsampled(flow, stored["every"], self._frames.fluid.cpu()), stored["iterations"]

    def record(self, pieces: Iterable[Flow]) -> Iterator[Flow]:
        """Store and yield what is new of these pieces."""
        self._folder.mkdir(parents=True, exist_ok=True)
        until = _load(self._path(self._count - 1))["until"] if self._count else -math.inf
        for piece in pieces:
            if (new := within(piece, until)) is not None:
                self._store(new)
            if self.latest is not None:
                self._save(_STATE, {"state": self.latest, "pieces": self._count})
                self.latest = None
            stop_if_asked()
            if new is not None:
                yield new
        self._save(_STATE, {"finished": True, "pieces": self._count})

    def _store(self, piece: Flow) -> None:
        small = _thinned(piece, self._every)
        content = {
            "fields": tensors(small) | tables(small),
            "settings": piece.settings,
            "until": piece.time[-1].item(),
            "every": self._every,
            "iterations": self._iterations,
        }
        self._save(self._path(self._count).name, content)
        self._count, self._iterations = self._count + 1, []

    def _save(self, name: str, content: dict[str, Any]) -> None:
        save_weights({"format_version": FORMAT_VERSION, **content}, self._folder / name)

    def _path(self, number: int) -> Path:
        return self._folder / f"piece_{number:06}.pt"


def _load(path: Path) -> Mapping[str, Any]:
    try:
        return load_weights(path, "resume")
    except InputError as error:
        raise InputError(
            f"resume: {path} is damaged or absent. Start again with overwrite=true."
        ) from error


def lossless_thinning(units: Units) -> int:
    """Return an n such that every n-th pixel of a piece is enough to make its part of flow.nc."""
    if not units.regrid.is_identity or units.jacobian.numel() > 4:
        return 1
    return max(n for n in range(1, _COARSEST + 1) if units.spacing % n == 0)


def _thinned(flow: Flow, every: int) -> Flow:
    """Return a copy without gradients. A view would be stored with all that it is a view of."""
    copies: dict[str, Any] = {}
    for name, values in tensors(flow).items():
        kept = values if name == "time" else values[..., ::every, ::every]
        copies[name] = kept.detach().clone(memory_format=torch.contiguous_format)
    return replace(flow, **copies)


def _upsampled(flow: Flow, every: int, fluid: Tensor) -> Flow:
    """Return a thinned flow on all pixels. Those that were kept come back exactly."""
    if every == 1:
        return flow
    fields: dict[str, Any] = {
        name: _interpolated(values, every, fluid)
        for name, values in tensors(flow).items()
        if name not in ("time", "flag")
    }
    rows, columns = (torch.arange(side, device=fluid.device) // every for side in fluid.shape)
    flag = (flow.flag[:, rows][..., columns] % 2).masked_fill(~fluid, Flag.NO_FLUID)
    return replace(flow, flag=flag, **fields)


def _interpolated(values: Tensor, every: int, fluid: Tensor) -> Tensor:
    size = [(side - 1) * every + 1 for side in values.shape[-2:]]
    planes = fill(values).reshape(-1, 1, *values.shape[-2:])
    planes = F.interpolate(planes, size, mode="bilinear", align_corners=True)
    planes = F.pad(planes, (0, fluid.shape[1] - size[1], 0, fluid.shape[0] - size[0]), "replicate")
    whole = planes.reshape(*values.shape[:-2], *fluid.shape)
    whole[..., ::every, ::every] = values
    return whole.masked_fill(~fluid, torch.nan)
