import numpy as np
import pytest
from scenes import tiny_particles

import torchassim
from torchassim import FourDVar, FourDVarFast, WEnKF


def bias(shift, method, frames=2):
    images = tiny_particles(lambda z, time: z + time * complex(2 + shift, 0), frames)
    return float(torchassim.assimilate(images, method).u[:, 8:-8, 8:-8].mean()) - 2 - shift


@pytest.mark.parametrize("shift", np.arange(0, 1, 0.125))
def test_a_uniform_shift_of_tiny_particles_shows_no_s_shaped_bias(shift):
    assert abs(bias(shift, FourDVar(error_bars=False))) < 0.02


@pytest.mark.parametrize("method", [FourDVarFast(), WEnKF(members=8)])
def test_the_quick_preset_and_the_filter_do_not_lock_either(method):
    assert abs(bias(0.25, method, frames=3)) < 0.025


def test_the_measured_locking_is_taken_out_even_of_a_filter_that_locks(monkeypatch):
    sharp = FourDVar(smoothing=0.3, compression=0, error_bars=False)
    cured = bias(0.25, sharp)
    monkeypatch.setattr("torchassim.observations.calibration._LOCKING_SIGNIFICANCE", 1e9)
    assert bias(0.25, sharp) < -0.06 < 2 * cured
