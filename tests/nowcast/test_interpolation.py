import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchassim import Flow, InputError, interpolate


def flow_of(function, times):
    times = torch.tensor(times, dtype=torch.float64)
    field = function(times).float()[:, None, None].repeat(1, 2, 3)
    field[:, 0, 0] = torch.nan
    vectors = torch.stack([field, -field], dim=1)
    flag = 2 * field.isnan().to(torch.int8)
    return Flow(
        time=times,
        velocity=vectors,
        vorticity=field,
        divergence=field,
        flag=flag,
        velocity_std=vectors.abs(),
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_parabola_is_exact_between_even_records(seed):
    random = np.random.default_rng(seed)
    (a, b, c), times = random.normal(size=3), random.uniform(0, 8, 20).tolist()
    known, exact = (flow_of(lambda t: a + b * t + c * t**2, t) for t in ([0, 2, 4, 6, 8], times))
    found = interpolate(known, times)
    assert_close(found.velocity, exact.velocity, equal_nan=True, atol=1e-4, rtol=0)
    assert_close(found.vorticity, exact.vorticity, equal_nan=True, atol=1e-4, rtol=0)


@pytest.mark.parametrize("times", [[0, 1], [0, 0.5, 3, 20]])
def test_records_come_back_as_they_are_and_a_line_stays_one(times):
    flow = flow_of(lambda t: 1 + t, times)
    same, between = interpolate(flow, flow.time), interpolate(flow, 0.25)
    assert_close(same.velocity, flow.velocity, equal_nan=True, atol=0, rtol=0)
    assert torch.equal(same.flag, flow.flag)
    assert float(between.u[0, 1, 1]) == float(between.u_std[0, 1, 1]) == pytest.approx(1.25)
    assert between.flag[0].tolist() == [[2, 1, 1], [1, 1, 1]]
    assert between.to_xarray().time.values.tolist() == [0.25]


@pytest.mark.parametrize("times", [-0.1, [0.5, 2], float("nan"), "noon", [], None])
def test_bad_times_are_refused(times):
    with pytest.raises(InputError, match="times"):
        interpolate(flow_of(torch.sin, [0, 1]), times)
