"""Dates and times of day in a table's cells, and their conversion to days from an origin.

They are held as NumPy's `datetime64[us]`. One with a time zone is converted to UTC.
"""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.io.tables.cells import is_missing
from calibrant.io.tables.form import BESIDE_FILE
from calibrant.io.tables.units import converted

DATETIME = np.dtype("datetime64[us]")
DAY_OF_CLOCK_TIMES = "1900-01-01"
"""The date of a time that is given without one, as in `datetime.strptime`."""

_FIRST_GREGORIAN_DAY = datetime(1582, 10, 15)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAMES = (
    "jan|january|feb|february|mar|march|apr|april|may|jun|june|jul|july|aug|august|sep|sept|september|oct|october|"
    "nov|november|dec|december"
)
_CLOCK = (
    r"(?P<hour>\d{1,4}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d{1,2})[-/.](?P<day>\d{1,2})",
    r"(?P<year>\d{4})-(?P<month>0[1-9]|1[0-2])",
    r"(?P<first>\d{1,2})(?P<mark>[-/.])(?P<other>\d{1,2})(?P=mark)(?P<year>\d{4}|\d\d)",
    r"(?P<day>\d{1,2})\.?[- ]?(?P<month>[a-z]{3,9})\.?[- ]?(?P<year>\d{4}|\d\d)",
    r"(?P<month>[a-z]{3,9})\.?[- ](?P<day>\d{1,2}),?[- ](?P<year>\d{4})",
    rf"(?P<month>{_MONTH_NAMES})\.?[- ](?P<year>\d{{4}})",
)
_FLAGS = re.ASCII | re.IGNORECASE
_CLOCK_ALONE = re.compile(_CLOCK, _FLAGS)
_DATES_WITH_CLOCK = [re.compile(rf"{date}(?:(?:T|,? +){_CLOCK})?", _FLAGS) for date in _DATES]
_ANY_DATE_WITH_CLOCK = re.compile(rf"(?P<date>.{{1,40}}?),? +{_CLOCK}", _FLAGS)
# The hour of "24:00", with which solvers end a day.
_END_OF_DAY = re.compile(r"(?<![\d:])24(?=:00(:00)?$)")
# Like "hours since 1-1-1 00:00:0.0".
_TIME_SINCE = re.compile(r"(?P<step>\w+) since (?P<year>\d{1,4})-(?P<rest>.+)")

_Fields = dict[str, str]


class UnclearDate(InputError):
    """A cell, which has this `index`, gives no certain date."""

    index = 0


def has_zone(cell: str) -> bool:
    """Say whether a cell's time is followed by a time zone."""
    with_clock = re.search(rf"{_CLOCK}$", cell, _FLAGS)
    return bool(with_clock and with_clock["zone"])


def is_date(cell: str) -> bool:
    """Say whether a cell is written like a date, with or without a time."""
    return any(pattern.fullmatch(cell) for pattern in _DATES_WITH_CLOCK)


def is_clock_time(cell: str) -> bool:
    """Say whether a cell is written like a time of day."""
    return bool(_CLOCK_ALONE.fullmatch(cell))


def is_half_of_day(cell: str) -> bool:
    """Say whether a cell is "AM" or "PM"."""
    return cell.casefold() in ("am", "pm")


def looks_like_datetimes(cells: Sequence[str]) -> bool:
    """Say whether the first of the cells that is not missing is a date or a time of day."""
    first = next((cell for cell in cells if not is_missing(cell)), "")
    return is_date(first) or is_clock_time(first)


def parse_datetimes(
    cells: Sequence[str], date_format: str | None, place: Callable[[int], str], year: int | None = None
) -> Array:
    """Return each cell's datetime, or NaT where it is missing. Raises `InputError` for one that is unclear.

    `place` gives the file and the line of a cell's index. Dates whose format has no year begin in `year`.
    """
    index_by_cell = {cell: index for index, cell in reversed(list(enumerate(cells)))}
    distinct = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]

    def refuse(cell: str, problem: str) -> InputError:
        error = UnclearDate(f"{place(index_by_cell[cell])}: '{cell}' {problem}")
        error.index = index_by_cell[cell]
        return error

    if date_format and year and _lacks_year(date_format):
        return _from_year_on(cells, date_format, year, refuse)
    if date_format:
        parsed = {cell: _by_format(cell, date_format, refuse) for cell in distinct}
    else:
        parsed = _by_their_looks(distinct, refuse)

    without_zone = [cell for cell, moment in parsed.items() if moment.tzinfo is None]
    if 0 < len(without_zone) < len(parsed):
        raise refuse(without_zone[0], "has no time zone, though other rows have one. Give it to all, or to none.")
    in_utc = {cell: without_time_zone(moment) for cell, moment in parsed.items()}
    return np.array([in_utc.get(cell) for cell in cells], dtype=DATETIME)


def _lacks_year(date_format: str) -> bool:
    return bool(re.search("%[dj]", date_format)) and not re.search("%[YyGxc]", date_format)


