"""The keys of a campaign file's [simulator]. docs/programs.md describes those of programs for the user."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AliasChoices, BeforeValidator, Field, model_validator

from calibrant import spelling
from calibrant.config.duration import Duration
from calibrant.config.keys.files import FileKeys
from calibrant.config.section import Section, listed, refuse_several, shorthand
from calibrant.simulators.external.formats import FORMAT_NAMES
from calibrant.simulators.fidelity import Fidelity

_PROGRAM_KEYS = ("templates", "scratch", "keep", "results")


class ResultKeys(Section):
    """One entry of `results`: a file that the program writes, and how to read it."""

    file: str | None = None
    """Its path in the run's folder. By default the standard output, or for `python` the whole folder."""
    format: Literal[*FORMAT_NAMES] | None = None  # type: ignore[valid-type]
    """By default, the file's extension decides."""
    columns: dict[str, Any] = Field(default_factory=dict)
    """For an output or the coordinate, its name in the file, or its column's number from 1.

    `false` says that the file does not have the coordinate.
    """
    pattern: Any = None
    """A regular expression with a named group for each output, or a table with one expression for each."""
    python: str | None = None
    """The user's own function that reads the file, as "FILE:FUNCTION"."""
    instructions: str | None = None
    """A PEST instruction file that reads it."""
    after: str | None = None
    """Read only below the last line that holds this text."""
    before: str | None = None
    """Read only above the next line that holds this text."""
    row: int | None = None
    """Which value counts where a scalar was written several times: from 1, or from -1 for the last."""
    select: dict[str, Any] | None = None
    """For a further column or dimension, the value at which the outputs are taken; or its position from 1."""
    dimensions: list[str] | None = None
    """The names of the axes of arrays whose file does not name them."""
    repeats: Literal["first", "last"] | None = None
    """Which rows count where the coordinate repeats or goes back."""
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    units: dict[str, str] | None = None
    """For an output or a coordinate, its unit, in place of any that the file states."""
    convert: bool | None = None
    """Whether values are converted to the measurements' units."""
    missing: Annotated[list[float], BeforeValidator(listed)] | None = None
    """The numbers that stand for no value, and fail a run. With none given, the usual ones do."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse more than one way of finding the values, and columns, rows or patterns that make no sense."""
        refuse_several([key for key in ("python", "pattern", "columns") if getattr(self, key)])
        for key in ("python", "pattern", "format", "after", "before", "select", "dimensions"):
            refuse_several([name for name in ("instructions", key) if getattr(self, name)])

        for name, column in self.columns.items():
            is_column_number = type(column) is int and column > 0  # `isinstance` would let `true` pass.
            if not isinstance(column, str) and not is_column_number and column is not False:
                raise ValueError(f"the column of '{name}' is {column!r}. Give its name, or its number from 1")
        for name, value in (self.select or {}).items():
            if type(value) not in (str, int, float):
                raise ValueError(f"'{name}' is selected at {value!r}. Give one number or text")
        if self.row == 0:
            raise ValueError("rows count from 1, or from -1 for the last")

        patterns = self.pattern.values() if isinstance(self.pattern, dict) else [self.pattern or ""]
        for pattern in patterns:
            try:
                re.compile(pattern)
            except (re.error, TypeError) as error:
                raise ValueError(f"{pattern!r} is no regular expression ({error}). Mend it") from None
        return self


class SecondFileKeys(FileKeys):
    """The file with the outputs of a table of runs. It is written like the first, unless these keys say otherwise."""

    file: str


class TableKeys(FileKeys):
    """The keys of `table`, which names runs that exist already."""

    inputs: str = Field(validation_alias=AliasChoices("inputs", "file"))
    """The file or store with the runs' inputs, and with their outputs too unless `outputs` is given."""
    outputs: Annotated[SecondFileKeys, shorthand("file", str)] | None = None
    """A second file, with the runs' outputs."""
    coordinates: list[float] | None = None
    """The values of the coordinate at which the curves lie, where the files do not say."""
    assume: dict[str, Any] = Field(default_factory=dict)
    """The values that the runs had of inputs which the table lacks."""


