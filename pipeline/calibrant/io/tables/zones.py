"""A column that gives each row's time zone, as loggers write it when they follow the clock's change to summer time."""

import re
from typing import TYPE_CHECKING

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.io.tables.cells import folded, is_missing

if TYPE_CHECKING:
    from calibrant.io.tables.table import Table

_HEADING = re.compile(r"(tz|time ?zone|zeitzone|(utc|gmt) offset)\b.*")
_OFFSET = re.compile(r"(?:UTC|GMT)?(?P<sign>[+-]?)(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?")
_SUMMER_TIMES = {"GMT": "BST", "WET": "WEST", "CET": "CEST", "EET": "EEST", "MEZ": "MESZ"}
_SUMMER_TIMES |= {f"{zone}ST": f"{zone}DT" for zone in ("A", "E", "C", "M", "P", "N", "AK", "H", "AE", "AC", "NZ")}


def in_first_zone(table: "Table", datetimes: Array) -> Array:
    """Return a table's datetimes as the clock of its first row would show them, or raise `InputError`."""
    for column, heading in enumerate(table.header):
        cells = table.text(column) if _HEADING.fullmatch(folded(heading)) else []
        zones = list(dict.fromkeys(cell for cell in cells if not is_missing(cell)))
        if len(zones) < 2:
            continue
        minutes = _minutes_ahead(zones)
        if minutes is None:
            raise InputError(
                f"{table.place(cells.index(zones[1]))}: the zone is '{zones[1]}' here, but '{zones[0]}' above. Write "
                "each as its offset, like -05:00."
            )
        ahead = [minutes.get(cell, minutes[zones[0]]) - minutes[zones[0]] for cell in cells]
        return np.asarray(datetimes - np.array(ahead, dtype="timedelta64[m]"))
    return datetimes


def _minutes_ahead(zones: list[str]) -> dict[str, int] | None:
    """Return each zone's offset, up to a constant; or None unless they are offsets, or one's winter and summer time."""
    for winter, summer in _SUMMER_TIMES.items():
        if set(zones) == {winter, summer}:
            return {winter: 0, summer: 60}
    minutes = {}
    for zone in zones:
        offset = _OFFSET.fullmatch(zone)
        if offset is None:
            return None
        size = 60 * int(offset["hours"]) + int(offset["minutes"] or 0)
        minutes[zone] = -size if offset["sign"] == "-" else size
    return minutes
