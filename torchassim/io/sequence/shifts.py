"""A quick measure of the shift between two frames, from a few interrogation windows."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from torch import Tensor

Array = NDArray[np.float32]
Window = tuple[slice, slice]

_PASSED = 0.7, 4.0
"""The Gaussian widths, in pixels, between which detail is compared: above noise, below lighting."""
_SIGNIFICANT = 5.0
"""In standard deviations. The highest of 10,000 independent normal values is about 4."""
_TOP = 0.7
"""A peak's place is the centroid of what lies above this share of its height."""


def as_numbers(image: Tensor) -> Array:
    values: Array = image.numpy(force=True).astype(np.float32, copy=False)
    return values


def windows_of(shape: Sequence[int], side: int) -> list[Window]:
    """Return windows of one size that cover a frame, and overlap where they must."""
    rows, columns = (
        [
            slice(first, first + min(side, length))
            for first in np.linspace(0, max(length - side, 0), -(-length // side)).astype(int)
        ]
        for length in shape
    )
    return [(down, across) for down in rows for across in columns]


def detail(image: Array, windows: Sequence[Window]) -> Array:
    """Return the band-passed windows (window, y, x), with 0 where nothing is seen."""
    parts = np.stack([image[window] for window in windows])
    seen = np.isfinite(parts)
    parts = np.where(seen, parts, 0)
    mean = parts.sum((1, 2), keepdims=True) / seen.sum((1, 2), keepdims=True).clip(1)
    # The cosine transform mirrors a window, so its edges add no detail of their own.
    spectrum = fft.dctn(((parts - mean) * seen).astype(np.float32), axes=(1, 2))
    passed: Array = fft.idctn(spectrum * _band(*parts.shape[1:]), axes=(1, 2)) * seen
    return passed


@cache
def _band(rows: int, columns: int) -> Array:
    k2 = np.pi**2 * ((np.arange(rows)[:, None] / rows) ** 2 + (np.arange(columns) / columns) ** 2)
    fine, coarse = (np.exp(-0.5 * width**2 * k2) for width in _PASSED)
    band: Array = (fine - coarse).astype(np.float32)
    return band


def correlation(first: Array, second: Array) -> Array:
    """Return the circular cross-correlation coefficients of windows, with no shift at [0, 0]."""
    product = fft.rfft2(second) * fft.rfft2(first).conj()
    norms = [np.sqrt(np.square(part).sum((1, 2), keepdims=True)) for part in (first, second)]
    coefficients: Array = fft.irfft2(product, first.shape[1:]) / (norms[0] * norms[1] + 1e-30)
    return coefficients


def shifts(first: Array, second: Array) -> Array:
    """Return each window's shift in pixels, as a length, or 0 where none stands out of the noise.

    Whatever stands still adds an even part to the correlation R, so only R(s) - R(-s) is used. Its
    peak lies at a large shift, and for a small shift its height is in proportion to it. The product
    of the place and the relative height follows both.
    """
    forward = correlation(first, second)
    odd = (forward - np.roll(forward[:, ::-1, ::-1], 1, (1, 2))).reshape(len(first), -1)
    rows, columns = (fft.fftfreq(side, 1 / side) for side in first.shape[1:])
    distance = np.hypot(rows[:, None], columns).ravel()
    height, peak = odd.max(1), forward.max((1, 2))
    noise = np.median(np.abs(odd), axis=1) / 0.6745
    share = (height / peak.clip(1e-30)).clip(0, 1)
    top = (odd - _TOP * height[:, None]).clip(0)
    place = top @ distance / (top.sum(1) + 1e-30)
    lengths: Array = place * share * (height > _SIGNIFICANT * noise)
    return lengths