def _from_year_on(cells: Sequence[str], date_format: str, year: int, refuse: Callable[[str, str], InputError]) -> Array:
    """Read dates without a year, which pass into the next one where they step back by more than half of one."""
    moments: list[datetime | None] = []
    latest = datetime.min
    for cell in cells:
        moment = None if is_missing(cell) else _by_format(cell, date_format, refuse, year)
        if moment and latest - moment > timedelta(days=183):
            year += 1
            moment = _by_format(cell, date_format, refuse, year)
        latest = moment or latest
        moments.append(moment)
    return np.array(moments, dtype=DATETIME)


def suits_format(cells: Sequence[str], date_format: str) -> bool:
    """Say whether the first of some cells that is not missing is a date in this format."""
    first = next((cell for cell in cells if not is_missing(cell)), "")
    try:
        parse_datetimes([first], date_format, str)
    except InputError:
        return False
    return bool(first)


def is_format_of_days(date_format: str) -> bool:
    """Say whether a format describes dates without a time of day."""
    return not re.search(r"%[HIMSXc]", date_format)


def without_time_zone(moment: datetime) -> datetime:
    """Return a datetime that has a time zone in UTC, and any other as it is."""
    if moment.tzinfo is None:
        return moment
    return moment.astimezone(UTC).replace(tzinfo=None)


def days_from(origin: str, datetimes: Array) -> Array:
    """Return the days from an origin, which is written as ISO 8601, to some datetimes. NaT becomes NaN."""
    return np.asarray((datetimes.astype(DATETIME) - np.datetime64(origin, "us")) / np.timedelta64(1, "D"))


def datetimes_at(origin: str, days: Array) -> Array:
    """Undo `days_from`. Those far from the origin are right to within some microseconds."""
    microseconds = np.round(np.asarray(days) * 86_400e6)
    whole_seconds = np.round(microseconds, -6)
    microseconds = np.where(np.abs(microseconds - whole_seconds) <= 2, whole_seconds, microseconds)
    return np.asarray(np.datetime64(origin, "us") + microseconds.astype("timedelta64[us]"))


def datetimes_since(numbers: Array, unit: str, calendar: str) -> Array:
    """Return the datetimes for numbers with a unit of the CF conventions, like "hours since 2000-01-01".

    Raises ValueError, with a phrase for the user, unless they are datetimes of the usual calendar.
    """
    import pandas as pd

    problem = ValueError(f"is in '{unit}' of the calendar '{calendar}', which gives no dates like the measurements'")
    since = _TIME_SINCE.fullmatch(unit.strip())
    if since is None or calendar.lower() not in ("standard", "gregorian", "proleptic_gregorian"):
        raise problem
    days = converted(numbers.astype(float), since["step"].lower(), "days")
    if days is None or since["step"].lower().startswith(("month", "year")) or np.abs(days).max(initial=0) > 4e6:
        raise problem

    year = int(since["year"])
    try:
        start = without_time_zone(pd.Timestamp(f"{2000 + year % 400}-{since['rest']}").to_pydatetime()).replace(
            year=year
        )
    except ValueError:
        raise problem from None
    if start < _FIRST_GREGORIAN_DAY and not calendar.lower().startswith("proleptic"):
        year_from_march = year - (start.month < 3)
        days = days + year_from_march // 100 - year_from_march // 400 - 2  # It is a date of the Julian calendar.
    whole_days = np.floor(np.nan_to_num(days))
    return np.asarray(datetimes_at(start.isoformat(), days - whole_days) + whole_days.astype("timedelta64[D]"))


def spelled(datetimes: Array) -> Array:
    """Return datetimes as ISO 8601, all with the least precision that loses nothing. NaT becomes an empty text."""
    is_known = ~np.isnat(datetimes)
    known = datetimes[is_known]
    unit = next(unit for unit in ("D", "s", "ms", "us") if (known == known.astype(f"datetime64[{unit}]")).all())
    return np.where(is_known, np.datetime_as_string(datetimes, unit=unit), "")  # type: ignore[call-overload]


def _by_format(
    cell: str, date_format: str, refuse: Callable[[str, str], InputError], year: int | None = None
) -> datetime:
    """Read a cell by the user's format, or else as ISO 8601, which cannot be misread.

    A format of days alone may be followed by a time of day.
    """
    text, pattern = (f"{year} {cell}", f"%Y {date_format}") if year else (cell, date_format)
    with_time = _ANY_DATE_WITH_CLOCK.fullmatch(text) if is_format_of_days(date_format) else None
    try:
        if _END_OF_DAY.search(text) and "%H" in pattern:
            return datetime.strptime(_END_OF_DAY.sub("00", text), pattern) + timedelta(days=1)
        if with_time:
            day = datetime.strptime(with_time["date"], pattern)
            date_fields = {"year": f"{day.year:04}", "month": str(day.month), "day": str(day.day)}
            return _assembled(with_time.groupdict(default="") | date_fields, is_day_first=True)
        return datetime.strptime(text, pattern)
    except (ValueError, OverflowError, re.error):
        if _DATES_WITH_CLOCK[0].fullmatch(cell):
            return _by_their_looks([cell], refuse)[cell]
        raise refuse(cell, f'does not suit date_format = "{date_format}". Correct one of them.') from None


