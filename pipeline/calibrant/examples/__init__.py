"""Complete campaigns to start from. Each is a folder whose campaign file opens with a comment that describes it."""

import shutil
import subprocess
import sys
from pathlib import Path

from calibrant.errors import InputError, suggest

_EXAMPLES_FOLDER = Path(__file__).parent
_GENERATOR = "generate.py"
"""The script that writes what an example cannot ship: too much data, or a binary."""


def available() -> dict[str, str]:
    """Return each example's description by its name, in alphabetical order."""
    descriptions = {}
    for campaign_file in sorted(_EXAMPLES_FOLDER.glob("*/campaign.toml")):
        first_line = campaign_file.read_text("utf-8").split("\n")[0]
        descriptions[campaign_file.parent.name] = first_line.lstrip("# ")
    return descriptions


def copy(name: str, folder: Path) -> None:
    """Copy an example into `folder`, and generate its data there if it ships none. No file is ever overwritten."""
    if name not in available():
        raise InputError(f"there is no example '{name}'. {suggest(name, available())}")
    example_folder = _EXAMPLES_FOLDER / name
    files = [file for file in sorted(example_folder.iterdir()) if file.is_file()]
    has_generator = (example_folder / _GENERATOR).exists()

    for file in files:
        target = folder / file.name
        if target.exists():
            raise InputError(f"{target} exists already. Choose another folder.")
    if has_generator and folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty, and this example writes many files. Choose another folder.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")

    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copyfile(file, folder / file.name)
    command = [sys.executable, "-B", _GENERATOR]  # -B leaves no __pycache__.
    if has_generator and subprocess.run(command, cwd=folder).returncode:
        raise InputError(f"{folder / _GENERATOR} has failed, for the reason above.")
