"""The central scheme of Papadakis and Mémin, and the upwind scheme of Herlin et al."""

import math

import pytest
import torch
from scenes import centres, double_grid, random_state, seeded
from torch.testing import assert_close

from torchassim.dynamics import central, pseudo_image
from torchassim.dynamics.central import CentralScheme
from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.dynamics.pseudo_image import PseudoImageModel
from torchassim.dynamics.time_stepping import tvd_rk3
from torchassim.dynamics.upwind import Sweep, transport
from torchassim.fields.biot_savart import velocity_of
from torchassim.fields.box import Box

GRID = double_grid()


def order(error, sizes=(32, 64)):
    coarse, fine = map(error, sizes)
    return math.log(coarse / fine) / math.log(sizes[1] / sizes[0])


def wave(cells, shift=0.0):
    return (2 * math.pi * (torch.arange(cells).double() + shift) / cells).sin()


def eddies(cells):
    """The same smooth flow, on a grid of any size."""
    grid = double_grid((cells, cells), (60.0, 60.0))
    x, y = (2 * math.pi / 60 * axis for axis in centres(grid))
    vorticity = 0.2 * x.sin() * y.sin() + 0.1 * (2 * x + y).cos()
    return grid, grid.to_spectral(torch.stack([vorticity, 0 * vorticity]))


def test_face_velocity_and_viscosity_are_of_fourth_order():
    def at_faces(n):
        return (central.face_velocity(wave(n), -1) - wave(n, 0.5)).abs().max()

    def laplacian(n):
        exact = -((2 * math.pi) ** 2) * wave(n)
        return (n**2 * central.second_difference(wave(n), -1) - exact).abs().max()

    assert [order(at_faces), order(laplacian)] == pytest.approx([4, 4], abs=0.05)


def test_tvd_runge_kutta_is_of_third_order():
    def error(steps):
        value = torch.ones(()).double()
        for _ in range(steps):
            value = tvd_rk3(value, lambda y: -y * y, 1 / steps)
        return (value - 0.5).abs()

    assert order(error) == pytest.approx(3, abs=0.1)


def test_the_central_scheme_nears_the_spectral_one_at_second_order():
    def error(cells):
        grid, state = eddies(cells)
        state[:, 0, 0] = torch.tensor([3.0, -1.0])
        exact = NavierStokes(grid, 0.05, max_step=0.1).advance(state, 5.0)
        return grid.to_physical(CentralScheme(grid, 0.05).advance(state, 5.0) - exact).abs().mean()

    assert order(error) > 1.8


@pytest.mark.parametrize("seed", range(3))
def test_the_central_scheme_keeps_the_sum_and_makes_no_new_extremum(seed):
    velocity = velocity_of(random_state(GRID, seed=seed), GRID)
    # (23) is free of divergence only to fourth order, and these are exactly so.
    velocity = torch.stack([velocity[0, :, :1], velocity[1, :1].T[:24]]).expand(-1, -1, 30).clone()
    velocity[1] = velocity_of(random_state(GRID, seed=seed + 9), GRID)[1, :1]
    start = values = (torch.rand(GRID.shape, generator=seeded(seed)) > 0.5).double()
    dt = central.COURANT * min(GRID.spacing) / velocity.abs().sum(0).max()
    for _ in range(20):
        last = values
        values = tvd_rk3(values, lambda now: central.tendency(now, velocity, 0.0, GRID), dt)
        assert last.min() - 1e-12 <= values.min()
        assert values.max() <= last.max() + 1e-12
    assert (values - start).abs().mean() > 0.2
    assert_close(values.sum(), start.sum())


def test_the_total_variation_of_a_step_does_not_grow():
    line, velocity = double_grid((1, 40), (1.0, 40.0)), torch.tensor([1.0, 0]).reshape(2, 1, 1)
    values = (wave(40) > 0.3).double()[None]
    for _ in range(30):
        values = tvd_rk3(values, lambda now: central.tendency(now, velocity, 0.0, line), 0.5)
        assert (values - values.roll(1, -1)).abs().sum() <= 2 + 1e-12


def test_sharp_vortices_gain_no_higher_peak_under_the_central_scheme():
    patches = GRID.to_physical(random_state(GRID))[0].sign() / 5
    state = GRID.to_spectral(torch.stack([patches - patches.mean(), 0 * patches]))
    before, limited, spectral = (
        GRID.to_physical(model(GRID).advance(state, time))[0].abs().max()
        for model, time in ((CentralScheme, 0.0), (CentralScheme, 8.0), (NavierStokes, 8.0))
    )
    assert limited <= 1.02 * before < spectral / 1.2


def test_divergence_diffuses_implicitly_whatever_the_step():
    k, state = 2 * math.pi / 72, GRID.to_spectral(torch.zeros(2, *GRID.shape).double())
    state[1] = GRID.to_spectral(1e-9 * (k * centres(GRID)[0]).cos())
    later = CentralScheme(GRID, 50.0, max_step=4.0).advance(state, 4.0)
    assert_close(later[1], state[1] / (1 + 200 * k**2), atol=1e-20, rtol=1e-9)


@pytest.mark.parametrize("courant", [0.4, -0.8])
def test_the_upwind_flux_is_of_third_order_but_not_as_the_paper_prints_it(courant):
    def error(cells, printed=False):
        sweep = Sweep.of(torch.full((cells,), courant).double(), -1)
        if printed:
            factor = (1 - abs(courant)) ** 2 / (1 - courant**2)
            sweep = sweep._replace(
                across=sweep.across + (factor - 1) * (sweep.ahead - sweep.behind),
                behind=factor * sweep.behind,
                ahead=factor * sweep.ahead,
            )
        values = wave(cells)
        for _ in range(cells):
            values = values - sweep.outflow(values)
        return (values - wave(cells, -float(sweep.courant[0]) * cells)).abs().max()

    assert order(error) == pytest.approx(3, abs=0.05)
    assert order(lambda cells: error(cells, printed=True)) < 1.2


