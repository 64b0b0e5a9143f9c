"""The keys of a campaign file's [simulator]."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from calibrant.campaign.keys.source import Duration, Section, listed

_OF_PROGRAMS = ("templates", "scratch", "keep", "results")


class ResultKeys(Section):
    file: str | None = None
    format: Literal["table", "json", "numpy", "netcdf"] | None = None
    columns: dict[str, Any] = Field(default_factory=dict)
    pattern: Any = None
    python: str | None = None
    after: str | None = None
    before: str | None = None
    row: int | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        ways = [key for key in ("python", "pattern", "columns") if getattr(self, key)]
        if len(ways) > 1:
            raise ValueError(f"'{ways[0]}' cannot go with '{ways[1]}'. Remove one of them")
        for name, column in self.columns.items():
            if not (isinstance(column, str) or (type(column) is int and column > 0)):
                raise ValueError(f"the column of '{name}' is {column!r}. Give its name, or its number from 1")
        if self.row == 0:
            raise ValueError("rows count from 1, or from -1 for the last")
        for pattern in self.pattern.values() if isinstance(self.pattern, dict) else [self.pattern or ""]:
            try:
                re.compile(pattern)
            except (re.error, TypeError) as error:
                raise ValueError(f"{pattern!r} is no regular expression ({error}). Mend it") from None
        return self


class TableKeys(Section):
    inputs: str
    outputs: str | None = None
    coordinates: list[float] | None = None


def _as(key: str) -> BeforeValidator:
    """Text alone stands for this key."""
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value)


class SimulatorKeys(Section):
    python: str | None = None
    command: Any = None
    dakota: str | None = None
    table: Annotated[TableKeys, _as("inputs")] | None = None
    templates: dict[str, str] = Field(default_factory=dict)
    results: Annotated[list[Annotated[ResultKeys, _as("file")]], BeforeValidator(listed)] | None = None
    files: list[str] = Field(default_factory=list)
    scratch: Annotated[str | None, BeforeValidator(lambda value: "$TMPDIR" if value is True else value or None)] = None
    keep: Annotated[Literal["failed", "results", "all"], BeforeValidator(lambda v: "all" if v is True else v)] = (
        "results"
    )
    timeout: Duration | None = None
    retries: int = Field(default=0, ge=0)
    duration: Duration | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = [key for key in ("python", "command", "dakota") if getattr(self, key) is not None]
        if len(kinds) > 1:
            raise ValueError(f"'{kinds[0]}' cannot go with '{kinds[1]}'. Remove one of them")
        if not kinds and not self.table:
            raise ValueError('give `python = "FILE:FUNCTION"`, a `command`, a `dakota` driver or a `table` of runs')
        words = listed(self.dakota if self.command is None else self.command)
        is_program = kinds not in ([], ["python"])
        if is_program and not (words and all(isinstance(word, str) for word in words) and words[0].strip()):
            raise ValueError(f'write {kinds[0]} as text, like "./solver input.dat"')
        for key in _OF_PROGRAMS:
            if key in self.model_fields_set and (not is_program or (key == "results" and self.dakota)):
                raise ValueError(f"'{key}' goes only with a `command`. Remove it")
        if self.command and not self.results:
            raise ValueError('say where the command leaves its outputs, like results = "out.csv"')
        return self

    def __str__(self) -> str:
        command = " ".join(self.command) if isinstance(self.command, list) else self.command
        parts = [self.python or command or self.dakota, f"the runs in {self.table.inputs}" if self.table else ""]
        return " and ".join(filter(None, parts))