def _by_their_looks(cells: list[str], refuse: Callable[[str, str], InputError]) -> dict[str, datetime]:
    """Read some distinct cells in the forms that people use, which must leave no doubt."""
    are_clock_times = bool(cells) and is_clock_time(cells[0])
    patterns = [_CLOCK_ALONE] if are_clock_times else _DATES_WITH_CLOCK

    fields_by_cell = {}
    for cell in cells:
        match = next(filter(None, (pattern.fullmatch(cell) for pattern in patterns)), None)
        if match is None:
            raise refuse(cell, f"is not a date like the others. Correct it, or give `date_format` {BESIDE_FILE}.")
        fields = match.groupdict(default="")
        if len(fields.get("year", "")) == 2:
            mend = f'Give a key like date_format = "%d.%m.%y" or "%m/%d/%y %I:%M:%S %p" {BESIDE_FILE}.'
            raise refuse(cell, f"has a year of two digits. {mend}")
        if are_clock_times and not fields["second"] and not fields["half"]:
            raise refuse(cell, f'could be hours or minutes. Give date_format = "%H:%M" or "%M:%S" {BESIDE_FILE}.')
        fields_by_cell[cell] = fields

    _require_none_swapped(fields_by_cell, refuse)
    is_day_first = _is_day_first(fields_by_cell, refuse)
    parsed = {}
    for cell, fields in fields_by_cell.items():
        try:
            parsed[cell] = _assembled(fields, is_day_first)
            without_time_zone(parsed[cell])
        except (ValueError, OverflowError):
            raise refuse(cell, "is no date or time that exists. Correct it.") from None
    return parsed


def _require_none_swapped(fields_by_cell: dict[str, _Fields], refuse: Callable[[str, str], InputError]) -> None:
    """Raise `InputError` if a spreadsheet seems to have taken the days of some dates for their months.

    One that expects the other order converts just the dates whose day could be a month, and leaves the rest as text.
    """
    left_as_text = [cell for cell, fields in fields_by_cell.items() if "first" in fields]
    converted = {cell: fields for cell, fields in fields_by_cell.items() if "day" in fields}
    if not left_as_text or not converted or any(int(fields["day"]) > 12 for fields in converted.values()):
        return
    raise refuse(
        next(iter(converted)),
        f"is written otherwise than '{left_as_text[0]}', so a spreadsheet may have swapped its day and month. "
        f"Write all dates alike; or if it is right, give the others' `date_format` {BESIDE_FILE}.",
    )


def _is_day_first(fields_by_cell: dict[str, _Fields], refuse: Callable[[str, str], InputError]) -> bool:
    """Say whether dates like 03/04/2024 begin with the day. Some date must show it, by a number above 12."""
    pairs = {cell: (int(f["first"]), int(f["other"])) for cell, f in fields_by_cell.items() if "first" in f}
    day_first = [cell for cell, (first, _) in pairs.items() if first > 12]
    month_first = [cell for cell, (_, other) in pairs.items() if other > 12]
    if day_first and month_first:
        raise refuse(month_first[0], f"has no month in the middle, as '{day_first[0]}' has. Write all dates alike.")

    unclear = [cell for cell, (first, other) in pairs.items() if first != other]
    if unclear and not day_first and not month_first:
        fields = fields_by_cell[unclear[0]]
        mark = fields["mark"]
        clock = " %H:%M" if fields["hour"] else ""
        if fields["second"]:
            clock += ":%S"
        raise refuse(
            unclear[0],
            "could be day-first or month-first, and no other date decides it. Give "
            f'date_format = "%d{mark}%m{mark}%Y{clock}" or "%m{mark}%d{mark}%Y{clock}" {BESIDE_FILE}.',
        )
    return not month_first


def _assembled(fields: _Fields, is_day_first: bool) -> datetime:
    """Return the datetime that a pattern's groups give. Raises ValueError if there is none."""
    if "first" in fields:
        day, month = (fields["first"], fields["other"]) if is_day_first else (fields["other"], fields["first"])
    else:
        day, month = fields.get("day", "1"), fields.get("month", "1")
    month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
    date = f"{fields['year']}-{month_number:02}-{int(day):02}" if "year" in fields else DAY_OF_CLOCK_TIMES
    if not fields["hour"]:
        return datetime.fromisoformat(date)

    hour = int(fields["hour"])
    if fields["half"]:
        hour = hour % 12 + (12 if fields["half"].lower() == "pm" else 0)
    zone = "Z" if fields["zone"].isalpha() else fields["zone"]
    is_end_of_day = hour == 24 and fields["minute"] == "00"
    is_elapsed = "year" not in fields  # A stopwatch counts on past 24 hours.
    later_days, hour = divmod(hour, 24) if is_end_of_day or is_elapsed else (0, hour)
    clock = f"{hour:02}:{fields['minute']}:{fields['second'] or '00'}"
    return datetime.fromisoformat(f"{date}T{clock}{zone}") + timedelta(days=later_days)
