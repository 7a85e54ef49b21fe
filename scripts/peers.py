"""The two-frame tools that the benchmark compares with. They need the extra `peers`."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from openpiv import windef
from scipy import interpolate, ndimage

Array = NDArray[Any]


def openpiv(first: Array, second: Array, windows: tuple[int, ...]) -> Array:
    """Return the mid-point displacement (2, y, x) from multi-pass window deformation."""
    settings = windef.PIVSettings(
        windowsizes=windows,
        overlap=tuple(size // 2 if size > 16 else size - size // 4 for size in windows),
        num_iterations=len(windows),
        sig2noise_validate=False,
        smoothn=True,
        smoothn_p=0.05,
    )
    images = first.astype(np.float32), second.astype(np.float32)
    x, y, *vectors, _ = windef.first_pass(*images, settings)
    vectors = [ndimage.median_filter(np.nan_to_num(part), 3) for part in vectors]
    for step in range(1, len(windows)):
        unmasked = [np.ma.array(part, mask=np.ma.nomask) for part in vectors]
        x, y, u, v = windef.multipass_img_deform(*images, step, x, y, *unmasked, settings)[:4]
        vectors = [ndimage.gaussian_filter(np.nan_to_num(np.ma.filled(p, 0)), 0.6) for p in (u, v)]
    # OpenPIV counts from the corner of the first pixel, and torchassim from its centre.
    nodes, degree = (y[:, 0] - 0.5, x[0] - 0.5), min(3, min(x.shape) - 1)
    splines = (interpolate.RectBivariateSpline(*nodes, p, kx=degree, ky=degree) for p in vectors)
    return np.array([spline(*map(np.arange, first.shape)) for spline in splines])


def dis(first: Array, second: Array, smoothness: float) -> Array:
    """Return the mid-point displacement (2, y, x) from OpenCV's dense inverse search."""
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(0)
    search.setVariationalRefinementIterations(20)
    search.setVariationalRefinementAlpha(smoothness)
    forward = search.calc(first, second, None).transpose(2, 0, 1)
    starts = np.indices(first.shape) - forward[::-1] / 2
    return np.array([ndimage.map_coordinates(p, starts, order=1, mode="nearest") for p in forward])


PEERS: dict[str, tuple[Callable[[Array, Array, Any], Array], list[Any]]] = {
    "OpenPIV": (openpiv, [(32, 16, 8, 8), (32, 16, 16), (64, 32, 32)]),
    "DIS": (dis, [20.0, 80.0, 300.0]),
}
"""Each tool, and the settings to try."""


def as_bytes(images: Array) -> Array:
    """Return 8-bit images, with what is unseen painted over from the nearest seen pixel."""
    painted = []
    for image in images:
        nearest = ndimage.distance_transform_edt(np.isnan(image), return_indices=True)[1]
        painted.append(image[tuple(nearest)])
    grey = np.nan_to_num(np.array(painted))
    if grey.min() < 0 or not 1 < grey.max() <= 255:
        grey = 255 * (grey - grey.min()) / max(np.ptp(grey), 1e-30)
    return np.ascontiguousarray(grey.round(), dtype=np.uint8)


def at_frames(tool: Callable[[Array, Array, Any], Array], images: Array, setting: Any) -> Array:
    """Return the velocity (time, 2, y, x): the mean of the displacements around each frame."""
    between = [tool(first, second, setting) for first, second in pairwise(images)]
    return np.array([(a + b) / 2 for a, b in pairwise([between[0], *between, between[-1]])])


def of_pairs(tool: Callable[[Array, Array, Any], Array], images: Array, setting: Any) -> Array:
    """Return the displacement (pair, 2, y, x) of images (0, 1), (2, 3), and so on."""
    return np.array([tool(*pair, setting) for pair in zip(images[::2], images[1::2], strict=True)])
