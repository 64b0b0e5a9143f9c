"""The formats of result files, one module each.

To add a format:

1. Write a module in this folder with a function `load(path)`; `numpy_file.py` is a short one to copy. It returns a
   mapping from the names in the file to numbers or 1-D arrays, or else one array whose columns have no names. For a
   damaged file it raises `RunFailure(f"{path}: not a whole ...")`. Import a heavy library inside the function.
   If the format nests its values, `json_file.flatten` gives them dotted names.
2. List the function in `LOADERS` below, and the format's extensions in `FORMAT_BY_EXTENSION`.
3. Add a sample to `WRITERS` in tests/simulators/external/test_results.py, and the name to `format` in docs/programs.md.

The campaign file then accepts the name. Finding the outputs among the names, `columns`, `row`, and the checks of the
values are the same for all formats.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from calibrant.arrays import Array
from calibrant.simulators.external.formats import json_file, netcdf_file, numpy_file

LOADERS: dict[str, Callable[[Path], Mapping[str, Any] | Array]] = {
    "json": json_file.load,
    "numpy": numpy_file.load,
    "netcdf": netcdf_file.load,
}
"""The function that loads a whole file, by the name of its format in the campaign file."""

FORMAT_BY_EXTENSION = {
    ".json": "json",
    ".npy": "numpy",
    ".npz": "numpy",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".cdf": "netcdf",
}
"""The format that a file has by default, by its extension in lower case."""

TABLE_FORMAT = "table"
"""The format of any other file. It has no loader, since a table is found in a text by the columns that are wanted."""

FORMAT_NAMES = (TABLE_FORMAT, *LOADERS)
"""The values that `format` may have in the campaign file."""
