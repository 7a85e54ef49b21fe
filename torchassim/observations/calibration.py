"""The model of the images' noise, from the spectra of aligned pairs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.fields.grid import SpectralGrid
from torchassim.fields.warp import sample
from torchassim.observations.alignment import Aligned
from torchassim.observations.brightness import ImageNoiseModel, band_pass, residual_hat
from torchassim.observations.locking import LOCK_FREE_FILTER, locking_spectra

_SMOOTHINGS = (0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.5, 2.0, 2.5, 3.2, 4.0)
_BACKGROUNDS = (1.5, 2.5, 4.0, 8.0, 16.0, 64.0)
_COARSE_BLUR, _COARSE_BACKGROUND = 0.5, 4.0
_NEARLY = 0.9
_LEAST_NOISE = 1e-3
_ROUNDING = 1e-6
"""The least noise that can be given: single precision has about as much."""
_LIKENESS_BLURS, _CHANCE, _CERTAIN = (0.5, 1.0, 2.0, 4.0), 16.0, 0.6
_RINGS_PER_RADIAN = 40
_WINDOW_AREA = 300.0
"""Pixels that decide one value of a typical fit. Noise averages out over them; a bias does not."""
_LOCKING_LEFT = 0.7
"""The share of the locking that counts against a filter, although its sine is subtracted.

