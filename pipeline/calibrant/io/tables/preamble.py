"""The units that the lines above a table state for its columns."""

import re
from collections.abc import Sequence

from calibrant.io.tables.cells import folded, without_unit
from calibrant.io.tables.units import is_unit

# What may follow a column's name: "Load unit: kN", "Load in kN", "Load [kN]" or "Load: force at the tip (kN)".
_AFTER_NAME = re.compile(
    r"(?:[ _](?:units?|einheit)\W+|\s+(?:is )?in )(?P<plain>[^\s,;]+)"
    r"|[^,;(\[]{0,60}[(\[](?P<bracketed>[^()\[\]]+)[)\]]",
    re.IGNORECASE,
)
# A line that gives the units of the values, like "Y_Unit_Label" or "Vertical Units:"; or with an X, the coordinate's.
_LINE_OF_UNITS = re.compile(
    r"\W*(?:(?P<axis>[xy][ _])|(?:vertical|horizontal|data|value|signal)[ _])?"
    r"(?:units?|einheit(?:en)?)(?:[ _]label)?\b\W*?[\s:=,;]",
    re.IGNORECASE,
)


def unit_by_name(preamble: Sequence[Sequence[str]], heading: str) -> str:
    """Return the known unit that the last line which mentions a column gives it, or ""."""
    name = without_unit(heading).strip()
    if not name:
        return ""
    flags = re.IGNORECASE if len(name) > 1 else 0
    # The whole name, at the start of a line or a clause, and not before a value.
    mention = re.compile(rf"(?:^\W*|[,;:] *){re.escape(name)}(?![^\W_])(?! ?=)", flags)
    for cells in reversed(preamble):
        line = ", ".join(cells) if any(" " in cell for cell in cells) else " ".join(cells)
        found = mention.search(line)
        after = found and _AFTER_NAME.match(line, found.end())
        unit = (after["plain"] or after["bracketed"]).strip(" .") if after else ""
        if unit and folded(unit) not in ("t", "x", "y") and is_unit(unit):
            return unit
    return ""


def units_in_lines(preamble: Sequence[Sequence[str]], column: int) -> list[str]:
    """Return the words on any lines of units, which may be a column's. One in its own place comes first."""
    candidates: list[str] = []
    for cells in reversed(preamble):
        line = " ".join(cells)
        label = _LINE_OF_UNITS.match(line)
        axis = (label["axis"] or " ")[0].lower() if label else ""
        if label and axis != ("y" if column == 0 else "x"):
            candidates += cells[column : column + 1] if column else []
            candidates += re.split(r"[\s,;=]+", line[label.end() :])
    return [candidate.strip("()[].") for candidate in candidates if candidate]
