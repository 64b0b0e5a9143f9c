"""A simulator that is a program: a command with templates, or a Dakota driver."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from calibrant.arrays import Array
from calibrant.hashing import digest
from calibrant.simulators.external.dakota import Dakota
from calibrant.simulators.external.deck import Deck
from calibrant.simulators.external.results import Reader
from calibrant.simulators.simulator import Inputs, Simulator


@dataclass(frozen=True)
class Program(Simulator):
    deck: Deck
    dakota: Dakota | None
    placed: Mapping[str, Path]
    """What each run's folder is given, by its name there."""
    readers: tuple[Reader, ...]
    reader_code: Mapping[str, str]
    takes_coordinate: bool
    grids: Mapping[str, tuple[float, ...]]
    """By `case_name`: where the values of a curve lie that comes without a coordinate and was given none."""
    scratch: str | None
    keep: str

    @property
    def identity(self) -> dict[str, object]:
        targets = {name: Path(template.place).name for name, template in self.deck.templates.items()}
        return {**super().identity, "setup": digest(targets, self.dakota and self.dakota.variables)}

    @cached_property
    def reading(self) -> str:
        """Stands for how the result files are read."""
        return digest(self.readers, self.reader_code, self.coordinate, self.dakota)

    @property
    def fingerprint(self) -> dict[str, object]:
        return {**self.identity, "reading": self.reading}

    def as_run(self, inputs: Inputs) -> Inputs:
        """The inputs as the program will read them."""
        return self.deck.as_written(inputs, self.values({}, self.grid(inputs)))

    def patience(self, calls: int) -> float | None:
        """The timeout is the command's. Copying and reading its files may take long besides."""
        return self.timeout and calls * (self.timeout + 3600)

    def grid(self, inputs: Inputs) -> tuple[float, ...] | None:
        return self.grids.get(case_name(inputs), next(iter(self.grids.values()), None))

    def values(self, inputs: Inputs, wanted: Array | tuple[float, ...] | None) -> dict[str, Any]:
        """What templates see. A file outside the campaign's folder is not placed, so it goes by its full path."""
        values: dict[str, Any] = dict(inputs)
        for name, value in values.items():
            if isinstance(value, str) and ".." in Path(value).parts and (self.folder / value).is_file():
                values[name] = str((self.folder / value).resolve())
        if self.takes_coordinate and wanted is not None:
            values[str(self.coordinate)] = [float(one) for one in wanted]
        return values


def case_name(inputs: Inputs) -> str:
    return digest({name: value for name, value in inputs.items() if isinstance(value, str)})
