"""Spectra from a fit, by MacKay's evidence update.

Where a fit has more variance than the homogeneous approximation predicts, the prior was too tight.
Each ring of wavenumbers is corrected by that ratio, and a smooth spectrum is fitted to the rings.
"""

import math
from dataclasses import replace

from torch import Tensor

from torchassim.fields.canvas import Canvas
from torchassim.fields.resize import resize
from torchassim.fields.rings import power_within, rings_of
from torchassim.methods.variational.evidence import HomogeneousApproximation, ObservationStatistics
from torchassim.methods.variational.weak.inner_loop import Analysis, Hyperparameters
from torchassim.priors.matern import Spectra, Spectrum, fit_spectrum

_UPDATE_LIMITS = (1 / 4.0, 30)
"""A variance may rise faster than it falls: a prior that has closed hides what would reopen it."""
_MOSTLY_SEEN = 0.6
"""A fit bridges holes while this much is seen. With less, it shows only a share of the variance."""
_LARGEST_RMS = 3.0
"""In units of the fitted flow's RMS speed. A power law would go on to scales beyond the frame."""


def learn(
    analysis: Analysis,
    given: tuple[Spectrum, ...],
    statistics: ObservationStatistics,
    seen: Tensor,
    canvas: Canvas,
) -> Hyperparameters:
    """Return the hyperparameters with the spectra and the viscosity that would explain a fit."""
    # Holes count with the frame: an obstacle's bound vortices are part of what the prior holds.
    frame = resize(canvas.inside, analysis.trajectory.grid.shape)
    learnt = learn_spectra(analysis, given, statistics, frame, float(seen.mean() / frame.mean()))
    held = replace(analysis.hyperparameters, learnt=learnt)
    if held.model.viscosity is None and analysis.timing.spans:
        return replace(held, viscosity=analysis.likeliest_viscosity(seen))
    return held


def learn_spectra(
    analysis: Analysis,
    given: tuple[Spectrum, ...],
    statistics: ObservationStatistics,
    taper: Tensor,
    seen: float,
) -> Spectra:
    """Return the spectra that would explain the fit inside `taper`. Given values stay.

    `seen` is the share of the taper that the images show.
    """
    trajectory, spectra = analysis.trajectory, analysis.hyperparameters.spectra
    grid, share = trajectory.grid, float(taper.square().mean())
    background, model_error = spectra.gaussians(grid)
    energies = grid.k2.new_zeros(2, 2, *grid.k2.shape)
    energies[0] = power_within(taper, background.whiten(trajectory.states), grid).mean(0)
    if analysis.timing.spans:
        energies[1] = power_within(taper, model_error.whiten(analysis.model_errors), grid).sum(0)
    k2, modes, energies = rings_of(energies / min(max(seen / _MOSTLY_SEEN, 0.01), 1), grid)

    approximation = HomogeneousApproximation(spectra, statistics, k2, grid)
    ratio = (energies / approximation.expected_energy().clamp_min(1e-300)).clamp(*_UPDATE_LIMITS)
    freedom = approximation.freedom()
    # Rings that the data hardly reach show the noise model's faults more than the flow.
    evidence = share * modes * freedom * freedom.clamp_max(1)
    speed = math.sqrt((trajectory.velocity().square().sum(1) * taper).mean() / taper.mean())
    variances, weights = (approximation.variances * ratio).flatten(0, 1), evidence.flatten(0, 1)
    learnt, largest = list(analysis.hyperparameters.learnt), _LARGEST_RMS * speed
    for part, (variance, weight) in enumerate(zip(variances, weights, strict=True)):
        if weight.sum() > 1e-6 and spectra[part].rms > 0:
            learnt[part] = fit_spectrum(k2, variance, weight, grid.area, given[part], largest)
    return Spectra(*learnt)
