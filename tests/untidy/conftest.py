import shutil
from pathlib import Path

import pytest

from helpers import COMMAND

CAMPAIGNS = Path(__file__).with_name("campaigns")


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """Copy a campaign, and return its file. Its solver finds this Python."""
    monkeypatch.setenv("PATH", str(COMMAND.parent), prepend=":")

    def copied(name):
        folder, _, file = name.partition("/")
        return shutil.copytree(CAMPAIGNS / folder, tmp_path / folder) / (file or "campaign.toml")

    return copied
