"""What every method must do. A method joins these tests by having a file in configs/method/."""

from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
import torch
from hydra.utils import instantiate
from jobs import configured
from scenes import drifting, rms, spots, uniform
from torch.testing import assert_close

import torchassim

NAMES = sorted(
    file.name.removesuffix(".yaml")
    for file in (files("torchassim.configs") / "method").iterdir()
    if file.name.endswith(".yaml")
)


def configured_method(name):
    return instantiate(configured(f"method={name}").method, _convert_="object")


@pytest.fixture(params=NAMES, scope="module")
def method(request):
    method = configured_method(request.param)
    if hasattr(method, "margin"):  # On frames this small, the default one is most of the work.
        method = replace(method, margin=16)
    if isinstance(method, torchassim.FourDVarPseudoImage):  # Its defaults take three times as long.
        return replace(method, outer_loops=1, inner_loops=15)
    return method


@pytest.fixture
def general(method):
    if isinstance(method, torchassim.FourDVarPseudoImage):
        pytest.skip("its model is one tracer, evenly lit, in a flow that follows Euler's equations")
    return method


@pytest.mark.parametrize("name", NAMES)
def test_the_configuration_gives_the_defaults_of_the_class(name):
    method = configured_method(name)
    assert method == type(method)()


ODD = drifting(1.3, -0.6, frames=4, shape=(61, 37))


@pytest.fixture(scope="module")
def odd_flow(method):
    return torchassim.assimilate(ODD, method, device="cpu", seed=3)


@pytest.mark.parametrize(("frames", "shape"), [(2, (48, 64)), (4, (61, 37)), (3, (24, 131))])
def test_u_runs_along_columns_and_v_down_the_rows(method, odd_flow, frames, shape):
    images = drifting(1.3, -0.6, frames=frames, shape=shape)
    flow = odd_flow if images.shape == ODD.shape else torchassim.assimilate(images, method)
    assert flow.velocity.shape == (frames, 2, *shape)
    assert flow.time.tolist() == list(range(frames))
    assert rms(flow.velocity - uniform(1.3, -0.6)) < 0.03
    assert (flow.flag == 0).all()


def test_turning_from_x_towards_y_is_positive_vorticity(method):
    flow = torchassim.assimilate(spots(lambda z, t: z * np.exp(0.03j * t)), method)
    assert float(flow.vorticity[:, 10:-10, 10:-10].mean()) == pytest.approx(0.06, rel=0.05)
    assert float(flow.divergence[:, 10:-10, 10:-10].mean()) == pytest.approx(0, abs=0.003)
    assert (flow.v[:, 24, 50] > 0).all()


def test_spreading_is_positive_divergence(general):
    flow = torchassim.assimilate(spots(lambda z, t: z * np.exp(0.02 * t)), general)
    assert float(flow.divergence[:, 10:-10, 10:-10].mean()) == pytest.approx(0.04, rel=0.05)


def test_a_record_is_the_velocity_at_the_instant_of_its_frame(general):
    flow = torchassim.assimilate(spots(lambda z, t: z + 0.15 * t**2, frames=6), general)
    # A filter sees no later frame, so it is half a frame late until it has seen the change last.
    first = 3 if isinstance(general, torchassim.EnKF) else 1
    found = flow.u[first:-1, 8:-8, 8:-8].mean((1, 2)).tolist()
    assert found == pytest.approx([0.3 * time for time in range(first, 5)], abs=0.02)


def test_a_large_shift_is_found(method):
    flow = torchassim.assimilate(drifting(14, 3, frames=2, shape=(128, 160), noise=3), method)
    assert rms(flow.velocity - uniform(14, 3), border=12) < 0.1


def test_a_shift_of_25_pixels_is_found_in_a_strip(general):
    long = drifting(0, 0, frames=1, shape=(24, 200))[0]
    flow = torchassim.assimilate(np.stack([long[:, :150], long[:, 25:175]]), general)
    assert rms(flow.velocity - uniform(-25, 0)) < 0.1


def test_the_glare_of_one_flash_is_not_taken_for_motion(general):
    images = drifting(2, 1, frames=2, shape=(192, 192), noise=3)
    rows = np.arange(192)[:, None]
    images += 150 * np.exp((rows - 191) / 25)
    images[0] += 150 * np.exp(-rows / 25)
    assert rms(torchassim.assimilate(images, general).velocity - uniform(2, 1), border=12) < 0.2


def test_a_stride_changes_the_times_but_not_the_unit(method):
    frames = torchassim.read(drifting(0.5, 0.25, frames=6), start=1, stride=2)
    flow = torchassim.assimilate(frames, method)
    assert flow.time.tolist() == [1, 3, 5]
    assert rms(flow.velocity - uniform(0.5, 0.25)) < 0.02


