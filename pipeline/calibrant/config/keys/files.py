"""The keys that may stand beside a table's name, to settle what the file leaves open. docs/tables.md describes them."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveInt, field_validator

from calibrant.config.section import Section, listed
from calibrant.io.tables.form import Form

LINE_KEYS = ("header", "skip_lines", "data_lines")
"""The keys that count one file's lines, and so never pass to another file."""


class FileKeys(Section):
    """How a table is written. `Form` has the meaning of each key."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    quotes: bool | None = None
    date_format: str | None = None
    time_of_day: str | Literal[False] | None = None
    header: PositiveInt | None = None
    columns: dict[str, Any] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    convert: bool = False
    skip_lines: Annotated[list[Any], BeforeValidator(listed)] = Field(default_factory=list)
    data_lines: Annotated[list[Any], BeforeValidator(listed)] = Field(default_factory=list)
    missing: Annotated[list[float], BeforeValidator(listed)] | None = None
    wide: str | None = None

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, encoding: str) -> str:
        try:
            "".encode(encoding)
        except (LookupError, ValueError):
            raise ValueError(f'"{encoding}" is no known encoding. Give one like "cp1251" or "shift_jis"') from None
        return encoding

    @field_validator("columns", mode="before")
    @classmethod
    def _number_columns(cls, columns: Any) -> Any:
        """Take a list of names for those columns' numbers, and refuse what is neither a heading nor a number."""
        if isinstance(columns, list) and all(isinstance(name, str) for name in columns):
            return {name: number for number, name in enumerate(columns, start=1) if name}
        for name, column in columns.items() if isinstance(columns, dict) else ():
            if not isinstance(column, str) and not (type(column) is int and column > 0):
                raise ValueError(f"the column of '{name}' is {column!r}. Give its heading, or its number from 1")
        return columns

    @field_validator("skip_lines", "data_lines")
    @classmethod
    def _check_lines(cls, entries: list[Any]) -> list[Any]:
        for entry in entries:
            if not _lines_in(entry):
                raise ValueError(f'{entry!r} is no line. Give numbers from 1, or stretches like "12-20"')
        return entries

    @property
    def form(self) -> Form:
        keys = {key: getattr(self, key) for key in FileKeys.model_fields}
        keys["skip_lines"] = [_lines_in(entry) for entry in self.skip_lines]
        keys["data_lines"] = [_lines_in(entry) for entry in self.data_lines]
        return Form(**keys)

    def over(self, defaults: "FileKeys") -> Self:
        """Return these keys, with those of `defaults` for all that the campaign file does not give here."""
        inherited = set(FileKeys.model_fields) - self.model_fields_set
        return self.model_copy(update={key: getattr(defaults, key) for key in inherited & defaults.model_fields_set})

    def for_another_file(self) -> "FileKeys":
        """Return those of these keys that hold for any file from the same source."""
        shared = (self.model_fields_set & set(FileKeys.model_fields)) - set(LINE_KEYS)
        return FileKeys.model_construct(**{key: getattr(self, key) for key in shared})


def _lines_in(entry: Any) -> range:
    """Return the lines that a number or a text like "12-20" stands for. Anything else gives none."""
    stretch = re.fullmatch(r"([1-9]\d{0,11})(?: ?- ?(\d{1,12}))?", str(entry))
    if stretch is None:
        return range(0)
    return range(int(stretch[1]), int(stretch[2] or stretch[1]) + 1)
