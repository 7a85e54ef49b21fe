"""A warning for a code that means "no data", where it would be taken for a tracer."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchassim.io.recording import OpenedRecording
from torchassim.io.scene import Scene

log = logging.getLogger(__name__)

_FRAMES_SAMPLED, _LONGEST_SIDE = 5, 512
"""To save time, only so many frames are looked at, subsampled to so many pixels a side."""
_LARGE = 0.03
"""The share of the frame that the inside of a region must cover."""
_FIXED = 0.8
"""The share of its outline that never moves. Tracer moves over a background, and glare flickers."""

_Values = NDArray[np.floating]


def report_no_data(recording: OpenedRecording, scene: Scene, used: Sequence[int]) -> None:
    """Warn of a large region with a fixed outline that keeps the highest or a far lowest value."""
    places = np.unique(np.linspace(0, len(used) - 1, _FRAMES_SAMPLED).astype(int))
    step = -(-max(scene.whole) // _LONGEST_SIDE)

    def sampled(image: Tensor) -> _Values:
        return image.numpy(force=True)[::step, ::step].astype(np.float64)

    samples: dict[str, list[_Values]] = {"missing_index": [], "missing": []}
    for index in (used[place] for place in places):
        samples["missing"].append(values := sampled(scene.seen(index)))
        if recording.palette_indices and (indices := recording.palette_indices(index)) is not None:
            indexed = np.where(np.isnan(values), np.nan, sampled(indices[scene.roi]))
            samples["missing_index"].append(indexed)
    for key, images in samples.items():
        if len(images) == len(places) and (found := _fixed_extreme(np.stack(images))):
            value, share = f"{found[0]:.17g}", found[1]
            log.warning(
                "%.0f%% of %s keeps the %s %s in every frame, and would be taken for tracer that "
                "stands still. If that marks what is not seen, add %s=%s.",
                *(100 * share, recording.name, "value" if key == "missing" else "palette index"),
                *(value, key, value),
            )
            return


def _fixed_extreme(images: _Values) -> tuple[float, float] | None:
    """Return the value of such a region in images (time, y, x), and its share of the frame."""
    values = images[np.isfinite(images)]
    if not values.size or (highest := values.max()) == (lowest := values.min()):
        return None
    # A dark background and a dry area are the lowest value too, but the tracer starts from it.
    next_lowest = values[values > lowest].min()
    is_apart = next_lowest - lowest > highest - next_lowest > 0
    for value in (lowest, highest) if is_apart else (highest,):
        always, other = (images == value).all(0), np.isfinite(images) & (images != value)
        outline = _beside(always) & other.any(0)
        fixed = outline & ~(images == value).any(0)
        inside = always & ~_beside(~always)
        if inside.mean() >= _LARGE and fixed.sum() > _FIXED * outline.sum():
            rest = np.where(other, images, np.nan)
            if (np.abs(np.diff(rest, axis=0)) > 0).any():  # Nothing moves in a still scene.
                return float(value), float(always.mean())
    return None


def _beside(region: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the pixels that have one of their four neighbours in a region."""
    padded = np.pad(region, 1)
    beside: NDArray[np.bool_] = padded[2:, 1:-1] | padded[:-2, 1:-1]
    return beside | padded[1:-1, 2:] | padded[1:-1, :-2]
