"""Giving a row one cell for each column, and refusing one whose values may have slipped into other columns."""

from collections.abc import Callable
from pathlib import Path

from calibrant.errors import InputError
from calibrant.io.tables.cells import BOUND_SIGNS, Row, is_number
from calibrant.io.tables.dates import is_clock_time, is_date, is_half_of_day
from calibrant.io.tables.form import BESIDE_FILE
from calibrant.io.tables.sheets import Sheet


def aligned(path: Path, row: Row, width: int, sheet: Sheet) -> list[str]:
    """Return a row's cells, padded or cut to a width. Raise `InputError` if its values may have slipped sideways.

    That is so with a value past the last column, and in a short row parted by spaces, which shows no empty cell.
    """
    line, cells = row
    if sheet.delimiter == " ":
        cells = words_as_cells(cells, width)

    has_too_many = any(cells[width:]) and not sheet.title  # A note beside a workbook's table shifts no value.
    has_too_few = sheet.delimiter == " " and len(cells) < width
    if has_too_many or has_too_few:
        raise InputError(
            f"{path}, line {line}: {len(cells)} values under {width} column names. Give each row one value a column "
            "(NA if it is missing), and use decimal points in a comma-separated file. "
            f"If the line is no data, give skip_lines = [{line}] {BESIDE_FILE}. If all rows are like it, skip the "
            "lines above the first, and number the `columns`."
        )
    return cells[:width] + [""] * (width - len(cells))


def filled_width(cells: list[str]) -> int:
    """Return how many cells a row has, up to the last that is not empty."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def require_no_parted_numbers(path: Path, rows: list[Row], width: int) -> None:
    """Raise `InputError` if a comma within a number, as in 1,234, seems to have pushed digits into an empty column.

    That shows where the last column is empty in the rows of the right `width`, and holds digits in a longer one.
    """
    last_cells = (cells[-1] for _, cells in rows if len(cells) == width)
    if width < 2 or next(last_cells, None) != "" or any(last_cells):
        return
    for line, cells in rows:
        if len(cells) > width and cells[width - 1][:1].isdigit() and cells[width - 2].lstrip("+-").isdigit():
            raise InputError(
                f"{path}, line {line}: it has {len(cells)} cells under {width} column names, so "
                f"'{cells[width - 2]},{cells[width - 1]}' may be one number. Write numbers without commas; or if these "
                "are two, remove the comma at the line's end."
            )


def words_as_cells(words: list[str], width: int) -> list[str]:
    """Return the words of a row parted by spaces, and if they are too many, with those joined that belong together.

    Those are a sign and its limit, a time and its "PM", and a date and its time. A comment after the row is dropped.
    """
    for mend in (_without_comment, _with_bounds_whole, _with_times_whole, _with_dates_whole):
        if len(words) > width:
            words = mend(words)
    return words


def _with_dates_whole(cells: list[str]) -> list[str]:
    """Join each date to the time of day after it, from which a split at spaces has parted it."""
    return _joined(cells, lambda first, second: is_clock_time(second) and is_date(first) and ":" not in first)


def _with_times_whole(words: list[str]) -> list[str]:
    return _joined(words, lambda first, second: is_half_of_day(second) and is_clock_time(first))


def _with_bounds_whole(words: list[str]) -> list[str]:
    return _joined(words, lambda first, second: first.removesuffix("=") in BOUND_SIGNS and is_number(second))


def _without_comment(words: list[str]) -> list[str]:
    """Drop the words from a "#" on. One like "#2" is a label."""
    for index, word in enumerate(words[1:], start=1):
        if word == "#" or (word.startswith("#") and word[1:].isalpha()):
            return words[:index]
    return words


def _joined(words: list[str], belong_together: Callable[[str, str], bool]) -> list[str]:
    joined: list[str] = []
    for word in words:
        if joined and belong_together(joined[-1], word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined
