import numpy as np
import pytest
import torch
from scenes import drifting, rms, spots, uniform

import torchassim
from torchassim import FourDVar, FourDVarFast, FourDVarMotion, InputError
from torchassim.observations.walls import Walls

SHAPE, HALF = (80, 112), 30.0
HEIGHT = np.arange(80)[:, None] - 39.5 + np.zeros(112)
CHANNEL = np.abs(HEIGHT) < HALF


def channel(profile, fluid=CHANNEL, method=None, frames=4):
    images = spots(lambda z, time: z + time * profile(z.imag), frames, SHAPE, noise=3)
    return torchassim.assimilate(torchassim.read(images, mask=fluid), method)


def couette(y):
    return 0.08 * (HALF - y)


def poiseuille(y):
    return 3 * (1 - (y / HALF) ** 2)


@pytest.mark.parametrize("method", [FourDVar(), FourDVarFast(), FourDVar(dynamics="navier_stokes")])
def test_poiseuille_flow_gives_its_wall_shear(method):
    flow = channel(poiseuille, method=method)
    assert flow.settings[0]["walls"] == "no_slip"
    profile, exact = flow.u.mean((0, 2)), poiseuille(HEIGHT[:, 0])
    for wall, inner in ((10, 13), (69, 66)):
        assert float(profile[inner] - profile[wall]) == pytest.approx(
            exact[inner] - exact[wall], rel=0.07
        )
        assert float(profile[wall]) == pytest.approx(exact[wall], abs=0.03)


def test_couette_flow_gives_its_wall_shear_and_the_wall_that_moves_is_not_held():
    flow = channel(couette)
    profile = flow.u.mean((0, 2))
    assert float(flow.vorticity[:, 69, 8:-8].mean()) == pytest.approx(0.08, rel=0.05)
    assert profile[13:70].tolist() == pytest.approx(couette(HEIGHT[13:70, 0]).tolist(), abs=0.02)
    assert float(profile[10]) == pytest.approx(4.76, rel=0.03)


def test_a_wall_without_friction_is_not_taken_for_no_slip():
    flow = channel(lambda y: 2 + 0.5 * np.cos(np.pi * y / HALF))
    assert flow.settings[0]["walls"] == "slip"
    assert float(flow.u[:, [10, 69]].mean()) == pytest.approx(1.5, abs=0.03)


@pytest.mark.parametrize("shadow", ["band", "islands"])
def test_a_shadow_is_no_wall(shadow):
    """The flows on the two sides of a band or an island must not cancel."""
    fluid = np.ones(SHAPE, bool)
    if shadow == "band":
        fluid[38:43] = False
    else:
        fluid[20:44, 30:60], fluid[60:66, 80:86], fluid[5, 7], fluid[70, 20:22] = (False,) * 4
        fluid[28:34, 40:50] = True
    images = drifting(2, 1, frames=3, shape=SHAPE, noise=3)
    flow = torchassim.assimilate(torchassim.read(images, mask=fluid))
    assert flow.settings[0]["walls"] == "none"
    assert rms(flow.velocity - uniform(2, 1)) < 0.02


@pytest.mark.parametrize("method", [FourDVar, FourDVarMotion])
def test_walls_that_are_set_hold_and_specks_are_none_of_them(method):
    fluid = CHANNEL.copy()
    fluid[40, 50] = fluid[25, 20] = False
    flow = channel(poiseuille, fluid, method(walls="no_slip"))
    assert float(flow.u[:, [10, 69], 8:-8].mean()) == pytest.approx(poiseuille(29.5), abs=0.04)
    assert float(flow.u[:, 40, 51].mean()) == pytest.approx(3, abs=0.05)


def test_the_outline_of_a_disc_is_placed_to_a_fraction_of_a_pixel():
    y, x = np.indices((70, 80))
    centre = torch.tensor([[40.3], [33.6]])
    walls = Walls.around(torch.tensor(np.hypot(x - 40.3, y - 33.6) > 17.4))
    radius = (walls.points - centre).norm(dim=0)
    assert (radius - 17.4).square().mean().sqrt() < 0.17
    assert ((walls.points - centre) / radius * walls.normals).sum(0).min() > 0.995


def test_a_mask_of_specks_alone_has_no_wall():
    fluid = np.ones((48, 64), bool)
    fluid[::9, ::11] = False
    frames = torchassim.read(drifting(1, 0.5), mask=fluid)
    for walls in (None, "no_slip"):
        flow = torchassim.assimilate(frames, FourDVar(walls=walls))
        assert rms(flow.velocity - uniform(1, 0.5)) < 0.02


def test_an_unknown_wall_and_a_wall_without_a_mask_are_named():
    with pytest.raises(InputError, match=r"method.walls='sticky'.*no_slip, slip or none"):
        FourDVar(walls="sticky")
    with pytest.raises(InputError, match=r"method\.walls=slip needs a mask"):
        torchassim.assimilate(drifting(1, 0), FourDVar(walls="slip"))
