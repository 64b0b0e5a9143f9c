"""Joining a column of dates to the column that holds their times of day, as loggers and spreadsheets part them.

Not every column like "12:30" is a time of day: it may be a duration, or the sunrise. So one is joined only if its
heading, the key `time_of_day` or the order of the rows says so, and one that is passed over gets a notice.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from calibrant.tables.cells import is_missing, without_unit
from calibrant.tables.dates import is_clock_time, is_date, is_format_of_days, is_half_of_day, suits_format

_HOUR_WORDS = {"hour", "hr", "hh", "stunde", "heure", "hora", "ora"}
_MINUTE_WORDS = {"minute", "min", "minuto"}
_TIME_WORDS = _HOUR_WORDS | {"time", "t", "clock", "local", "utc", "gmt", "zeit", "uhrzeit", "tijd", "tid", "czas"}
# A word of a heading like "Start time", "start_time" or "StartTime".
_WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*")
# A spreadsheet gives this time to a date that has none.
_MIDNIGHT = re.compile(r"(?:T|,? +)(?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? ?[Aa][Mm])$")
_WHOLE_HOUR = re.compile(r"[01]?\d|2[0-4]")


@dataclass
class Joined:
    """A column's dates or times, with what other columns add to them."""

    cells: list[str]
    columns: list[int] = field(default_factory=list)
    """The indices of all the columns that were joined, or nothing if the column stands alone."""
    passed_over: int | None = None
    """The index of a column that was not taken for the times of day, though it might hold them."""
    untimed_row: int | None = None
    """The index of the first row that has a date but no time, and so is taken for midnight."""


@dataclass(frozen=True)
class DatedColumns:
    """The columns of a table, among which a date's time of day is looked for."""

    headings: list[str]
    """As the file spells them. They are empty if it has no header."""
    rows: list[list[str]]
    text: Callable[[int], list[str]]
    """Returns a column's cells."""
    declared: int | None
    """The index of the column that the key `time_of_day` names."""
    date_format: str | None

    def joined(self, column: int) -> Joined:
        """Return a column of dates with their times of day, or one of times of day with their dates."""
        if is_clock_time(self._first_cell(column)):
            days_columns = [other for other in self._nearest_first(column) if self._holds_days(other)]
            for days_column in days_columns:
                if self._is_named_as_time(column, days_column):
                    return self._join(days_column, column)
            return Joined(self._times(column)[0], passed_over=column if days_columns else None)

        if not self._holds_days(column):
            return Joined(self.text(column))
        if self.declared is not None:
            return self._join(column, self.declared)

        others = self._nearest_first(column)
        named = [other for other in others if self._is_named_as_time(other, column)]
        clocks = [other for other in others if is_clock_time(self._first_cell(other))]
        for other in named:
            if other in clocks or self._holds_hours(other):
                return self._join(column, other)
        for other in clocks:
            if self._orders_each_day(other, column):
                return self._join(column, other)

        repeats_days = len(set(self.text(column))) < len(self.rows)
        suspects = clocks + named if repeats_days else clocks
        return Joined(self.text(column), passed_over=suspects[0] if suspects else None)

    def _nearest_first(self, column: int) -> list[int]:
        """Return the other columns by their distance, and the right one of two that are as near first."""
        others = [other for other in range(len(self.rows[0])) if other != column]
        return sorted(others, key=lambda other: (abs(other - column), -other))

    def _first_cell(self, column: int) -> str:
        return next((row[column] for row in self.rows if not is_missing(row[column])), "")

    def _words(self, column: int) -> list[str]:
        heading = self.headings[column] if column < len(self.headings) else ""
        return [word.casefold() for word in _WORD.findall(without_unit(heading))]

    def _holds_days(self, column: int) -> bool:
        """Say whether a column holds dates, of which none has a time other than midnight."""
        first = self._first_cell(column)
        is_dated = is_date(first) or _MIDNIGHT.search(first) is not None
        if self.date_format and is_format_of_days(self.date_format):
            is_dated = is_dated or suits_format([first], self.date_format)
        return is_dated and not any(":" in _MIDNIGHT.sub("", cell) for cell in self.text(column))

    def _holds_hours(self, column: int) -> bool:
        """Say whether a column is called "hour", and holds whole numbers up to 24."""
        is_named = not _HOUR_WORDS.isdisjoint(self._words(column))
        return is_named and all(_WHOLE_HOUR.fullmatch(cell) for cell in set(self.text(column)))

    def _is_named_as_time(self, column: int, days_column: int) -> bool:
        """Say whether a heading is like "Time (UTC)", or like "Start time" beside "Start date".

        Without a heading, the column must follow the dates.
        """
        if self.declared is not None:
            return column == self.declared
        words = self._words(column)
        if not words:
            return column == days_column + 1 and is_clock_time(self._first_cell(column))
        own_words = [word for word in words if word not in self._words(days_column)] or words
        return own_words[0] in _TIME_WORDS

    def _orders_each_day(self, column: int, days_column: int) -> bool:
        """Say whether some days have several rows, and a column's times rise within each, as a logger's do."""
        days = self.text(days_column)
        times = [[int(number) for number in re.findall(r"\d+", cell)] for cell in self.text(column)]
        continuing_rows = [row for row in range(1, len(days)) if days[row] == days[row - 1]]
        return bool(continuing_rows) and all(times[row] > times[row - 1] for row in continuing_rows)

    def _times(self, column: int) -> tuple[list[str], list[int]]:
        """Return a column's times, with the minutes or the "PM" of the next one; and the columns that gave them."""
        cells = self.text(column)
        columns = [column]
        following = column + 1
        has_following = following < len(self.rows[0])

        if self._first_cell(column).isdigit():
            minutes = ["0"] * len(cells)
            if has_following and not _MINUTE_WORDS.isdisjoint(self._words(following)):
                minutes = self.text(following)
                columns.append(following)
            pairs = zip(cells, minutes, strict=True)
            cells = [hour if is_missing(hour) else f"{hour}:{minute:0>2}" for hour, minute in pairs]

        following = columns[-1] + 1
        if following < len(self.rows[0]) and is_half_of_day(self._first_cell(following)):
            pairs = zip(cells, self.text(following), strict=True)
            cells = [time if is_missing(time) else f"{time} {half}" for time, half in pairs]
            columns.append(following)
        return cells, columns

    def _join(self, days_column: int, times_column: int) -> Joined:
        times, columns = self._times(times_column)
        joined = Joined([], [days_column, *columns])
        for row, (cell, time) in enumerate(zip(self.text(days_column), times, strict=True)):
            day = _MIDNIGHT.sub("", cell)
            if not is_missing(time):
                joined.cells.append(f"{day} {time}")
                continue
            joined.cells.append(day)
            if not is_missing(day) and joined.untimed_row is None:
                joined.untimed_row = row
        return joined