def test_split_sweeps_carry_a_wave_aslant_at_third_order():
    def error(n):
        sweeps = [Sweep.of(torch.full((n, n), c).double(), a) for c, a in ((0.75, -1), (-0.5, -2))]
        moved = transport(wave(n) * wave(n)[:, None], sweeps, n)
        return (moved - wave(n, -0.75 * n) * wave(n, 0.5 * n)[:, None]).abs().max()

    assert order(error) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("walls", [False, True])
def test_the_written_adjoint_of_the_sweeps_is_their_derivative(walls):
    def carry(values, courants):
        sweeps = [Sweep.of(nu, axis, walls) for nu, axis in zip(courants, (-1, -2), strict=True)]
        return transport(values, sweeps, 2)

    fields = 2 * torch.rand(3, 5, 6, generator=seeded(3)).double() - 1
    assert torch.autograd.gradcheck(carry, (fields.requires_grad_()[0], fields[1:]))


def boxed(closed, shape=(12, 16), seed=0):
    """Return a model, a state and an image."""
    frame = torch.empty(shape).double()
    box = Box.walled(frame) if closed else Box.open(frame, 4)
    grid = box.pixels
    white, image = torch.randn(2, *box.domain(grid).shape, generator=seeded(seed)).double()
    vorticity_hat = grid.to_spectral(box.extend(white, -1)) * grid.k2 * (-4 * grid.k2).exp()
    state = 30 * torch.stack([vorticity_hat, 0 * vorticity_hat])
    model = PseudoImageModel(box, grid, grid).suited_to(state[None], torch.ones(grid.shape))
    return model, state, image


@pytest.mark.parametrize("closed", [True, False])
def test_the_pseudo_image_keeps_its_sum_and_a_flat_one_stays_flat(closed):
    model, state, image = boxed(closed)
    images = model.rollout(state, image, [-2, 0, 3])[1]
    assert (images[0] - image).std() > 0.3
    assert_close(images.sum((1, 2)), image.sum().expand(3))
    assert_close(model.rollout(state, 1 + 0 * image, [0, 3])[1], 1 + 0 * images[:2])


def test_the_pseudo_image_model_nears_the_spectral_one_at_second_order():
    def error(cells):
        grid, state = eddies(cells)
        model = PseudoImageModel(Box(grid, canvas=...), grid, grid, speed=3.0, image_speed=3.0)
        states, images = model.rollout(state, grid.to_physical(state[0]), [0, 6])
        # The image is the vorticity, so both must end as that does.
        exact = grid.to_physical(NavierStokes(grid, max_step=0.1).advance(state, 6.0))[0]
        return max((f - exact).abs().mean() for f in (grid.to_physical(states[1, 0]), images[1]))

    assert order(error) > 1.9


@pytest.mark.parametrize(("across", "down"), [(1, 1), (3, 2), (7, 10)])
def test_sine_modes_are_solved_exactly(across, down):
    box = Box.walled(torch.empty(12, 16).double())
    x, y = centres(box.domain(box.pixels))
    a, b = math.pi * across / 16, math.pi * down / 12
    vorticity = box.extend((a * a + b * b) * (a * x).sin() * (b * y).sin(), -1)
    state = box.pixels.to_spectral(torch.stack([vorticity, 0 * vorticity]))
    exact = torch.stack([b * (a * x).sin() * (b * y).cos(), -a * (a * x).cos() * (b * y).sin()])
    assert_close(box.restrict(velocity_of(state, box.pixels)), exact)


def central_step(vorticity):
    state = GRID.to_spectral(torch.stack([vorticity, 0.1 * vorticity.flip(0)]))
    return GRID.to_physical(CentralScheme(GRID, 0.1, max_step=0.5).advance(state, 2.0))


def upwind_steps(closed):
    model, state, image = boxed(closed)

    def steps(fields):
        vorticity_hat = model.grid.to_spectral(model.box.extend(fields[0], -1))
        start = torch.stack([vorticity_hat, 0 * vorticity_hat])
        return model.rollout(start, fields[1], [-1, 0, 2])[1]

    return steps, torch.stack([model.box.restrict(model.grid.to_physical(state[0])), image])


@pytest.mark.parametrize("scheme", ["central", "closed", "open", "checkpointed"])
def test_the_adjoint_agrees_with_finite_differences(scheme, monkeypatch):
    """⟨M′δ, λ⟩ = ⟨δ, M*λ⟩."""
    if scheme == "checkpointed":
        monkeypatch.setattr(pseudo_image, "_CELL_STEPS_KEPT", 0)
    model, point = upwind_steps(scheme == "closed")
    if scheme == "central":
        model, point = central_step, GRID.to_physical(random_state(GRID))[0]
    result, adjoint = torch.autograd.functional.vjp(
        model, point, weights := torch.randn(model(point).shape, generator=seeded(1)).double()
    )
    change = 1e-8 * torch.randn(point.shape, generator=seeded(2)).double()
    tangent = (model(point + change) - model(point - change)) / 2
    assert result.isfinite().all()
    assert_close((tangent * weights).sum(), (change * adjoint).sum(), rtol=1e-4, atol=0)
