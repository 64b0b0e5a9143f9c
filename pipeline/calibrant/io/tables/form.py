"""What the campaign file says about how a table is written. Each key settles something that a file can leave open."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from calibrant import spelling
from calibrant.errors import InputError

BESIDE_FILE = spelling.Phrase(in_file="beside the file's name in the campaign file", in_call="as an argument")
"""Where these keys go, for messages."""


@dataclass(frozen=True)
class Form:
    """The keys beside a table's name. With None, the file itself must show the answer."""

    encoding: str | None = None
    decimal: str | None = None
    """The decimal mark, "." or ",". The other one may then part thousands."""
    quotes: bool | None = None
    """Whether a quoted cell may go on over several lines."""
    date_format: str | None = None
    """As for `datetime.strptime`."""
    time_of_day: str | bool | None = None
    """The heading of the column that holds the dates' times of day, or False if none does."""
    header: int | None = None
    """The number of the line that names the columns."""
    columns: Mapping[str, str | int] = field(default_factory=dict)
    """For a name of the campaign, its column's heading, or that column's number from 1."""
    units: Mapping[str, str] = field(default_factory=dict)
    """For a column, its unit, in place of any that the file states."""
    convert: bool = False
    """Whether its columns are converted to the units that are stated for them elsewhere."""
    skip_lines: Sequence[range] = ()
    """Lines to leave out, though they look like data."""
    data_lines: Sequence[range] = ()
    """Lines that are data, though they look like comments, units or summaries."""
    missing: Sequence[float] | None = None
    """The numbers that stand for no value. With None, one that looks like such a code is refused."""
    year: int | None = None
    """That of the first date, if `date_format` has none. It is no key, but follows from the origin."""
    wide: str | None = None
    """In a table with a column for each experiment, what the headings of those columns give."""

    def without(self, names: Sequence[str]) -> "Form":
        """Return this form for a file that does not hold some of the names that `columns` may mention."""
        return replace(self, columns={name: column for name, column in self.columns.items() if name not in names})

    @property
    def numbers_columns(self) -> bool:
        """Whether some column is given by its number."""
        return any(isinstance(column, int) for column in self.columns.values())

    def skips(self, line: int) -> bool:
        return any(line in lines for lines in self.skip_lines)

    def is_data_line(self, line: int) -> bool:
        """Say whether the line is declared to be data."""
        return any(line in lines for lines in self.data_lines)


PLAIN = Form()
"""The form of a file of which nothing is said."""


@contextmanager
def taking_no_keys() -> Iterator[None]:
    """Within this block, a refusal that advises a key goes on to say that the file itself must be mended."""
    try:
        yield
    except InputError as error:
        if str(BESIDE_FILE) not in str(error):
            raise
        raise InputError(
            f"{error} This file alone takes no such keys, so save it plainly: in UTF-8, with a header, one row a "
            "line, dates like 2024-02-27, decimal points, no thousands separators and the campaign's units."
        ) from None
