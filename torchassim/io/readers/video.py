"""Video files, decoded as they are needed, upright and with their own times."""

import logging
import weakref
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.readers.cameras.video_frames import (
    grey_depth,
    is_top_field_first,
    pixels_of,
    upright,
)
from torchassim.io.readers.decoding import explained_failure, require_size, to_grey

log = logging.getLogger(__name__)

SUFFIXES = {".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts"}
SUFFIXES |= {".m2ts", ".ogv", ".flv", ".3gp"}
# Only these are tried. Others, such as playlists, would open files that the user did not name.
_CONTAINERS = "mov,mp4,avi,matroska,webm,mpeg,mpegts,mpegvideo,asf,ogg,flv"
_UNTIMED = ("avi", "mpeg", "mpegvideo")
"""Containers that need not say when a frame is shown, and cannot be sought in exactly."""
_TRIAL_PACKETS = 12
"""So many packets are decoded to tell whether each holds a frame or only a field."""


class Video:
    """Opening one passes over its packets once, which gives the times without decoding."""

    seconds: list[float]
    """When each frame is shown."""
    tick: float
    """The seconds that those are rounded to."""
    rate: float | None
    """The frames a second that the file states."""
    is_predictive: bool
    """Whether its codec stores frames as changes to others, and may lose small ones."""
    white: int
    """The grey level of white. Limited range may reach beyond it, and below 0."""

    def __init__(self, path: Path) -> None:
        self._path, self._next = path, 0
        self._decoded: Iterator[av.VideoFrame] | None = None
        self._latest: tuple[int, av.VideoFrame] | None = None
        self._closer = ExitStack()
        weakref.finalize(self, self._closer.close)
        with explained_failure(path, "a video"), self._open() as container:
            if not container.streams.video:
                raise InputError(f"{path} holds no video track. Give another file.")
            stream = container.streams.video[0]
            require_size(path, stream.height, stream.width)
            self._index(container, stream)
            codec = stream.codec_context.codec
            self.is_predictive = codec.lossy and not codec.intra_only
            self.white = 2 ** grey_depth(stream.format) - 1
            if stream.sample_aspect_ratio not in (None, 0, 1):
                log.warning(
                    "%s says that its pixels are %s times as wide as high. They are taken as "
                    "square unless pixel_size=[WIDTH,HEIGHT] is given.",
                    path,
                    stream.sample_aspect_ratio,
                )

    def __len__(self) -> int:
        return len(self.seconds)

    def __getitem__(self, index: int) -> Tensor:
        return self.upright(self.stored(index))

    @property
    def can_seek(self) -> bool:
        return bool(self._keys)

    def stored(self, index: int) -> Tensor:
        """Return a frame with its lines as they are stored."""
        with explained_failure(self._path, "a video"):
            if self._latest is None or self._latest[0] != index:
                self._latest = index, self._frame(index)
            return to_grey(pixels_of(self._latest[1]))

    def upright(self, image: Tensor) -> Tensor:
        """Turn and mirror an image as a player would the frame that was read last."""
        assert self._latest is not None
        return torch.from_numpy(np.ascontiguousarray(upright(image.numpy(), self._latest[1])))

    def flagged_first_field(self) -> int | None:
        """Return 0 if the frame read last is flagged top field first, 1 if bottom, else None."""
        assert self._latest is not None
        with explained_failure(self._path, "a video"):
            frame = self._latest[1]
            return int(not is_top_field_first(frame)) if frame.interlaced_frame else None

    def check(self, indices: Sequence[int]) -> tuple[int, int]:
        """Return the shape of the frames, having decoded the last, where that is quick."""
        rows, columns = self[indices[0]].shape
        if self._keys and self[indices[-1]].shape != (rows, columns):
            raise InputError(f"{self._path} changes size. Choose one part with start and stop.")
        return rows, columns

    def _open(self) -> Any:
        options = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "file"}
        # Given as `options`, they crash PyAV before 17.1 where streams are found late, as in MPEG.
        name = f"file:{self._path.resolve()}"
        return av.open(name, container_options=options, metadata_errors="replace")

    def _index(self, container: Any, stream: Any) -> None:
        untimed, end = container.format.name in _UNTIMED, 0
        stamps: list[Any] = []
        keys: list[int] = []
        field, awaits_field = self._field_duration(stream), False
        for packet in container.demux(stream):
            if packet.is_corrupt:
                raise EOFError(f"frame {len(stamps)} is not whole")
            if packet.size and not packet.is_discard:
                is_field = 0 < (packet.duration or 0) < 1.25 * field
                awaits_field = is_field and not awaits_field
                if is_field and not awaits_field:  # The first field stands for the frame.
                    continue
                stamps.append(packet.dts if untimed else packet.pts)
                keys += [packet.pts] * packet.is_keyframe
                end = max(end, (stamps[-1] or 0) + (packet.duration or 0))
        self.rate = float(stream.guessed_rate or stream.average_rate or 0) or None
        self.tick = float(stream.time_base)
        if None in stamps:
            self.seconds, self._keys = [n / (self.rate or 1) for n in range(len(stamps))], []
        else:
            self._stamps, self._keys = sorted(stamps), [] if untimed else sorted(keys)
            self.seconds = [stamp * self.tick for stamp in self._stamps]
        _require_whole(container, stream, self.seconds, end * self.tick)

    def _field_duration(self, stream: Any) -> float:
        """Return the ticks of a field if each may have a packet of its own, as in AVCHD, else 0."""
        if stream.codec_context.name != "h264" or not stream.codec_context.framerate:
            return 0
        with self._open() as container:
            trial, count = container.streams.video[0], 0
            packets = [p for p in islice(container.demux(trial), _TRIAL_PACKETS) if p.size]
            for frame in (frame for packet in [*packets, None] for frame in trial.decode(packet)):
                if not frame.interlaced_frame:
                    return 0
                count += 1
        ticks = 1 / (2 * stream.codec_context.framerate * stream.time_base)
        return float(ticks) if count < len(packets) else 0

    def _frame(self, index: int) -> av.VideoFrame:
        if not self._keys:
            if self._decoded is None or index < self._next:
                self._rewind(None)
            assert self._decoded is not None
            for frame in self._decoded:
                self._next += 1
                if self._next > index:
                    return frame
            raise EOFError(f"it ends before frame {index}")
        stamp = self._stamps[index]
        key = bisect_right(self._keys, stamp) - 1
        ahead = index >= self._next and (key < 1 or self._keys[key - 1] < self._stamps[self._next])
        if self._decoded is None or not ahead:
            # Some containers land a little late, and a frame may lean on the key frame before.
            self._rewind(self._keys[key - 1] if key > 1 else None)
        assert self._decoded is not None
        for frame in self._decoded:
            if frame.pts is not None and frame.pts >= stamp:
                if frame.pts > stamp or frame.is_corrupt:
                    break
                self._next = index + 1
                return frame
        raise EOFError(f"frame {index} cannot be decoded")

    def _rewind(self, stamp: int | None) -> None:
        self._closer.close()
        container = self._closer.enter_context(self._open())
        stream = container.streams.video[0]
        if stamp is not None:
            container.seek(stamp, stream=stream)
        self._decoded, self._next = container.decode(stream), 0


def _require_whole(container: Any, stream: Any, seconds: Sequence[float], end: float) -> None:
    """Raise if the last frame ends well before the header says that the video does."""
    if len(seconds) < 2:
        raise EOFError(f"it holds {len(seconds)} frames")
    name, step = container.format.name, max(b - a for a, b in pairwise(seconds))
    stated = 0.0
    if name == "avi":  # It counts slots, those of dropped frames too, and shows frames late.
        stated = float(stream.frames * stream.time_base) - 2 * step
    elif "mp4" in name and stream.duration:
        stated = float(((stream.start_time or 0) + stream.duration) * stream.time_base)
    elif tag := stream.metadata.get("DURATION"):
        stated = sum(float(part) * 60**n for n, part in enumerate(tag.split(":")[::-1]))
    elif "matroska" in name and container.duration:
        sound_may_linger = len(container.streams) > 1
        stated = container.duration / av.time_base - sound_may_linger
    if stated > max(end, seconds[-1] + step) + step / 2:
        raise EOFError(f"it ends after {end:.2f} of {stated:.2f} s")
