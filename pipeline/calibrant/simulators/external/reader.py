"""What the campaign file says about one result file, and what reading it gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from calibrant.io.tables.account import Account
from calibrant.io.tables.form import Form


@dataclass(frozen=True)
class Reader:
    """How to read one result file: one entry of `results` in the campaign file."""

    file: str | None
    """The file's path in the run's folder. None gives a Python function the whole folder."""
    format: str | None
    """One of `formats.FORMAT_NAMES`, or None to tell from the file. `patterns` and `python` override it."""
    columns: Mapping[str, str | int]
    """For an output or a coordinate, its name in the file if that differs, or its column's number from 1.

    False says that the file does not have a coordinate.
    """
    patterns: Mapping[str, str]
    """For an output or a coordinate, the regular expression that captures its values."""
    python: str | None
    """The user's own function that reads the file, as "FILE:FUNCTION"."""
    after: str | None
    """A table or patterns are read only below the last line that holds this text."""
    before: str | None
    """They are read only above the next line that holds this text."""
    row: int | None
    """Which value counts where a scalar was written several times: from 1, or from -1 for the last."""
    select: Mapping[str, str | float] | None = None
    """For a further column or dimension, the value at which the outputs are taken; or its position from 1."""
    dimensions: Sequence[str] | None = None
    """The names of the axes of arrays whose file does not name them."""
    repeats: str | None = None
    """Whether the "first" or the "last" rows count where the coordinate repeats or goes back."""
    decimal: str | None = None
    date_format: str | None = None
    units: Mapping[str, str] | None = None
    """For an output or a coordinate, its unit, in place of any that the file states."""
    convert: bool | None = None
    """Whether values are converted to the measurements' units."""
    instructions: str | None = None
    """The text of a PEST instruction file."""
    missing: Sequence[float] | None = None
    """The numbers that stand for no value."""

    @property
    def settings(self) -> dict[str, Any]:
        """What a store hashes, to notice when the way of reading changes. An option that is not given is left out."""
        return {name: value for name, value in vars(self).items() if value is not None}


class Request(NamedTuple):
    """What is looked for in one result file."""

    reader: Reader
    shapes: Mapping[str, str]
    """For each output that is still sought: "scalar", "curve" or "either"."""
    coordinates: Sequence[str]
    """The names of the user's coordinates that the file may have."""
    dated: str | None
    """The one of them that may be written as dates."""
    year: int | None = None
    """That in which dates without one begin."""

    @property
    def form(self) -> Form:
        """How the file's numbers and dates are written."""
        return Form(decimal=self.reader.decimal, date_format=self.reader.date_format, year=self.year)

    @property
    def columns(self) -> dict[str, str | int]:
        """For the coordinates and then the outputs, each one's name in the file or its column's number from 1."""
        return {name: self.reader.columns.get(name, name) for name in (*self.coordinates, *self.shapes)}


@dataclass
class Extracted:
    """What one result file gave, before its values are checked."""

    values: dict[str, Any]
    """The values that were found, by the campaign's names for them. The user's own function may give others too."""
    hint: Callable[[str], str]
    """Returns advice for the user, given a name that is not among the values."""
    account: Account
    headings: dict[str, str] = field(default_factory=dict)
    """What the file calls each of the values."""
    units: dict[str, str] = field(default_factory=dict)
    """Those that the file states for them."""
    possible_units: dict[str, list[str]] = field(default_factory=dict)
    """Texts that count as their unit only if they are of the same kind as the measurements'."""
    lines: Sequence[int] = ()
    """The line of each row of values, in a text file."""
    unused: Callable[[], Mapping[str, Any]] = dict
    """Returns the file's other columns by their headings, in order. One may be a coordinate."""
    is_mesh: bool = False
    """Whether its points come in an order that means nothing."""
