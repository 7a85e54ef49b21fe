"""Images on a common scale of brightness."""

from torch import Tensor


def mean_brightness(images: Tensor, contrast: float) -> float:
    """Return the brightness that `standardise` takes away, in units of the contrast."""
    return float(images.double().nanmean().nan_to_num()) / contrast


def standardise(images: Tensor) -> tuple[Tensor, float]:
    """Return images (time, y, x) of zero mean and unit variance, and the contrast divided out.

    The result has single precision, whatever the offset and the units of the input.
    """
    centred = images.double()
    centred = centred - centred.nanmean((-2, -1), keepdim=True)
    contrast = float(centred.square().nanmean().sqrt().nan_to_num(1.0))
    return (centred / contrast).float(), contrast
