"""From format 1 to format 2. No run and no result is rewritten.

Three things in format 1 cannot be found again as they are:

- The stages, which are a cache, and are deleted.
- Runs that a program was given with more digits than a template now writes. They get an alias.
- The hashes of the campaign, and of the way to read a program's results. Replacing those takes the campaign's files,
  so it is left to `calibrant.report.migrated`.
"""

from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from calibrant.hashing import digest
from calibrant.store.layout import Layout
from calibrant.store.ledger import ALIAS, KEY, SCREENING, Ledger, run_key
from calibrant.store.metadata import read_root_attributes
from calibrant.store.repair import repair
from calibrant.store.zarr_io import TEXT

MIGRATED_DIGEST = "migrated_digest"
"""The root attribute with the campaign's hash in format 1, until a driver has compared the store with the campaign."""

# Format 1 hashed these options of a reader even if they were not given, and the format that an extension implied.
_READER_DEFAULTS = dict.fromkeys(("file", "python", "after", "before", "row"))
_IMPLIED_FORMATS = {
    ".json": "json",
    ".npy": "numpy",
    ".npz": "numpy",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".cdf": "netcdf",
}

_TEMPLATE_CHARACTERS = 20


def attributes(old: Mapping[str, Any]) -> dict[str, Any]:
    """Return the root attributes in format 2."""
    new = {name: value for name, value in old.items() if name != "short_numbers"}
    new[MIGRATED_DIGEST] = old.get("digest")
    return new


def files(layout: Layout) -> None:
    """Add the aliases of runs, and delete the stages."""
    ledger = Ledger(layout, writable=True)
    repair(ledger)
    if "reading" in read_root_attributes(layout):  # Only a program's inputs are ever shortened.
        _add_aliases(ledger)
    for stage in layout.stages.glob("*.npz"):
        stage.unlink()


def reading_digest(settings: Mapping[str, Any]) -> str:
    """Return the hash that format 1 had for the way of reading results that `Program.reading_settings` describes."""
    readers = []
    for given in settings["readers"]:
        extension = PurePosixPath(given.get("file", "")).suffix.lower()
        readers.append({**_READER_DEFAULTS, "format": _IMPLIED_FORMATS.get(extension, "table"), **given})

    reading = digest(readers, settings["code"], settings["coordinate"], settings.get("dakota"))
    if settings["frame"]:
        reading = digest(reading, settings["frame"])
    if "units" in settings:
        reading = digest(reading, settings["units"])
    return reading


def _add_aliases(ledger: Ledger) -> None:
    """Give each run whose inputs have too many digits for a template the key that it would have if planned today.

    That is possible where the ledger holds all that went into the key: for every run that a method learns from, and
    for those of a screening.
    """
    aliases = {}
    for row, key in enumerate(ledger[KEY].tolist()):
        inputs = ledger.inputs(row)
        short_inputs = {name: _shortened(value) for name, value in inputs.items()}
        for context in (None, SCREENING):
            if short_inputs != inputs and key == run_key(inputs, context):
                aliases[row] = run_key(short_inputs, context)
    ledger.set(ALIAS, np.array(list(aliases), dtype=int), np.array(list(aliases.values()), dtype=TEXT))


def _shortened(value: float | str) -> float | str:
    """Return an input as format 2 knows it: a number has as many digits as a template writes."""
    short = value
    digits = 16
    while isinstance(short, float) and len(repr(short)) > _TEMPLATE_CHARACTERS:
        short = float(f"{value:.{digits}g}")
        digits -= 1
    return short
