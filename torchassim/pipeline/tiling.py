"""Running a method on frames that are too large for the memory, tile by tile."""

import ctypes
import logging
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchassim.fields.tiles import Tile, tiles_of
from torchassim.flow import Flag, Flow, records, tensors, within
from torchassim.frames import Frames
from torchassim.methods.base import Method, Observer, Traits
from torchassim.pipeline.nesting import SubObserver, wrapped
from torchassim.points import PointObservation

log = logging.getLogger(__name__)


def tiled(method: Method, frames: Frames) -> Method:
    """Return the method as it can be run on these frames."""
    traits = Traits.of(method)
    if traits.takes_tiles and len(tiles := tiles_of(frames.shape, frames.room // traits.bulk)) > 1:
        return wrapped(method, partial(_estimate, method, tiles))
    return method


def _estimate(
    method: Method,
    tiles: list[Tile],
    frames: Frames,
    observer: Observer,
    generator: torch.Generator,
) -> Iterator[Flow]:
    """The tiles take turns, a piece each. Being of one size, they cut their pieces alike."""
    tiles = [tile for tile in tiles if tile.of(frames.fluid).any()]
    for each in frames.observations:
        inside = torch.cat([each.cropped(tile.rows, tile.columns).numbers for tile in tiles])
        if lost := len(each) - len(inside.unique()):
            log.warning("%s: %d measurements that no tile holds are left out.", each.name, lost)
    state = observer.resumed() or {"until": -math.inf, "tiles": [None] * len(tiles)}
    parts, streams = [], []
    for number, (tile, resumed) in enumerate(zip(tiles, state["tiles"], strict=True)):
        label, seed = f"tile {number + 1}/{len(tiles)}, ", generator.initial_seed() + number
        parts.append(SubObserver(observer, label=label, latest=resumed))
        own_generator = torch.Generator(generator.device).manual_seed(seed % 2**64)
        pieces = method.estimate(_cropped(frames, tile), parts[-1], own_generator)
        streams.append(filter(None, map(partial(within, after=state["until"]), pieces)))
    while mosaic := _next_mosaic(tiles, streams, frames.fluid.cpu()):
        while mosaic:  # A record at a time, so that each is freed once it is stored.
            if len(mosaic) == 1:
                states = [part.latest for part in parts]
                observer.checkpoint({"until": mosaic[0].time.item(), "tiles": states})
            _release_memory()
            yield mosaic.pop(0)


@dataclass(frozen=True)
class _Part:
    frames: Frames
    tile: Tile

    def __getitem__(self, index: int) -> Tensor:
        frames = self.frames
        if frames.correct is None:
            return self.tile.of(frames.source[index])
        return self.tile.of(replace(frames, indices=[index]).load()[0]).clone()


def _cropped(frames: Frames, tile: Tile) -> Frames:
    fluid, whole = tile.of(frames.fluid), frames.vectors
    vectors = None if whole is None else lambda index: tile.of(whole(index))
    part = replace(frames, source=_Part(frames, tile), fluid=fluid, correct=None, vectors=vectors)
    observations = observations_in(frames, tile.rows, tile.columns)
    return replace(part, room=fluid.numel(), observations=observations)


def observations_in(frames: Frames, rows: slice, columns: slice) -> tuple[PointObservation, ...]:
    """Return the observations that lie within a crop, in its pixels."""
    return tuple(filter(len, (each.cropped(rows, columns) for each in frames.observations)))


def _next_mosaic(tiles: list[Tile], streams: list[Any], fluid: Tensor) -> list[Flow]:
    """Return the records of the next piece, on the CPU."""
    mosaic: list[Flow] = []
    settings: list[dict[str, Any]] = []
    for tile, stream in zip(tiles, streams, strict=True):
        _release_memory()
        if (piece := next(stream, None)) is None:
            return []
        piece, weight = piece.to("cpu"), tile.weight
        singles = [records(piece, slice(n, n + 1)) for n in range(len(piece))]
        mosaic = mosaic or [_blank(record, fluid) for record in singles]
        for whole, record in zip(mosaic, singles, strict=True):
            tile.of(whole.flag).copy_(record.flag)
            for name, values in _fields(record).items():
                tile.of(getattr(whole, name)).addcmul_(values, weight)
        place = [tile.columns.start, tile.rows.start, *weight.shape[::-1]]
        settings += [{"tile": place, **entry} for entry in piece.settings]
    return [replace(mosaic[0], settings=tuple(settings)), *mosaic[1:]]


def _fields(flow: Flow) -> dict[str, Any]:
    return {name: v for name, v in tensors(flow).items() if name not in ("time", "flag")}


def _blank(like: Flow, fluid: Tensor) -> Flow:
    zero = torch.zeros_like(fluid, dtype=like.velocity.dtype).masked_fill(~fluid, torch.nan)
    fields: dict[str, Any] = {
        name: zero.repeat(*values.shape[:-2], 1, 1) for name, values in _fields(like).items()
    }
    flag = like.flag.new_full((1, *fluid.shape), Flag.NO_FLUID)
    return Flow(time=like.time, flag=flag, **fields)


def _release_memory() -> None:
    """glibc keeps the gigabytes that a tile's fit has freed, but maps whole frames beside them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
