"""Result files in NumPy's .npy and .npz formats."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.simulators.external.formats.variables import failing_if_damaged


def load(path: Path) -> Mapping[str, Any] | Array:
    """Return the arrays of an .npz file or the fields of a structured array by name, or else the file's one array."""
    with failing_if_damaged(path, ".npy or .npz file of numbers"), path.open("rb") as file:
        content = np.load(file, allow_pickle=False)
        if isinstance(content, np.ndarray) and not content.dtype.names:
            return content
        names = getattr(content, "files", None) or content.dtype.names
        return {name: content[name].squeeze() for name in names}
