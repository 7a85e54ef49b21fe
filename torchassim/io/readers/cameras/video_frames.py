"""A decoded frame of a video: its grey levels, its orientation and its field order."""

import re
from fractions import Fraction
from typing import Any

import av
import av.filter
import numpy as np
from numpy.typing import NDArray

_FULL_RANGE = 2
"""FFmpeg's AVCOL_RANGE_JPEG. Unless a frame has it, black is at 16 and white at 235 of 255."""
_GREY = ("gray", "ya", "mono")
_PLANAR = re.compile(r"(gray|yuv[aj]?\d{3}p)(\d+le)?")


def grey_depth(form: av.VideoFormat) -> int:
    """Return the bits of the values that `pixels_of` gives."""
    bits = max(component.bits for component in form.components)
    return 8 if bits <= 8 else bits if bits in (9, 10, 12, 14) and not form.is_rgb else 16


def pixels_of(frame: av.VideoFrame) -> NDArray[Any]:
    """Return a frame's colours, or its brightness from 0 to white, at its own depth."""
    form, bits = frame.format, grey_depth(frame.format)
    if form.is_rgb or form.has_palette:
        return frame.to_ndarray(format="rgb24" if bits <= 8 else "rgb48le")
    is_full = frame.color_range == _FULL_RANGE or form.name.startswith((*_GREY, "yuvj"))
    # The luma is taken from its own plane, since FFmpeg clips it on the way to grey.
    if not _PLANAR.fullmatch(form.name):
        name = "gray" if form.name.startswith(_GREY) else "yuv444p"
        frame = frame.reformat(format=name + f"{bits}le" * (bits > 8))
    rows = np.frombuffer(bytes(frame.planes[0]), "u1" if bits == 8 else "<u2")
    luma = rows.reshape(frame.height, -1)[:, : frame.width]
    return luma if is_full else _stretched(luma, bits)


def _stretched(luma: NDArray[Any], bits: int) -> NDArray[Any]:
    """Take limited range to whole grey levels, with what lies beyond black and white kept."""
    black, span = (level * 2 ** (bits - 8) for level in (16, 219))
    levels: NDArray[Any] = np.rint((luma.astype(np.float32) - black) * ((2**bits - 1) / span))
    return levels


def is_top_field_first(frame: av.VideoFrame) -> bool:
    """PyAV does not show this flag, but a filter can select by it."""
    graph = av.filter.Graph()
    source = graph.add_buffer(None, frame.width, frame.height, frame.format, None, Fraction(1))
    chosen = graph.add("select", "eq(interlace_type,TOPFIRST)")
    graph.link_nodes(source, chosen, graph.add("buffersink")).configure()
    graph.push(frame)
    try:
        graph.pull()
    except BlockingIOError:
        return False
    return True


def upright(values: NDArray[Any], frame: av.VideoFrame) -> NDArray[Any]:
    """Turn and mirror a frame as a player would.

    The display matrix takes the pixel (x, y) to (a x + c y, b x + d y).
    """
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return values
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].astype(float)
    if abs(b) > abs(a):
        values, a, d = values.swapaxes(0, 1), c, b
    return values[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]
