"""Running a method on frames that are too large for the memory, tile by tile."""

import ctypes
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
from torchassim.methods.base import Method, Observer, State
from torchassim.pipeline.sub_observer import SubObserver


def tiles_for(method: Method, frames: Frames) -> list[Tile]:
    max_pixels = frames.room // getattr(method, "bulk", 1)
    return tiles_of(
        frames.shape,
        max_pixels if getattr(method, "takes_tiles", True) else math.prod(frames.shape),
    )


def tiled(method: Method, frames: Frames) -> Method:
    """Return the method as it can be run on these frames."""
    tiles = tiles_for(method, frames)
    return method if len(tiles) == 1 else _Tiled(method, tiles)


@dataclass(frozen=True)
class _Tiled:
    """The tiles take turns, a piece each. Being of one size, they cut their pieces alike."""

    method: Method
    tiles: list[Tile]

    @property
    def takes_pairs(self) -> bool:
        return getattr(self.method, "takes_pairs", False)

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        tiles = [tile for tile in self.tiles if tile.of(frames.fluid).any()]
        state = observer.resumed() or {"until": -math.inf, "tiles": [None] * len(tiles)}
        states: list[State | None] = list(state["tiles"])
        streams = []
        for number, tile in enumerate(tiles):
            keep, label = partial(states.__setitem__, number), f"tile {number + 1}/{len(tiles)}, "
            seed = (generator.initial_seed() + number) % 2**64
            pieces = self.method.estimate(
                _cropped(frames, tile),
                SubObserver(observer, 0, states[number], keep, label),
                torch.Generator(generator.device).manual_seed(seed),
            )
            streams.append(filter(None, map(partial(within, after=state["until"]), pieces)))
        while mosaic := _next_mosaic(tiles, streams, frames.fluid.cpu()):
            while mosaic:  # A record at a time, so that each is freed once it is stored.
                if len(mosaic) == 1:
                    observer.checkpoint({"until": mosaic[0].time.item(), "tiles": list(states)})
                release_memory()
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
    source, max_pixels = _Part(frames, tile), fluid.numel()
    return replace(
        frames, source=source, fluid=fluid, correct=None, vectors=vectors, room=max_pixels
    )


def _next_mosaic(tiles: list[Tile], streams: list[Any], fluid: Tensor) -> list[Flow]:
    """Return the records of the next piece, on the CPU."""
    mosaic: list[Flow] = []
    settings: list[dict[str, Any]] = []
    for tile, stream in zip(tiles, streams, strict=True):
        release_memory()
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


def release_memory() -> None:
    """glibc keeps the gigabytes that a tile's fit has freed, but maps whole frames beside them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
