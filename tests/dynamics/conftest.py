import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="session")
def sqg():
    """The example's class."""
    return runpy.run_path(EXAMPLES / "sqg.py")["SQG"]


@pytest.fixture
def sqg_twin(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return runpy.run_path(EXAMPLES / "sqg_twin.py")
