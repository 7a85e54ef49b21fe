import shutil
import sys

import pytest
from released.user import HERE, RELEASES, add_program


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def unpacked(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(HERE / release / "files.zip", folder)
    add_program(folder)
    return folder


@pytest.fixture
def stored(unpacked, tmp_path, monkeypatch):
    """A copy of a release's files, as the current folder, since their paths are relative."""
    monkeypatch.chdir(shutil.copytree(unpacked, tmp_path / "stored"))
    yield tmp_path / "stored"
    sys.modules.pop("program", None)
