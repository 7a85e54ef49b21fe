import numpy as np
from scenes import drifting, rms, uniform

import torchassim

METHOD = torchassim.StochasticLucasKanade()


def test_the_uncertainty_rises_with_the_noise_and_is_about_the_error():
    spreads = []
    for noise in (2, 8, 25):
        flow = torchassim.assimilate(drifting(1, 0.5, shape=(96, 96), noise=noise), METHOD)
        spreads.append(rms(flow.velocity_std))
        assert 1 / 1.5 < spreads[-1] / rms(flow.velocity - uniform(1, 0.5)) < 1.5
    assert spreads[0] < spreads[1] / 1.5 < spreads[2] / 1.5**2


def test_stripes_leave_the_motion_along_them_uncertain():
    x = np.arange(64) - 0.7 * np.arange(3)[:, None, None]
    images = (
        50 * np.sin(x / 2) + 40 * np.sin(x / 7) + np.random.default_rng(0).normal(0, 1, (3, 64, 64))
    )
    flow = torchassim.assimilate(images, METHOD)
    assert abs(flow.u.median() - 0.7) < 0.02
    assert flow.v_std.median() > 3 * flow.u_std.median()
