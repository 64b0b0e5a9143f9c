"""The formats of result files, one module each.

To add a format:

1. Write a module in this folder with a function `load(path)`; `numpy_file.py` is a short one to copy. It returns a
   mapping from the names in the file to numbers, arrays or `Variable`s, or else one array without names. For a
   damaged file it raises `RunFailure(f"{path}: not a whole ...")`. Import a heavy library inside the function.
   If the format nests its values, `json_file.flatten` gives them dotted names.
2. Give it a row in `FORMATS` below.
3. Add a sample to `WRITERS` in tests/simulators/external/test_results.py, and the name to `format` in docs/programs.md.

The campaign file then accepts the name. Finding the outputs among the names, `columns`, `row`, and the checks of the
values are the same for all formats.
"""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from calibrant.arrays import Array
from calibrant.simulators.external.formats import hdf5_file, json_file, netcdf_file, numpy_file, spice_file, vtk_file


class Format(NamedTuple):
    """How a kind of file is loaded, and how it is recognised."""

    load: Callable[[Path], Mapping[str, Any] | Array]
    extensions: tuple[str, ...] = ()
    """Those, in lower case, that no other kind of file has."""
    signature: bytes | None = None
    """A regular expression for how its files begin."""


FORMATS = {
    "json": Format(json_file.load, (".json",)),
    "numpy": Format(numpy_file.load, (".npy", ".npz")),
    "netcdf": Format(netcdf_file.load, (".nc", ".nc4", ".cdf"), rb"CDF[\x01\x02\x05]"),
    "hdf5": Format(hdf5_file.load, signature=rb"(.{512}|.{1024})?\x89HDF\r\n"),
    "vtk": Format(vtk_file.load, signature=rb"# vtk DataFile|\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<VTKFile"),
    "spice": Format(spice_file.load, signature=rb"Title:.*\nPlotname:.*\nNo. Variables:"),
}
"""The formats by their names in the campaign file."""

TABLE_FORMAT = "table"
"""The format of any other file. It has no loader, since a table is found in a text by the columns that are wanted."""

FORMAT_NAMES = (TABLE_FORMAT, *FORMATS)
"""The values that `format` may have in the campaign file."""


def format_of(path: Path, by_content: bool) -> str:
    """Return the format that a file's extension shows; or else, `by_content`, the one that its first bytes show."""
    for name, file_format in FORMATS.items():
        if path.suffix.lower() in file_format.extensions:
            return name

    if by_content and path.is_file():
        with path.open("rb") as file:
            start = file.read(2000)
        for name, file_format in FORMATS.items():
            if file_format.signature and re.match(file_format.signature, start, re.DOTALL):
                return name
    return TABLE_FORMAT
