"""The formats of result files, one module each.

To add a format:

1. Write a module in this folder with a function `load(path)`; `numpy_file.py` is a short one to copy. It returns a
   mapping from the names in the file to numbers, arrays or `Variable`s, or else one array without names. For a
   damaged file it raises `RunFailure(f"{path}: not a whole ...")`. Import a heavy library inside the function.
   If the format nests its values, `json_file.flatten` gives them dotted names.
2. List the function in `LOADERS` below, and how its files begin in `_SIGNATURES`. Leave `FORMAT_BY_EXTENSION` alone:
   stores hash the format that it gives.
3. Add a sample to `WRITERS` in tests/simulators/external/test_results.py, and the name to `format` in docs/programs.md.

The campaign file then accepts the name. Finding the outputs among the names, `columns`, `row`, and the checks of the
values are the same for all formats.
"""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from calibrant.arrays import Array
from calibrant.simulators.external.formats import hdf5_file, json_file, netcdf_file, numpy_file, spice_file, vtk_file

LOADERS: dict[str, Callable[[Path], Mapping[str, Any] | Array]] = {
    "json": json_file.load,
    "numpy": numpy_file.load,
    "netcdf": netcdf_file.load,
    "hdf5": hdf5_file.load,
    "vtk": vtk_file.load,
    "spice": spice_file.load,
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

_SIGNATURES = {
    "hdf5": rb"\x89HDF\r\n",
    "netcdf": rb"CDF[\x01\x02\x05]",
    "vtk": rb"# vtk DataFile|\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<VTKFile",
    "spice": rb"Title:.*\nPlotname:.*\nNo. Variables:",
}


def format_by_content(path: Path) -> str:
    """Return the format that a file's first bytes show, which for most text is that of a table."""
    if not path.is_file():
        return TABLE_FORMAT
    with path.open("rb") as file:
        start = file.read(2000)
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), TABLE_FORMAT)
