"""Result files in NumPy's .npy and .npz formats."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.simulators.outputs import RunFailure


def load(path: Path) -> Mapping[str, Any] | Array:
    """Return the arrays of an .npz file or the fields of a structured array by name, or else the file's one array."""
    try:
        with path.open("rb") as file:
            content = np.load(file, allow_pickle=False)
            if isinstance(content, np.ndarray) and not content.dtype.names:
                return content
            names = getattr(content, "files", None) or content.dtype.names
            return {name: content[name].squeeze() for name in names}
    except Exception as error:  # numpy and zipfile answer damage with many kinds of error
        raise RunFailure(f"{path}: not a whole .npy or .npz file of numbers ({error})") from None
