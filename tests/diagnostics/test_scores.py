import pytest
import torch

from torchassim.diagnostics.scores import ErrorScore, mean_errors


def test_the_error_leaves_out_end_frames_the_border_and_walls():
    velocity = torch.full((4, 2, 30, 30), 99.0)
    velocity[1, :, 8:-8, 8:-8] = torch.tensor([3.0, 4.0])[:, None, None]
    velocity[2, :, 8:-8, 8:-8] = 0
    velocity[:, :, 15, 15] = torch.nan
    score = ErrorScore(dict.fromkeys(range(4), torch.zeros(2, 30, 30)))
    score.add([0, 1], velocity[:2])
    score.add([2, 3], velocity[2:])
    assert score.rms == pytest.approx((25 / 2) ** 0.5)
    assert score.by_frame[1] == pytest.approx(5)


def test_a_turned_and_longer_vector_has_that_angle_and_norm_error():
    truth = torch.tensor([0.0, 2.0]).reshape(2, 1, 1)
    found = 2.2 * torch.tensor([0.5, 0.75**0.5]).reshape(2, 1, 1)
    assert mean_errors(found, truth) == pytest.approx((30, 10, 1.1041), rel=1e-4)
