"""A share of a sequence's records, estimated within the memory that there is."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchassim.errors import InputError
from torchassim.flow import Flow, within
from torchassim.frames import Frames
from torchassim.methods.base import Method, Observer, State, Traits
from torchassim.pipeline.nesting import SubObserver
from torchassim.pipeline.segments import estimate
from torchassim.pipeline.tiling import tiled

log = logging.getLogger(__name__)

_BYTES_PER_PIXEL = 4000
"""What a window of 4D-Var takes at its peak, with some to spare."""
_FEWEST_PIXELS = 2**15
_FRAMES_AFTER = 2
"""So many are fitted beyond a share, since the end of a fit is less accurate. A heuristic."""


def share_of(frames: Frames, rank: int, ranks: int) -> range:
    """Return a rank's records. Some are empty if there are more ranks than records."""
    count = len(frames.record_times)
    return range(-(-rank * count // ranks), -(-(rank + 1) * count // ranks))


def estimate_share(
    frames: Frames,
    method: Method,
    observer: Observer,
    generator: torch.Generator,
    share: range,
) -> Iterator[Flow]:
    """Yield each of these records once. If the memory runs out, go on with half as many pixels."""
    if not share:
        return
    times = frames.record_times
    end = times[share.stop] if share.stop < len(times) else math.inf
    # The checkpoint holds the first record, the most pixels at a time, and the segments' state.
    start_state: State = {"first": share.start, "room": _max_pixels(frames), "stretches": None}
    state = observer.resumed() or start_state
    until = math.nextafter(times[state["first"]], -math.inf)
    while True:
        start, stop = _frames_for(range(state["first"], share.stop), frames, method)
        part = replace(frames.part(start, stop), room=state["room"])
        offset = start - share.start * (1 + frames.paired)
        sub_observer = SubObserver(observer, offset, state, "stretches")
        try:
            for piece in estimate(part, tiled(method, part), sub_observer, generator):
                if (wanted := within(piece, until, end)) is not None:
                    until = wanted.time[-1].item()
                    yield wanted
            return
        except (RuntimeError, MemoryError) as error:
            if not _is_out_of_memory(error):
                raise
        first = next((n for n in range(state["first"], share.stop) if times[n] > until), None)
        if first is None:
            return
        state = {"first": first, "room": _less(state["room"], frames, method), "stretches": None}


def _is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's own allocator has a class for it. The CPU's and cuFFT have these words."""
    words = ("can't allocate memory", "not enough memory", "ALLOC_FAILED")
    known = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return known or any(word in str(error) for word in words)


def _frames_for(wanted: range, frames: Frames, method: Method) -> tuple[int, int]:
    if frames.paired:
        return 2 * wanted.start, 2 * wanted.stop
    return max(wanted.start - Traits.of(method).lead, 0), wanted.stop + _FRAMES_AFTER


def _max_pixels(frames: Frames) -> int:
    """On a GPU it is a power of two, so that a little more or less free memory changes nothing."""
    device = frames.fluid.device
    if device.type != "cuda":
        return frames.room
    free = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    return 2 ** int(math.log2(max(free / _BYTES_PER_PIXEL, _FEWEST_PIXELS)))


def _less(max_pixels: int, frames: Frames, method: Method) -> int:
    if max_pixels <= _FEWEST_PIXELS or not Traits.of(method).takes_tiles:
        raise InputError(
            f"The memory of {frames.fluid.device} is too small for this method on {frames.name}. "
            "Free some, choose a part of the frame with roi, or use another device."
        )
    log.warning("The memory ran out. The run goes on with %d pixels at a time.", max_pixels // 2)
    return max_pixels // 2
