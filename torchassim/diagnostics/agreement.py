"""Whether a flow agrees with interrogation windows, and where it does not."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchassim.diagnostics.interrogation import Windows
from torchassim.diagnostics.verdict import BAD, DOUBTFUL, Finding

_REGIONS = (
    *("top left", "top", "top right"),
    *("left", "centre", "right"),
    *("bottom left", "bottom", "bottom right"),
)
_SIGNIFICANT = 4.0
"""The standard errors from which a finding is significant. A heuristic, as are those below."""
_FEWEST_WINDOWS = 6
"""With fewer, their own scatter is not known."""
_NEGLIGIBLE = 0.035
"""Pixels. The windows themselves lock by up to about this much on particles of one pixel."""
_LARGEST_RATIO = 16.0
"""Of squared disagreement to what is allowed. No single window counts for more."""
_WITHOUT_BARS = (0.1, 0.05)
"""A method without error bars may be off by so many pixels, or by this share of the shift."""
_DOUBTFUL_SHARE, _BAD_SHARE = 0.1, 0.5
"""Shares of windows with a distant correlation peak: in one region, and in the whole frame."""


def agreement_findings(pairs: Sequence[Windows], shape: tuple[int, int]) -> Iterator[Finding]:
    """Judge the windows of some pairs of frames of this shape."""
    if not pairs:
        return
    windows = Windows.join(pairs)
    size = windows.place.new_tensor(shape[::-1])[:, None]
    column, row = (3 * windows.place / size).long()
    regions = [3 * row + column == number for number in range(len(_REGIONS))]
    for finding in (_distant_peaks, _peak_locking, _disagreement):
        yield from finding(windows, regions)


def _distant_peaks(windows: Windows, regions: list[Tensor]) -> Iterator[Finding]:
    shares = [float(windows.has_distant_peak[region].float().mean()) for region in regions]
    if any(lost := [share > _DOUBTFUL_SHARE for share in shares]):
        share = float(windows.has_distant_peak.float().mean())
        found = f"In {share:.0%} of its windows, cross-correlation finds quite another motion"
        yield BAD if share > _BAD_SHARE else DOUBTFUL, f"{found}: {_where(lost)}."


def _peak_locking(windows: Windows, regions: list[Tensor]) -> Iterator[Finding]:
    """A peak-locked flow finds d - β sin 2πd, so the windows find β sin 2πd beyond it."""

    def amplitude(region: Tensor) -> float:
        sine, shift = windows.locking_sine[:, region], windows.shift[:, region]
        if sine.shape[1] < _FEWEST_WINDOWS or not (power := float(sine.square().sum())):
            return 0.0
        found = float((sine * shift).sum()) / power
        error = float((sine * (shift - found * sine)).square().sum().sqrt()) / power
        # Where the shifts are all near whole pixels, the sine never reaches its amplitude.
        bias = found * math.sqrt(2 * power / sine.numel())
        return bias if bias > _NEGLIGIBLE and found > _SIGNIFICANT * error else 0.0

    if overall := amplitude(torch.ones_like(windows.has_distant_peak)):
        where = _where([amplitude(region) > 0 for region in regions])
        cure = "More method.smoothing helps, and so does a slightly defocused lens"
        locked = f"The flow is locked towards whole pixels by about {overall:.2f} pixels a pair"
        yield DOUBTFUL, f"{locked}: {where}. {cure}."


def _disagreement(windows: Windows, regions: list[Tensor]) -> Iterator[Finding]:
    fixed, share = _WITHOUT_BARS
    usual = (share * windows.speed).clamp_min(fixed) ** 2
    allowed = windows.variance.where(windows.variance.isfinite(), usual) + _NEGLIGIBLE**2
    ratios = (windows.squared_shift / allowed).clamp(-_LARGEST_RATIO, _LARGEST_RATIO)

    def disagrees(region: Tensor) -> bool:
        values = ratios[region]
        if len(values) < _FEWEST_WINDOWS:
            return False
        mean, error = float(values.mean()), float(values.std()) / math.sqrt(len(values))
        return mean > max(1.0, _SIGNIFICANT * error)

    found = [disagrees(region) for region in regions]
    if disagrees(torch.ones_like(windows.has_distant_peak)):
        found = [bool(ratios[region].mean() > 1) for region in regions]
    if worst := [region for region, is_off in zip(regions, found, strict=True) if is_off]:
        size = math.sqrt(max(float(windows.squared_shift[torch.stack(worst).any(0)].mean()), 0))
        beyond = "its error bars" if windows.variance.isfinite().any() else "is usual"
        differs = f"Cross-correlation differs from the flow by {size:.2g} pixels a pair"
        yield DOUBTFUL, f"{differs}, which is more than {beyond}: {_where(found)}."


def _where(is_found: list[bool]) -> str:
    names = [name for name, found in zip(_REGIONS, is_found, strict=True) if found]
    if not names or len(names) > len(_REGIONS) * 2 / 3:
        return "all over the frame"
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    return f"at the {listed} of the frame"
