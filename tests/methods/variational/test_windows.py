from itertools import pairwise, product

import torch

from torchassim.methods.base import Observer
from torchassim.methods.variational.windows import Solved, in_windows, plan_windows


def joined(windows, values_in):
    def to_flow(start, values, _):
        return start, values

    def solve(window):
        return Solved(values_in(window).float(), {})

    return list(in_windows(windows, solve, to_flow, Observer(), torch.Generator()))


def test_every_frame_is_yielded_once_for_any_length_and_overlap():
    for frames, window, overlap in product(range(2, 45), (2, 5, 8, 13), (1, 2, 4, 6)):
        if 2 * overlap > window:
            continue
        windows = plan_windows(frames, window, overlap)
        assert all(2 <= len(each) <= window for each in windows)
        assert all(a.stop - b.start == overlap for a, b in pairwise(windows))
        pieces = joined(windows, torch.tensor)
        assert torch.cat([values for _, values in pieces]).tolist() == list(range(frames))
        assert all(values[0] == start for start, values in pieces)


def test_windows_that_disagree_are_joined_without_a_jump():
    pieces = joined(plan_windows(22, 13, 4), lambda window: torch.full((13,), window.start > 0))
    faded = torch.cat([values for _, values in pieces])
    assert (faded[0], faded[-1]) == (0, 1)
    assert 0 <= faded.diff().min() <= faded.diff().max() < 0.4
