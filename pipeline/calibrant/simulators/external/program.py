"""A simulator that is a program: a command with templates, a Dakota driver, or one that the user runs by hand."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest
from calibrant.simulators.external.dakota import Dakota
from calibrant.simulators.external.deck import Deck
from calibrant.simulators.external.reader import Reader
from calibrant.simulators.external.templates.numbers import shortened
from calibrant.simulators.seeds import LARGEST_SEED, SEED_NAME
from calibrant.simulators.simulator import Inputs, Simulator

# The seconds that a run may spend on copying and reading files. It is generous, since it only has to catch a hang.
_FILE_HANDLING_SECONDS = 3600


@dataclass(frozen=True)
class Program(Simulator):
    """The description of a simulator that runs as a command, in a new folder for each run."""

    deck: Deck
    """The templates of its command and input files."""
    dakota: Dakota | None
    """If it is a Dakota driver, what its parameters and results files hold."""
    placed: Mapping[str, Path]
    """The files that are copied or linked into each run's folder, by their names there."""
    readers: tuple[Reader, ...]
    """How each result file is read. A Dakota driver has none."""
    reader_code: Mapping[str, str]
    """The digests of the user's Python files that read results, by path."""
    takes_coordinate: bool
    """Whether a template uses the wanted values of the coordinate."""
    grids: Mapping[str, tuple[float, ...]]
    """The measured values of the coordinate for each case, by `case_name`."""
    scratch: str | None
    """Where the runs' folders are made, if not in the store. It may hold environment variables."""
    keep: str
    """What the store keeps: the folders of "failed" runs, also an archive of each run's "results", or "all" folders."""

    @property
    def identity(self) -> dict[str, object]:
        """What its runs depend on, including which file each template makes, and the order of Dakota's variables."""
        template_names = {target: Path(template.place).name for target, template in self.deck.templates.items()}
        dakota_variables = self.dakota.variables if self.dakota else None
        identity = {**super().identity, "setup": digest(template_names, dakota_variables)}
        if not self.takes_coordinate:  # Other places then only need its results to be read again.
            identity.pop("places", None)
        return identity

    @property
    def reading_settings(self) -> dict[str, Any]:
        """How the result files are read, as plain values. What is not in use is left out, so that more can be added."""
        readers = [reader.settings for reader in self.readers]
        settings: dict[str, Any] = {"readers": readers, "code": self.reader_code}
        settings |= {"coordinate": self.coordinate, "frame": self.frame.identity}
        if self.dakota:
            settings["dakota"] = vars(self.dakota)
        if any(reader.convert for reader in self.readers):
            settings["units"] = {name: stated.unit for name, stated in self.units.items()}
        return settings

    @property
    def converts_all_results(self) -> bool:
        """Whether its runs follow a change of the measurements' units, by being read again."""
        return not self.is_manual and bool(self.readers) and all(reader.convert for reader in self.readers)

    @cached_property
    def reading(self) -> str:
        """A digest of how the result files are read. When it changes, stored runs are read again, not run again."""
        return digest(self.reading_settings)

    @property
    def fingerprint(self) -> dict[str, object]:
        """What its stored outputs depend on: the runs, and how they were read."""
        return {**self.identity, "reading": self.reading}

    def as_run(self, inputs: Inputs) -> Inputs:
        """Return the inputs as the program will read them, after any rounding by the templates' formats."""
        if self.is_manual and not self.deck.templates:
            return inputs
        if not self.dakota:
            inputs = {name: shortened(value) if isinstance(value, float) else value for name, value in inputs.items()}
        whole = {name: value for name, value in inputs.items() if name in self.integers}
        others = {name: value for name, value in inputs.items() if name not in whole}
        return {
            **inputs,
            **self.deck.as_written(others, self.template_values(whole, self.measured_coordinates(inputs))),
        }

    def readers_for(self, folder: Path) -> tuple[Reader, ...]:
        """Return the readers of a run's folder. A manual run may come from Windows, which ignores letter case."""
        if not self.is_manual:
            return self.readers
        names = [file.relative_to(folder).as_posix() for file in folder.rglob("*")]
        name_by_folded = {name.casefold(): name for name in names}
        return tuple(
            reader
            if reader.file is None or reader.file in names
            else replace(reader, file=name_by_folded.get(reader.file.casefold(), reader.file))
            for reader in self.readers
        )

    def hang_timeout(self, calls: int) -> float | None:
        """Return the seconds after which its process counts as hung in a job of so many calls, or None for never.

        The timeout is the command's alone. Copying and reading its files may take long besides.
        """
        if not self.timeout:
            return None
        return calls * (self.timeout + _FILE_HANDLING_SECONDS)

    def measured_coordinates(self, inputs: Inputs) -> tuple[float, ...] | None:
        """Return the measured values of the coordinate for these inputs' text controls, or else for the first case."""
        first_grid = next(iter(self.grids.values()), None)
        return self.grids.get(case_name(self.without_level(inputs)), first_grid)

    def template_values(self, inputs: Inputs, wanted: Array | tuple[float, ...] | None) -> dict[str, Any]:
        """Return what the templates see: the inputs, and the `wanted` values of the coordinate if they use it.

        A file outside the campaign's folder is not placed in the run's, so a text that names one becomes its full path.
        """
        values = self.with_integers(inputs)
        if self.is_stochastic:
            values.setdefault(SEED_NAME, LARGEST_SEED)  # For decks that are only written to be checked.
        for name, value in inputs.items():
            if isinstance(value, str) and ".." in Path(value).parts and (self.folder / value).is_file():
                values[name] = str((self.folder / value).resolve())
        if self.takes_coordinate and wanted is not None:
            values |= {name: points.tolist() for name, points in self.frame.given(np.array(wanted, float)).items()}
        return values


def case_name(inputs: Inputs) -> str:
    """Return a name for the inputs' *case*, which is the combination of their text controls' values."""
    text_controls = {name: value for name, value in inputs.items() if isinstance(value, str)}
    return digest(text_controls)
