import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scenes import drifting


@pytest.fixture
def mine(tmp_path, monkeypatch, no_drawings):
    """The current folder, with the user's module `mine` and three tiny frames in film.npy."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    shutil.copy(Path(__file__).with_name("mine.py"), tmp_path)
    np.save("film.npy", drifting(1, 0.5, shape=(24, 32), noise=1))
    yield tmp_path
    sys.modules.pop("mine", None)
