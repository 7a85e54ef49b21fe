import torch
from scenes import drifting, seeded, uniform
from torch.testing import assert_close

from torchassim.fields.canvas import Canvas
from torchassim.fields.resize import fill
from torchassim.fields.warp import enlarge, sample


def test_enlarging_makes_sampling_many_times_more_accurate():
    first, second = torch.from_numpy(drifting(0.37, -0.61, frames=2))
    canvas = Canvas.around(first, 8)
    images = fill(canvas.embed(second[None]))
    shift = uniform(0.37, -0.61).expand(1, 2, *canvas.pixels.shape)

    def error(values):
        warped = canvas.crop(sample(values[:, None], shift))[0, 0]
        return (warped - first)[6:-6, 6:-6].std() / first.std()

    assert error(enlarge(images, canvas.pixels)) < 0.02
    assert error(images) > 0.1


def test_filling_keeps_what_is_known_and_stays_within_its_range():
    values = 5 + torch.rand(2, 37, 50, generator=seeded())
    holed = values.clone()
    holed[:, 10:30, 5:25] = torch.nan
    filled = fill(holed)
    assert_close(filled[~holed.isnan()], values[~holed.isnan()])
    assert 5 <= filled.min() <= filled.max() <= 6
