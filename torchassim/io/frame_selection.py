"""Which frames of a recording are used, whether they are pairs, and when they were taken."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torchassim.errors import InputError, require
from torchassim.io.coordinates.time import TimeAxis, given_time_axis
from torchassim.io.readers.files import double_frames, some, times_from_names
from torchassim.io.recording import OpenedRecording

log = logging.getLogger(__name__)


def choose_frames(
    recording: OpenedRecording, start: int | None, stop: int | None, stride: int, pairs: bool | None
) -> tuple[Sequence[int], bool]:
    """Return the frames to use, and whether they are separate pairs, of which `stride` counts."""
    total, sides = len(recording.images), _sides(recording)
    within = range(total)[start:stop]
    if recording.vectors is not None:
        return _vector_records(recording, within[::stride], pairs), False
    if pairs is None and recording.paired is not None:
        pairs = recording.paired
        if pairs:
            log.info("%s holds double frames, so pairs=true is taken.", recording.name)
    if pairs is None and total == 2 * len(recording.files) > 2:
        log.warning("Each file holds two frames. If they are double frames, add pairs=true.")
    if pairs is None and sides is not None:
        if len(within) > 2 and double_frames(recording.files, anywhere=False) is None:
            raise InputError(
                f"{some(recording.files)} may be double frames, or two series. "
                "Add pairs=true, or choose one series with a glob."
            )
        # One pair is a sequence too, with a record at each frame.
        pairs = len(within) > 2 or (len(within) == 2 and sides[within[0]][1] == 1)
        if pairs:
            log.info(
                "%s are named as double frames, so pairs=true is taken. "
                "If they are one sequence, add pairs=false.",
                some(recording.files),
            )
    indices = _paired(recording, within, stride, sides) if pairs else within[::stride]
    if len(indices) < 2:
        chosen = "" if len(indices) == total else f", start, stop and stride leave {len(indices)}"
        raise InputError(
            f"{recording.name} holds {total} frame{'' if total == 1 else 's'}{chosen}, "
            "and motion needs at least 2. Give more frames."
        )
    return indices, bool(pairs)


def _vector_records(recording: OpenedRecording, used: range, pairs: bool | None) -> range:
    name, vectors = recording.name, recording.vectors
    require(not pairs, "pairs", pairs, f"left out, as {name} holds velocities, not images")
    if not used:
        raise InputError(f"start, stop and stride leave no field of {name}. Widen them.")
    if vectors and not any(vectors.read(index)[0].sum(0).isfinite().any() for index in used):
        raise InputError(f"{name} has no valid vector: all are flagged, masked or missing.")
    return used


def _sides(recording: OpenedRecording) -> list[tuple[str, int]] | None:
    single = len(recording.files) == len(recording.images)
    return double_frames(recording.files) if single and recording.vectors is None else None


def _paired(
    recording: OpenedRecording, within: range, stride: int, sides: Sequence[tuple[str, int]] | None
) -> list[int]:
    counts = Counter(sides[index][0] for index in within) if sides else {}
    if lone := [index for index in within if sides and counts[sides[index][0]] != 2]:
        raise InputError(
            f"{recording.files[lone[0]]} is one of a double frame, and its partner is missing. "
            "Add that or move this one away, and keep start and stop even."
        )
    if len(within) % 2 and len(within) > 1:
        raise InputError(
            f"pairs=true needs an even number of frames, but {recording.name} gives "
            f"{len(within)}. Add the one that is missing, or leave one out with start or stop."
        )
    return [index for first in within[: -1 : 2 * stride] for index in (first, first + 1)]


def choose_time_axis(
    recording: OpenedRecording, used: Sequence[int], paired: bool, times: Any, dt: float | None
) -> TimeAxis:
    """Return the times of all the frames: as given, as stored, by their names, or else even."""
    count, time_axis = len(recording.images), recording.time_axis
    if times is not None:
        time_axis = given_time_axis(times, count)
    elif time_axis is None:
        single = len(recording.files) == count > 1
        named = single and not paired and _sides(recording) is None
        time_axis = TimeAxis(times_from_names(recording.files) if named else range(count))
        if paired and single and _sides(recording) is None:
            _require_no_gap_in_pairs(recording, used)
    time_name = getattr(recording.images, "time_name", time_axis.name)
    time_axis = replace(time_axis, name=time_name)
    if dt is None:
        return time_axis
    if time_axis.is_stored and time_axis.seconds is not None:
        raise InputError(
            f"dt={dt}: {recording.name} has times of its own, {time_axis.seconds:g} s apart. "
            "Leave dt out, or add times=even to put it in their place."
        )
    return time_axis.every(dt)


def _require_no_gap_in_pairs(recording: OpenedRecording, used: Sequence[int]) -> None:
    """Refuse pairs whose numbers show that a missing file has put them out of step."""
    times = times_from_names(recording.files, warn=False)
    whole = isinstance(times[-1], int)
    pairs = list(zip(used[::2], used[1::2], strict=True))
    least = min(times[second] - times[first] for first, second in pairs)
    for first, second in pairs:
        if whole and times[second] - times[first] > least:
            raise InputError(
                f"pairs=true would pair {recording.label(first)} with {recording.label(second)}, "
                "across a gap in the numbering. Move the frame with no partner away, or add "
                "times=even."
            )
