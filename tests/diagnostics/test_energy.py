import numpy as np
import pytest
import torch

from torchassim.diagnostics.energy import Moments, energy_spectrum, turbulence_intensity


def test_the_spectrum_of_a_wave_peaks_at_its_wavenumber_and_sums_to_its_energy():
    y = torch.arange(200.0)[:, None].expand(200, 300)
    velocity = torch.stack([5 + 2 * torch.sin(2 * torch.pi * y / 12.3), 0 * y])
    k, energy = energy_spectrum(velocity)
    assert float(k[energy.argmax()]) == pytest.approx(1 / 12.3, rel=0.12)  # A ring's width.
    assert float(torch.trapezoid(energy, k)) == pytest.approx(2**2 / 4, rel=0.05)


def test_white_noise_has_a_spectrum_that_grows_as_k_also_beside_a_wall():
    velocity = torch.randn(2, 256, 256, generator=torch.Generator().manual_seed(0))
    velocity[..., :60] = torch.nan
    k, energy = energy_spectrum(velocity)
    np.testing.assert_allclose(energy[k > 0.2], 2 * np.pi * k[k > 0.2], rtol=0.15)


def test_the_moments_are_numpys_and_pass_over_nan():
    fields = np.random.default_rng(0).normal(1e6, 1, (9, 2, 3, 4))
    fields[2:5, :, 0] = np.nan
    moments = Moments()
    for field in fields:
        moments.add(torch.from_numpy(field))
    np.testing.assert_allclose(moments.mean, np.nanmean(fields, 0), rtol=1e-12)
    np.testing.assert_allclose(moments.variance, np.nanvar(fields, 0), rtol=1e-7)


def test_a_stream_that_swings_by_a_tenth_each_way_has_an_intensity_of_a_tenth():
    moments = Moments()
    for swing in (0.5, -0.5):
        moments.add(torch.tensor([3 + swing, 4 - swing])[:, None, None].expand(2, 4, 4))
    np.testing.assert_allclose(turbulence_intensity(moments), 0.1)
