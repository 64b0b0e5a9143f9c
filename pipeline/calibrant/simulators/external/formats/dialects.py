"""Rewriting some programs' own kinds of text table as plain ones. Every line keeps its number."""

import re
from pathlib import Path

from calibrant.simulators.external.reader import Request
from calibrant.simulators.outputs import RunFailure
from calibrant.tables.cells import matching_columns
from calibrant.tables.units import unit_in

# A row of OpenFOAM's: a time, then numbers of which some are in parentheses.
_VECTOR_ROW = re.compile(r"^[ \t]*[-+.\d][^\n(]*\((?:[-+.\deE \t()]|nan|inf)*$", re.MULTILINE)
_XVG_LEGEND = re.compile(r'^@\s*(?:s|legend string )(\d+)(?: legend)?\s+"(.*)"', re.MULTILINE | re.IGNORECASE)
_XVG_AXIS = re.compile(r'^@\s*([xy])axis\s+label\s+"(.*)"', re.MULTILINE)


def as_plain_table(text: str, path: Path, request: Request) -> tuple[str, str | None]:
    """Return a result's text as a plain table, and the name of its dialect if it has one."""
    if _XVG_LEGEND.search(text) or _XVG_AXIS.search(text):
        return _from_xvg(text, path, request), "Grace's .xvg"
    if "Loop time of" in text and re.search(r"^ *Step\b", text, re.MULTILINE):
        return _from_lammps(text), "a LAMMPS log"
    if _VECTOR_ROW.search(text):
        return _VECTOR_ROW.sub(lambda row: re.sub("[()]", " ", row[0]), text), "vectors in parentheses"
    return text, None


def _from_lammps(text: str) -> str:
    """Keep the thermodynamic output of each run, from its line of names to its timing, and comment out the rest."""
    lines = []
    is_in_run = False
    for line in text.split("\n"):
        if line.split()[:1] == ["Step"]:
            is_in_run = True
        elif line.startswith("Loop time of"):
            is_in_run = False
        lines.append(line if is_in_run or not line.strip() else "#")
    return "\n".join(lines)


def _from_xvg(text: str, path: Path, request: Request) -> str:
    """Make a header of the legends, and put series that follow each other side by side."""
    lines = text.split("\n")
    commands = [index for index, line in enumerate(lines) if line.startswith("@")]
    for index in commands:
        lines[index] = "#"
    lines = _side_by_side(lines, path)

    axes = dict(_XVG_AXIS.findall(text))
    by_series = {int(series): legend for series, legend in _XVG_LEGEND.findall(text)}
    legends = [by_series[series] for series in sorted(by_series)] or [axes.get("y", "y")]
    if sorted(by_series) != list(range(len(by_series))):
        return "\n".join(lines)  # Some series has no legend, so the others' columns are not sure.

    outputs = [column for name, column in request.columns.items() if name in request.shapes and isinstance(column, str)]
    is_named = any(matching_columns(output, legends) for output in outputs)
    if not is_named and len(legends) == len(request.shapes):
        return "\n".join(lines)  # They go by position.

    # The first column is the coordinate, whatever its label. One unit on the other axis is that of every series.
    x_label = axes.get("x") or "x"
    coordinate = request.columns[request.coordinates[0]] if request.coordinates else None
    if isinstance(coordinate, str) and not matching_columns(coordinate, [x_label, *legends]):
        x_label = f"{coordinate} ({unit_in(x_label)})"
    y_unit = unit_in(axes.get("y", ""))
    if y_unit and "(" not in y_unit:
        legends = [legend if unit_in(legend) or legend == axes["y"] else f"{legend} ({y_unit})" for legend in legends]

    first_row = next((index for index, line in enumerate(lines) if line.strip() and line[0] != "#"), 0)
    lines[max((index for index in commands if index < first_row), default=commands[0])] = " ".join(
        f'"{heading}"' for heading in (x_label, *legends)
    )
    return "\n".join(lines)


def _side_by_side(lines: list[str], path: Path) -> list[str]:
    """Move the values of each series that follows an "&" to the rows of the first. They must share their x."""
    if "&" not in map(str.strip, lines):
        return lines
    series: list[list[int]] = [[]]
    for index, line in enumerate(lines):
        if line.strip() == "&":
            series.append([])
        elif line.strip() and line[0] != "#":
            series[-1].append(index)

    joined = [line if index in series[0] or not line.strip() else "#" for index, line in enumerate(lines)]
    for rows in filter(None, series[1:]):
        if [lines[row].split()[0] for row in rows] != [lines[row].split()[0] for row in series[0]]:
            raise RunFailure(f"{path}, line {rows[0] + 1}: this series has another x than the first. Use `after`")
        for first_row, row in zip(series[0], rows, strict=True):
            joined[first_row] += " " + " ".join(lines[row].split()[1:])
    return joined
