import pytest
import torch
from scenes import double_grid, random_state, seeded
from torch.testing import assert_close

from torchassim.fields.biot_savart import velocity_of
from torchassim.methods.ensemble.analysis import weigh_and_resample
from torchassim.methods.ensemble.resampling import (
    effective_size,
    separation,
    systematic_resample,
    tempering,
)
from torchassim.observations.measurement import ImageMeasurement


def log_weights(seed, count=12, scale=1.5):
    return scale * torch.randn(count, generator=seeded(seed), dtype=torch.float64) - 1e6


@pytest.mark.parametrize("seed", range(3))
def test_resampling_is_unbiased_and_off_by_less_than_one_copy(seed):
    logs, generator = log_weights(seed), seeded(seed)
    counts = torch.stack(
        [systematic_resample(logs, generator).bincount(minlength=12) for _ in range(3000)]
    )
    expected = 12 * logs.softmax(0)
    assert_close(counts.double().mean(0), expected, atol=0.035, rtol=0)
    assert (counts - expected).abs().max() < 1


def test_the_effective_size_counts_the_members_that_share_the_weight():
    logs = torch.tensor([[5.0, 5, 5, 5], [-1e30, 7e4, 7e4, -torch.inf], [0, -1e4, -1e4, -1e4]])
    assert effective_size(logs).tolist() == pytest.approx([4, 2, 1])


@pytest.mark.parametrize("scale", [3, 1e3, 1e7])
def test_tempering_takes_as_much_of_the_likelihood_as_keeps_the_size(scale):
    logs = log_weights(0, count=40, scale=scale)
    exponent = tempering(logs, share=0.75)
    assert effective_size(1.1 * exponent * logs) < 30 <= effective_size(exponent * logs)


@pytest.mark.parametrize("seed", range(3))
def test_separating_the_copies_keeps_the_covariance(seed):
    parents = systematic_resample(log_weights(seed), seeded(seed))
    assert len(parents.unique()) < 12
    mixing = separation(parents)
    assert_close(mixing.T @ mixing, torch.eye(12))


def test_tempered_weights_lower_the_error_where_full_ones_fall_on_one_member():
    grid, count, gains = double_grid(), 24, []
    factor = 3 * torch.eye(2, dtype=torch.float64)[..., None, None].expand(2, 2, *grid.shape)
    for seed in range(20):
        states = random_state(grid, (count + 1,), seed)
        truth, members = velocity_of(states[0], grid), states[1:]
        noise = torch.randn(truth.shape, generator=seeded(seed + 50), dtype=torch.float64)
        data = ImageMeasurement(grid, 0 * truth, 3 * truth + noise, factor)
        _, full = weigh_and_resample(members, data, None, False, seeded(seed))
        after, tempered = weigh_and_resample(members, data, 0.5, True, seeded(seed))
        assert full.effective_size < 1.5
        assert 0.75 * count <= tempered.effective_size < 0.85 * count
        assert torch.linalg.matrix_rank((after - after.mean(0)).flatten(1)) == count - 1
        errors = [(velocity_of(part.mean(0), grid) - truth).norm() for part in (members, after)]
        gains.append(float(1 - errors[1] / errors[0]))
    assert sum(gains) / len(gains) > 0.05