Its harmonics, its changes over the frame and the noise that it amplifies remain. The value is tuned
on simulated particles of one pixel.
"""
_USUAL_SINE = 1 / 3
"""The mean of sin² 2πd is 1/2 for shifts of any fraction, and about this once they have locked."""
_LOCKING_SIGNIFICANCE = 2.0
"""Standard errors by which a measured locking must differ from 0."""


def coarse_widths(cell: float) -> tuple[float, float]:
    """Return the smoothing and background for a coarse level, with cells of this many pixels.

    Frames that are not yet aligned cannot choose their filter.
    """
    return _COARSE_BLUR * cell, _COARSE_BACKGROUND * cell


def calibrate(
    batches: Sequence[Aligned],
    pixels: SpectralGrid,
    smoothing: float | None = None,
    background: float | None = None,
    noise: float | None = None,
    diffusion: float | None = None,
    locking: bool = False,
) -> ImageNoiseModel:
    """Choose the settings that are not given, for images of unit contrast.

    With a filter H, the score Σ (H∇I)(Hr) responds to a shift as J = Σ H² G and scatters as
    V = Σ H⁴ M R. Here R, M and G are the spectra of the residual, of the gradient, and of the
    part of the gradient that the two frames share. The filter with the largest J²/V measures a
    shift best, and V/J is the variance that makes least squares report that accuracy.

    With `locking`, each filter's bias towards whole pixels is measured, and counts against it.
    """
    k2, modes, steepness, misfit, cross, bend = _ring_spectra(batches, pixels)
    seen = sum(float(aligned.seen.square().mean((-2, -1)).sum()) for aligned in batches)
    shared = steepness - k2 * misfit / 4

    cell = max(pixels.spacing)
    side = max(float(aligned.seen.sum((-2, -1)).max().sqrt()) for aligned in batches)
    blurs = [cell * s for s in _SMOOTHINGS if s <= max(side / 12, _SMOOTHINGS[0])]
    widths = torch.cartesian_prod(
        k2.new_tensor(blurs if smoothing is None else [smoothing]),
        k2.new_tensor([cell * b for b in _BACKGROUNDS] if background is None else [background]),
    )
    widths = torch.cat([widths, k2.new_tensor([LOCK_FREE_FILTER])])
    passed = band_pass(k2, widths[:, :1], widths[:, 1:]).square()
    if diffusion is None:
        curvature = (passed * (bend - k2**2 * misfit / 4)).sum(1, keepdim=True)
        kappa = ((passed * cross).sum(1, keepdim=True) / curvature).nan_to_num(0, 0, 0).clamp(0, 1)
    else:
        kappa = torch.full_like(passed[:, :1], diffusion)
    left = (misfit - 2 * kappa * cross + kappa**2 * bend).clamp_min(0)
    density = left / modes * pixels.area / max(seen, 1e-9) / pixels.spacing[0] / pixels.spacing[1]
    response = torch.maximum((passed * shared).sum(1), 0.02 * (passed * steepness).sum(1)) + 1e-30
    variance = (passed**2 * steepness * density).sum(1) / response + _LEAST_NOISE**2
    scatter = 2 * max(seen, 1e-9) * variance / response  # Of one component, from one pixel.
    bias, locking_weight = torch.zeros_like(scatter), 0.0
    if locking:
        scatter_of_all = scatter / (2 * max(seen, 1e-9) * pixels.area)
        bias, locking_weight = _locking(
            batches, pixels, passed, steepness, response, scatter_of_all
        )
    merit = 1 / (scatter / _WINDOW_AREA + locking_weight * (_LOCKING_LEFT * bias) ** 2)[:-1]
    widths = widths[:-1]
    # Among filters that are nearly as good, the smoothest has the widest linear range.
    smoothest = widths[merit >= _NEARLY * merit.max(), 0].max()
    best = int((merit * (widths[:, 0] == smoothest)).argmax())
    weighted = passed[best] * steepness + 1e-30
    gain = ((passed[best] * weighted).sum() / weighted.sum()).sqrt()
    return ImageNoiseModel(
        smoothing=float(widths[best, 0]),
        background=float(widths[best, 1]),
        noise=float(variance[best].sqrt() / gain) if noise is None else max(noise, _ROUNDING),
        diffusion=float(kappa[best]),
        gain=float(gain),
        locking=float(bias[best]),
        expected_error=float(merit.max().rsqrt()),
    )


def _locking(
    batches: Sequence[Aligned],
    pixels: SpectralGrid,
    passed: Tensor,
    steepness: Tensor,
    response: Tensor,
    scatter: Tensor,
) -> tuple[Tensor, float]:
    """Return each filter's locking beyond that of the last, or 0 where it may be chance.

    `scatter` is the variance of each filter's estimate of one shift from all the pixels. The second
    result is 1, or less where most shifts are near whole or half pixels and so have no bias.
    """
    spectra = pixels.k2.new_zeros(2, *pixels.k2.shape)
    for aligned in batches:
        spectra += locking_spectra(aligned, pixels)
    cross, power = _over_rings(spectra, pixels)[2:]
    mean_square_sine = (power.sum() / steepness.sum().clamp_min(1e-300)).clamp_min(1e-12)
    amplitude = passed @ cross / response / mean_square_sine
    excess = amplitude - amplitude[-1]
    chance = _LOCKING_SIGNIFICANCE**2 * scatter[-1] / mean_square_sine
    shrunk = excess * (1 - chance / excess.square().clamp_min(1e-300)).clamp_min(0)
    return shrunk, min(float(mean_square_sine) / _USUAL_SINE, 1.0)


def likeness(pair: Aligned, pixels: SpectralGrid) -> float:
    """Return how well the gradients of two aligned frames correlate, over what chance would do.

    Under 1, the frames have nothing in common. Chance includes the search for the alignment.
    """
    k2, _, steepness, misfit, *_ = _ring_spectra([pair], pixels)
    misfit = misfit / max(1 - float(pair.flicker) ** 2 / 4, 1e-6) ** 2  # As at equal contrasts.
    blurs = k2.new_tensor(_LIKENESS_BLURS)
    passed = torch.exp(-k2 * (max(pixels.spacing) * blurs[:, None]) ** 2)
    summed, differing = passed @ steepness, passed @ (k2 * misfit / 4)
    correlation = (summed - differing) / (summed + differing).clamp_min(1e-300)
    chance = _CHANCE * blurs.clamp_min(1) / max(float(pair.seen.square().sum()), 1) ** 0.5
    chance[0] = chance[0].clamp_max(_CERTAIN)
    return float((correlation / chance).max())


def _ring_spectra(batches: Sequence[Aligned], pixels: SpectralGrid) -> Tensor:
    """Return, per ring of wavenumbers: k², the modes, and the summed |∇I|², r², r ΔI and ΔI²."""
    totals = pixels.k2.new_zeros(4, *pixels.k2.shape)
    for aligned in batches:
        difference, laplacian = aligned.difference_hat, aligned.laplacian_hat
        totals[0] += pixels.power(aligned.gradient_hat).sum((0, 1))
        totals[1] += pixels.power(difference).sum(0)
        totals[2] += (difference * laplacian.conj()).real.sum(0) * pixels.multiplicity
        totals[3] += pixels.power(laplacian).sum(0)
    return _over_rings(totals, pixels)


def _over_rings(totals: Tensor, pixels: SpectralGrid) -> Tensor:
    """Return each ring's mean k², its number of modes, and its sums of these (n, ky, kx)."""
    counts = torch.stack([pixels.k2 * pixels.multiplicity, pixels.multiplicity])
    ring = (pixels.k2.sqrt() * max(pixels.spacing) * _RINGS_PER_RADIAN).long().flatten().cpu()
    values = torch.cat([counts, totals]).flatten(1).cpu().double()
    sums = values.new_zeros(len(values), int(ring.max()) + 1).index_add_(1, ring, values)
    sums = sums[:, sums[1] > 0]
    sums[0] /= sums[1]
    return sums


def noise_correlation(
    batches: Sequence[Aligned], noise_model: ImageNoiseModel, pixels: SpectralGrid
) -> float:
    """Return the correlation, along a path, of one pair's residual with the next one's.

    Two pairs share a frame, so a camera's noise gives -1/2. A tracer that changes gives 0 or more.
    """
    passed = band_pass(pixels.k2, noise_model.smoothing, noise_model.background)
    starts, ends = [], []
    for aligned in batches:
        residual = pixels.to_physical(passed * residual_hat(aligned, noise_model.diffusion))
        starts.append(sample(residual[:, None], aligned.half_shift, "bicubic"))
        ends.append(sample(residual[:, None], -aligned.half_shift, "bicubic"))
    before, after = torch.cat(ends)[:-1], torch.cat(starts)[1:]
    scale = (before.square().sum() * after.square().sum()).sqrt().clamp_min(1e-30)
    return float(((before * after).sum() / scale).clamp(-0.5, 0.5))
