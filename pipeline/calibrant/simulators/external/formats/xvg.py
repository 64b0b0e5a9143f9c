"""Rewriting Grace's .xvg files, as GROMACS writes them, as plain tables. Every line keeps its number."""

import re
from pathlib import Path

from calibrant.io.tables.cells import matching_columns
from calibrant.io.tables.units import unit_in
from calibrant.simulators.external.positions import heading_not_in, is_other_order
from calibrant.simulators.external.reader import Request
from calibrant.simulators.outputs import RunFailure

_LEGEND = re.compile(r'^@\s*(?:s|legend string )(\d+)(?: legend)?\s+"(.*)"', re.MULTILINE | re.IGNORECASE)
_AXIS = re.compile(r'^@\s*([xy])axis\s+label\s+"(.*)"', re.MULTILINE)


def is_xvg(text: str) -> bool:
    """Say whether a text has Grace's commands for a legend or for an axis's label."""
    return bool(_LEGEND.search(text) or _AXIS.search(text))


def from_xvg(text: str, path: Path, request: Request) -> str:
    """Make a header of the legends, and put series that follow each other side by side."""
    lines = text.split("\n")
    commands = {index: line for index, line in enumerate(lines) if line.startswith("@")}
    for index in commands:
        lines[index] = "#"
    lines = _side_by_side(lines, path)

    axes = dict(_AXIS.findall(text))
    by_series = {int(series): legend for series, legend in _LEGEND.findall(text)}
    legends = [by_series[series] for series in sorted(by_series)] or [axes.get("y", "y")]
    if sorted(by_series) != list(range(len(by_series))):
        return "\n".join(lines)  # Some series has no legend, so the others' columns are not sure.

    y_unit = unit_in(axes.get("y", ""))
    if y_unit and "(" not in y_unit:  # One unit on that axis is that of every series.
        legends = [legend if unit_in(legend) or legend == axes["y"] else f"{legend} ({y_unit})" for legend in legends]
    if _go_by_position(legends, "\n".join(commands.values()), request):
        outputs = [str(request.columns[name]) for name in request.shapes]
        legends = [_with_unit_of(legend, output) for legend, output in zip(legends, outputs, strict=True)]

    # The first column is the coordinate, whatever its label.
    x_label = axes.get("x") or "x"
    coordinate = request.columns[request.coordinates[0]] if request.coordinates else None
    if isinstance(coordinate, str) and not matching_columns(coordinate, [x_label, *legends]):
        x_label = _with_unit_of(x_label, coordinate)

    first_row = next((index for index, line in enumerate(lines) if line.strip() and line[0] != "#"), 0)
    header_index = max((index for index in commands if index < first_row), default=min(commands))
    lines[header_index] = " ".join(f'"{heading}"' for heading in (x_label, *legends))
    return "\n".join(lines)


def _go_by_position(legends: list[str], commands: str, request: Request) -> bool:
    """Say whether the series are the outputs in order: they are as many, and no name says otherwise."""
    is_numbered = any(isinstance(column, int) for column in request.columns.values())
    if is_numbered or len(request.coordinates) != 1 or len(legends) != len(request.shapes):
        return False
    outputs = [str(request.columns[name]) for name in request.shapes]
    if any(matching_columns(output, legends) for output in outputs):
        return False
    return heading_not_in(commands, request) is None and not is_other_order(legends, outputs)


def _with_unit_of(label: str, name: str) -> str:
    """Return a heading of this name, with the unit that a label states."""
    unit = unit_in(label)
    return f"{name} ({unit})" if unit else name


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
