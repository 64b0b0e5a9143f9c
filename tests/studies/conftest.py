import shutil

import pytest

from inline import run_inline
from lines import lines


@pytest.fixture(scope="session")
def _finished_lines(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lines")
    moments = lines(folder)
    run_inline(folder)
    return folder, *moments


@pytest.fixture
def finished(_finished_lines, tmp_path):
    """A copy of the finished campaign of `lines`, with its posterior's exact mean and covariance."""
    folder, mean, covariance = _finished_lines
    return shutil.copytree(folder, tmp_path / "lines"), mean, covariance
