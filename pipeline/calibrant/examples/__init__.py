"""Complete campaigns to start from. Each is a folder whose campaign file opens with a line about it."""

import shutil
import subprocess
import sys
from pathlib import Path

from calibrant.errors import InputError, suggest

_HERE = Path(__file__).parent
_GENERATOR = "generate.py"
"""Writes the data of an example that has too much to ship."""


def available() -> dict[str, str]:
    files = sorted(_HERE.glob("*/campaign.toml"))
    return {file.parent.name: file.read_text("utf-8").split("\n")[0].lstrip("# ") for file in files}


def copy(name: str, folder: Path) -> None:
    """Never overwrites a file."""
    if name not in available():
        raise InputError(f"there is no example '{name}'. {suggest(name, available())}")
    files = [file for file in sorted((_HERE / name).iterdir()) if file.is_file()]
    if taken := [file.name for file in files if (folder / file.name).exists()]:
        raise InputError(f"{folder / taken[0]} exists already. Choose another folder.")
    if (_HERE / name / _GENERATOR).exists() and folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty, and this example writes many files. Choose another folder.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copyfile(file, folder / file.name)
    if (_HERE / name / _GENERATOR).exists():
        subprocess.run([sys.executable, "-B", _GENERATOR], cwd=folder, check=True)
