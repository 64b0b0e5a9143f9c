"""Joining a column of dates to the column that holds their times of day, as loggers and spreadsheets part them.

Not every column like "12:30" is a time of day: it may be a duration, or the sunrise. So one is joined only if its
heading, the key `time_of_day` or the order of the rows says so, and one that is passed over gets a notice.
"""

import re
from typing import TYPE_CHECKING

from calibrant import spelling
from calibrant.io.tables.cells import is_missing, without_unit
from calibrant.io.tables.dates import is_clock_time, is_date, is_format_of_days, is_half_of_day, suits_format
from calibrant.io.tables.form import BESIDE_FILE

if TYPE_CHECKING:
    from calibrant.io.tables.table import Table

_HOUR_WORDS = {"hour", "hr", "hh", "stunde", "heure", "hora", "ora"}
_MINUTE_WORDS = {"minute", "min", "minuto"}
_TIME_WORDS = _HOUR_WORDS | {"time", "t", "clock", "local", "utc", "gmt", "zeit", "uhrzeit", "tijd", "tid", "czas"}
# A word of a heading like "Start time", "start_time" or "StartTime".
_WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*")
# A spreadsheet gives this time to a date that has none.
_MIDNIGHT = re.compile(r"(?:T|,? +)(?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? ?[Aa][Mm])$")
_WHOLE_HOUR = re.compile(r"[01]?\d|2[0-4]")


def with_times_of_day(table: "Table", column: int) -> list[str]:
    """Return a column of dates with their times of day, or one of times of day with their dates."""
    key = table.form.time_of_day
    if key is False:
        return table.text(column)
    others = [other for other in range(len(table.rows[0])) if other != column]
    others.sort(key=lambda other: (abs(other - column), -other))  # The nearest first, and of two the right one.

    if is_clock_time(_first_cell(table, column)):
        days_columns = [other for other in others if _holds_days(table, other)]
        for days_column in days_columns:
            if _is_named_as_time(table, column, days_column):
                return _joined(table, days_column, column)
        _notify_unjoined(table, [column] if days_columns else [])
        return _times(table, column)[0]

    if not _holds_days(table, column):
        return table.text(column)
    if isinstance(key, str):
        return _joined(table, column, table.index(key))

    named = [other for other in others if _is_named_as_time(table, other, column)]
    clocks = [other for other in others if is_clock_time(_first_cell(table, other))]
    for other in named:
        if other in clocks or _holds_hours(table, other):
            return _joined(table, column, other)
    for other in clocks:
        if _orders_each_day(table, other, column):
            return _joined(table, column, other)

    days = table.text(column)
    _notify_unjoined(table, clocks + named if len(set(days)) < len(days) else clocks)
    return days


def _first_cell(table: "Table", column: int) -> str:
    """Return a column's first cell that is not missing, or "" if there is no such cell or column."""
    return next((row[column] for row in table.rows if column < len(row) and not is_missing(row[column])), "")


def _words(table: "Table", column: int) -> list[str]:
    """Return the words of a column's heading in the file, in lower case."""
    heading = table.heading(column) if table.has_header and column < len(table.header) else ""
    return [word.casefold() for word in _WORD.findall(without_unit(heading))]


def _holds_days(table: "Table", column: int) -> bool:
    """Say whether a column holds dates, of which none has a time other than midnight."""
    first = _first_cell(table, column)
    date_format = table.form.date_format
    is_dated = is_date(first) or _MIDNIGHT.search(first) is not None
    if date_format and is_format_of_days(date_format):
        is_dated = is_dated or suits_format([first], date_format)
    return is_dated and not any(":" in _MIDNIGHT.sub("", cell) for cell in table.text(column))


def _holds_hours(table: "Table", column: int) -> bool:
    """Say whether a column is called "hour", and holds whole numbers up to 24."""
    is_named = not _HOUR_WORDS.isdisjoint(_words(table, column))
    return is_named and all(_WHOLE_HOUR.fullmatch(cell) for cell in set(table.text(column)))


def _is_named_as_time(table: "Table", column: int, days_column: int) -> bool:
    """Say whether a heading is like "Time (UTC)", or like "Start time" beside "Start date".

    Without a heading, the column must follow the dates.
    """
    if isinstance(table.form.time_of_day, str):
        return column == table.index(table.form.time_of_day)
    words = _words(table, column)
    if not words:
        return column == days_column + 1 and is_clock_time(_first_cell(table, column))
    own_words = [word for word in words if word not in _words(table, days_column)] or words
    return own_words[0] in _TIME_WORDS


def _orders_each_day(table: "Table", column: int, days_column: int) -> bool:
    """Say whether some days have several rows, and a column's times rise within each, as a logger's do."""
    days = table.text(days_column)
    times = [[int(number) for number in re.findall(r"\d+", cell)] for cell in table.text(column)]
    continuing_rows = [row for row in range(1, len(days)) if days[row] == days[row - 1]]
    return bool(continuing_rows) and all(times[row] > times[row - 1] for row in continuing_rows)


def _times(table: "Table", column: int) -> tuple[list[str], int]:
    """Return a column's times, with the minutes or the "PM" of the next ones; and the last column that gave any."""
    cells = table.text(column)
    if _first_cell(table, column).isdigit():
        minutes = ["0"] * len(cells)
        if not _MINUTE_WORDS.isdisjoint(_words(table, column + 1)):
            column += 1
            minutes = table.text(column)
        pairs = zip(cells, minutes, strict=True)
        cells = [hour if is_missing(hour) else f"{hour}:{minute:0>2}" for hour, minute in pairs]

    if is_half_of_day(_first_cell(table, column + 1)):
        column += 1
        pairs = zip(cells, table.text(column), strict=True)
        cells = [time if is_missing(time) else f"{time} {half}" for time, half in pairs]
    return cells, column


def _joined(table: "Table", days_column: int, times_column: int) -> list[str]:
    """Return each row's date and time in one text, and note that in the table's account."""
    times, last_column = _times(table, times_column)
    account = table.account
    fact = "the date and the time of day from two columns"
    if fact not in account.facts:
        account.facts.append(fact)
        account.further_headings.update(account.headings[days_column : days_column + 1])
        account.further_headings.update(account.headings[times_column : last_column + 1])

    pairs = [(_MIDNIGHT.sub("", day), time) for day, time in zip(table.text(days_column), times, strict=True)]
    untimed = next((row for row, (day, time) in enumerate(pairs) if is_missing(time) and not is_missing(day)), None)
    if untimed is not None:
        account.notify(f"{table.place(untimed)}: the date has no time, and is taken for midnight.")
    return [day if is_missing(time) else f"{day} {time}" for day, time in pairs]


def _notify_unjoined(table: "Table", columns: list[int]) -> None:
    """Give a notice of the first of some columns that might hold the times of day, but were not taken for those."""
    if columns and table.has_header:
        heading = table.heading(columns[0])
        table.account.notify(
            f"{table.path}: '{heading}' is not joined to the dates as their time of day. Give time_of_day = "
            f'"{heading}" {BESIDE_FILE} if it is that, or else {spelling.keyword("time_of_day", False)}.'
        )