def test_uneven_times_long_gaps_and_a_lone_frame_keep_the_unit(method):
    times = [0, 1, 3, 3.5, 4.5, 20]
    images = spots(lambda z, frame: z + (0.3 - 0.2j) * times[frame], frames=len(times))
    flow = torchassim.assimilate(torchassim.read(images, times=times), method)
    assert flow.time.tolist() == times
    assert rms(flow.velocity - uniform(0.3, -0.2)) < 0.02


def test_separate_pairs_give_one_record_each_and_share_no_motion(method):
    shifts = [(1.5, 0), (-2, 1)]
    images = np.concatenate([drifting(*shift, frames=2, seed=n) for n, shift in enumerate(shifts)])
    images[3, :8] = np.nan
    flow = torchassim.assimilate(torchassim.read(images, pairs=True), method)
    assert flow.time.tolist() == [0.5, 2.5]
    assert flow.flag.sum((1, 2)).tolist() == [0, 8 * 64]
    assert rms(flow.velocity - torch.stack([uniform(*shift) for shift in shifts])) < 0.04


def test_a_still_background_flicker_and_uneven_light_cause_no_bias(general):
    light = np.linspace(0.4, 1, 64) * np.array([1, 0.8, 1.2, 0.9, 1.1, 0.85])[:, None, None]
    images = light * (drifting(2, 1, frames=6, noise=1) + drifting(0, 0, frames=1, seed=1))
    assert rms(torchassim.assimilate(images, general).velocity - uniform(2, 1)) < 0.08


@pytest.mark.parametrize("kind", ["black", "grey", "unseen", "identical"])
def test_blank_or_identical_frames_give_zero_flow(method, kind):
    images = drifting(0, 0) if kind == "identical" else np.zeros((3, 40, 50), np.float32)
    flow = torchassim.assimilate(images + {"grey": 77, "unseen": np.nan}.get(kind, 0), method)
    assert flow.velocity.abs().max() < 1e-4
    assert (flow.flag == (0 if kind == "identical" else 1)).all()


def test_a_blank_frame_does_not_spoil_its_neighbours(method):
    images = drifting(1, 0.5, frames=5)
    images[2] = 0
    flow = torchassim.assimilate(images, method)
    assert rms(flow.velocity[[0, 1, 3, 4]] - uniform(1, 0.5)) < 0.05
    assert flow.flag.amax((1, 2)).tolist() == [0, 0, 1, 0, 0]


def test_what_lies_under_masks_has_no_effect_and_is_flagged(method):
    images, (fluid, visible) = drifting(1, 0.5), np.ones((2, 48, 64), bool)
    fluid[10:20, 10:22], visible[28:36, 40:50] = False, False
    flow, scribbled = (
        torchassim.assimilate(torchassim.read(source, mask=fluid, ignore=visible), method)
        for source in (images, np.where(fluid & visible, images, 1e4 * images[::-1]))
    )
    assert_close(flow.velocity, scribbled.velocity, equal_nan=True, atol=0, rtol=0)
    assert (flow.flag.numpy() == 2 * ~fluid + ~visible).all()
    for field in (flow.u, flow.v, flow.vorticity, flow.divergence):
        assert (field.isnan().numpy() == ~fluid).all()
    assert rms(flow.velocity - uniform(1, 0.5)) < 0.05


def test_the_flow_follows_a_transposition_and_ignores_the_unit_of_brightness(method):
    images = spots(lambda z, t: z + t * np.sin(z.imag / 9), noise=2)
    flow = torchassim.assimilate(images, method)
    other = torchassim.assimilate(1e-6 * images.transpose(0, 2, 1).astype(float) + 300, method)
    assert rms(other.velocity.transpose(-2, -1).flip(1) - flow.velocity) < 0.01


def test_a_seed_repeats_whatever_the_default_device_and_the_input_is_left_alone(method, odd_flow):
    """With `meta` as the default, a tensor that does not follow the input fails on first use."""
    images = torch.tensor(ODD, requires_grad=True)
    frames = torchassim.read(images)
    with torch.device("meta"):
        flow = torchassim.assimilate(frames, method, device="cpu", seed=3)
    assert torch.equal(flow.velocity, odd_flow.velocity)
    assert torch.equal(images, torch.from_numpy(ODD))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_cuda_agrees_with_the_cpu(method):
    images = spots(lambda z, t: z * np.exp(0.03j * t), frames=5, noise=2)
    cpu, cuda = (torchassim.assimilate(images, method, device=name) for name in ("cpu", "cuda"))
    assert rms(cpu.velocity - cuda.velocity) < 0.01
