"""`missing` is a brightness, which users of palette images often take for an index."""

import logging
from collections.abc import Sequence

import torch

from torchassim.io.recording import OpenedRecording

log = logging.getLogger(__name__)


def warn_if_indices_were_meant(
    recording: OpenedRecording, frame: int, missing: Sequence[float]
) -> None:
    """Warn if a missing value hides several indices, or is itself an index that it leaves seen."""
    if not missing or recording.palette_indices is None:
        return
    if (indices := recording.palette_indices(frame)) is None:
        return
    image = recording.images[frame]
    for value in missing:
        hidden: list[int] = torch.unique(indices[image == value]).tolist()
        left_seen = value not in hidden and bool(((indices == value) & ~image.isnan()).any())
        if left_seen or len(hidden) > 1:
            log.warning(
                "missing=%g is a brightness, which in %s hides %s of the palette. "
                "To hide an index, give missing_index=%s instead.",
                value,
                recording.label(frame),
                _listed(hidden),
                f"{value:g}" if left_seen or value in hidden else "INDEX",
            )


def _listed(indices: Sequence[int]) -> str:
    if len(indices) < 2:
        return f"index {indices[0]}" if indices else "no index"
    return f"the indices {', '.join(map(str, indices[:6]))}" + " and more" * (len(indices) > 6)