class FidelityKeys(Section):
    """The keys of `fidelity`, which names the input that chooses between a coarse and a fine simulation."""

    name: str
    levels: list[Any]
    """From the cheapest to the one whose posterior is wanted."""
    costs: list[Annotated[float, Field(gt=0)]] | None = None
    """Of a run at each, in any unit."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse levels that cannot be told apart, and costs that do not rise along them."""
        are_texts = all(type(level) is str and level.strip() for level in self.levels)
        are_numbers = all(type(level) in (int, float) and math.isfinite(level) for level in self.levels)
        if not are_texts and not are_numbers:
            raise ValueError('write all the levels as numbers or all as text, like ["coarse.msh", "fine.msh"]')
        if len(self.levels) < 2 or len(set(self.levels)) < len(self.levels):
            raise ValueError("give two or more levels that differ, the cheapest first")
        if self.costs is not None and len(self.costs) != len(self.levels):
            raise ValueError(f"there are {len(self.levels)} levels and {len(self.costs)} costs. Give one for each")
        if self.costs and self.costs != sorted(self.costs):
            raise ValueError(
                "the costs must rise. Put the cheapest level first, and last the one that is to be trusted"
            )
        return self

    @property
    def are_whole(self) -> bool:
        return all(type(level) is int for level in self.levels)

    def build(self) -> Fidelity:
        values = tuple(level if isinstance(level, str) else float(level) for level in self.levels)
        return Fidelity(self.name, values, tuple(self.costs) if self.costs else None)


def _scratch_from_flag(value: Any) -> Any:
    """Read `true` as the node's temporary folder, and `false` or an empty text as no scratch folder."""
    if value is True:
        return "$TMPDIR"
    return value or None


def _keep_from_flag(value: Any) -> Any:
    return "all" if value is True else value


class SimulatorKeys(Section):
    """The keys of [simulator]. It has one of `python`, `command`, `dakota`, `fmu` and `manual`, or else a `table`."""

    python: str | None = None
    """A Python function, as "FILE:FUNCTION"."""
    command: Any = None
    """A program: text for a shell, or a list of arguments."""
    dakota: str | None = None
    """The command of a Dakota driver."""
    fmu: str | None = None
    """The file of a functional mock-up unit."""
    manual: bool = False
    """Whether the user makes the runs: `calibrant ask` lists them, and `calibrant tell` takes their results."""
    table: Annotated[TableKeys, shorthand("inputs", str)] | None = None
    templates: dict[str, str] = Field(default_factory=dict)
    """The file of each template, by the name of the input file that it makes."""
    results: Annotated[list[Annotated[ResultKeys, shorthand("file", str)]], BeforeValidator(listed)] | None = None
    files: list[str] = Field(default_factory=list)
    """Other files or folders that the results depend on. A program's runs each get them."""
    scratch: Annotated[str | None, BeforeValidator(_scratch_from_flag)] = None
    """Where the runs' folders are made, if not in the store."""
    keep: Annotated[Literal["failed", "results", "all"], BeforeValidator(_keep_from_flag)] = "results"
    """What the store keeps: the folders of "failed" runs, also an archive of each run's "results", or "all" folders."""
    timeout: Duration | None = None
    """The seconds after which a run fails."""
    retries: int = Field(default=0, ge=0)
    """The further tries that a run gets before it counts as failed."""
    duration: Duration | None = None
    """The seconds that a run is expected to take, until one has been timed."""
    stochastic: Literal["numerical", "physical"] | None = None
    """That its runs scatter: about the true system, which is their mean, or as the experiments themselves do."""
    fidelity: FidelityKeys | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse anything but one kind of simulator with the keys that suit it."""
        kinds = [key for key in ("python", "command", "dakota", "fmu") if getattr(self, key) is not None]
        if self.manual:
            kinds.append("manual")
        refuse_several(kinds)
        if not kinds and not self.table:
            function = '`python = "FILE:FUNCTION"`' if spelling.has_file() else "a function"
            manual = spelling.keyword("manual", True)
            raise ValueError(
                f"give {function}, a `command`, a `dakota` driver, an `fmu`, a `table` of runs, or `{manual}`"
            )

        is_program = self.command is not None or self.dakota is not None
        if is_program and not _is_command(getattr(self, kinds[0])):
            raise ValueError(f'write {kinds[0]} as text, like "./solver input.dat"')

        for key in _PROGRAM_KEYS:
            is_allowed = self.command is not None if key == "results" else is_program
            if key in self.model_fields_set and not is_allowed and not self.manual:
                raise ValueError(f"'{key}' goes only with a `command` or `manual`. Remove it")
        if self.command and not self.results:
            raise ValueError('say where the command leaves its outputs, like results = "out.csv"')
        return self

    @property
    def can_run(self) -> bool:
        """Whether new runs can be had, and there is not only a table of them."""
        return self.manual or any(kind is not None for kind in (self.python, self.command, self.dakota, self.fmu))

    def __str__(self) -> str:
        """Name the simulator and the table of runs, whichever there are, for a message."""
        command = " ".join(self.command) if isinstance(self.command, list) else self.command
        simulator = "run by hand" if self.manual else self.python or command or self.dakota or self.fmu
        parts = [simulator] if simulator else []
        if self.table:
            parts.append(f"the runs in {self.table.inputs}")
        return " and ".join(parts)


def _is_command(command: Any) -> bool:
    """Return whether this is text, or a list of texts, that begins with more than blanks."""
    words = listed(command)
    if not words or not all(isinstance(word, str) for word in words):
        return False
    return bool(words[0].strip())
