import pytest
import torch
from cases import DATA
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from PIL import Image
from scenes import drifting

# The fields of the tests are too small to gain from threads, and suffer on a busy machine.
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the recorded sequences are absent; set TORCHASSIM_DATA to their folder")
    return DATA


@pytest.fixture
def images():
    """Four 8-bit frames that move by (1, -0.5) pixels each."""
    return drifting(1, -0.5, frames=4).clip(0, 255).round().astype("uint8")


@pytest.fixture
def folder(tmp_path, images):
    path = tmp_path / "frames"
    path.mkdir()
    for number, image in enumerate(images, start=8):
        Image.fromarray(image).save(path / f"im{number}.png")
    return path


@pytest.fixture
def no_drawings(monkeypatch):
    """They take most of a small run's time. A run whose drawings fail warns, and goes on."""

    def refuse(*_, **__):
        raise RuntimeError("this test needs no drawing")

    monkeypatch.setattr(Figure, "__init__", refuse)
    monkeypatch.setattr(Colormap, "__call__", refuse)
