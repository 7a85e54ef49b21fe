"""One field of 12x10 vectors with 12 holes, for the tests of PIV programs' files."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import torchassim
from torchassim.experiments.papadakis import Unsmoothed

COLUMN, ROW = np.meshgrid(np.arange(12), np.arange(10))
X, Y = 3 + 1.5 * COLUMN, 7 + 1.5 * ROW
"""In mm."""
U, V = 2 + 0.05 * ROW, -1 + 0.02 * COLUMN
"""In m/s."""
HOLES = (COLUMN < 3) & (ROW < 4)
NONE = np.zeros_like(HOLES)


def as_read(source, **options):
    """Return what was read, in the result's terms."""
    frames = torchassim.read(source, **options)
    return torchassim.assimilate(frames, Unsmoothed(torchassim.HornSchunck())).to_xarray()


def table(*columns, separator="\t", order="C"):
    rows = np.stack([np.ravel(column, order) for column in columns], axis=1)
    return "".join(separator.join(f"{value:.8g}" for value in row) + "\n" for row in rows)


def written(folder, content, name="field.dat"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def assert_field(data, flags=HOLES, length="mm", speed="m s-1", time=0):
    """Check the units, the places, the flags, and the vectors that have none."""
    data = data.sortby(["y", "x"]).isel(time=time)
    assert (data.x.units, data.u.units) == (length, speed)
    size = 1000 if length == "m" else 1
    assert_allclose(size * data.x, X[0], rtol=1e-6)
    assert_allclose(size * data.y, Y[:, 0], rtol=1e-6)
    assert_array_equal(data.flag, flags)
    seen = flags == 0
    assert_allclose(data.u.values[seen], U[seen], rtol=1e-5)
    assert_allclose(data.v.values[seen], V[seen], rtol=1e-5)
