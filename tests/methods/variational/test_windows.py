from itertools import pairwise, product

import torch

from torchassim.methods.variational.windows import cross_fade, plan_windows


def test_every_frame_is_yielded_once_for_any_length_and_overlap():
    for frames, window, overlap in product(range(2, 45), (2, 5, 8, 13), (1, 2, 4, 6)):
        if 2 * overlap > window:
            continue
        windows = plan_windows(frames, window, overlap)
        assert all(2 <= len(each) <= window for each in windows)
        assert all(a.stop - b.start == overlap for a, b in pairwise(windows))
        pieces = list(cross_fade(windows, (torch.tensor(each).float() for each in windows)))
        assert torch.cat([values for _, values in pieces]).tolist() == list(range(frames))
        assert all(values[0] == start for start, values in pieces)


def test_windows_that_disagree_are_joined_without_a_jump():
    windows = plan_windows(22, 13, 4)
    faded = torch.cat([v for _, v in cross_fade(windows, [torch.zeros(13), torch.ones(13)])])
    assert (faded[0], faded[-1]) == (0, 1)
    assert 0 <= faded.diff().min() <= faded.diff().max() < 0.4
