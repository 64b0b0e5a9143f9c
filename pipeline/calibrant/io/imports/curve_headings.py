"""Telling which columns of a wide table are the points of a curve, by headings like `y_0.5`, `y(0.5)` or `y t=0.5`.

A curve's headings all have one *form*, which is the text before their number. So `T0` or `t50` beside `y_0.5` is no
point of it.
"""

import re
from typing import NamedTuple

import numpy as np

from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.imports.run import names_in_file
from calibrant.io.tables.cells import folded, parse_number
from calibrant.io.tables.table import Table
from calibrant.io.tables.wide import without_real_unit
from calibrant.model.data.measurements import Output

# Where a name may hold no point, as in MATLAB, 0.5 is written "0_5" or "0p5". A folded name has a space for the "_".
_SPELLED_DECIMAL = r"[+-]?\d+[ p]\d+"


class _Point(NamedTuple):
    """A column whose heading could be that of a curve's point."""

    column: int
    number: float
    names_output: bool
    is_spelled: bool
    """Whether its number has a `_` or a `p` in place of a decimal mark."""


def curve_columns(campaign: Campaign, table: Table, output: Output) -> dict[int, float]:
    """Return the index of each column that holds a point of an output's curve, with the number in its heading.

    Raises `InputError` if the headings leave that open.
    """
    forms = sorted(_points_by_form(campaign, table, output).values(), key=_likelihood, reverse=True)
    if not forms:
        return {}

    points, *other_forms = forms
    for others in other_forms:
        if others[0].names_output or _likelihood(others) == _likelihood(points):
            raise InputError(
                f"{table.path}: the columns '{table.header[points[0].column]}' and '{table.header[others[0].column]}' "
                f"are named in different ways, so only one may be a point of '{output.name}'. Name all its points "
                "alike, and other columns otherwise."
            )
    _require_clear_decimals(table, points)
    return {point.column: point.number for point in points}


def _likelihood(points: list[_Point]) -> tuple[bool, int]:
    """Rank the columns of one form: first by whether several name the output, and then by their count."""
    return points[0].names_output and len(points) > 1, len(points)


def _points_by_form(campaign: Campaign, table: Table, output: Output) -> dict[str, list[_Point]]:
    """Return the columns that could be points of an output's curve, by the form of their headings."""
    pattern = _heading_pattern(campaign, output)
    # An input or another output may be called like a point of this curve: `y0`, say.
    reserved = {*campaign.input_names, *campaign.output_columns}

    points_by_form: dict[str, list[_Point]] = {}
    for column, heading in enumerate(table.header):
        name = without_real_unit(heading)
        match = pattern.fullmatch(folded(name))
        if match is None or heading in reserved or name in reserved:
            continue
        number = parse_number(re.sub("[, p]", ".", match["number"]))
        if number is None:
            continue

        # "t=0" says what its number is, so it goes with "0.5" and "1" beside it.
        coordinate = "" if "=" in match["coordinate"] else match["coordinate"]
        form = (match["output"] or "") + coordinate
        is_spelled = re.fullmatch(_SPELLED_DECIMAL, match["number"]) is not None
        points_by_form.setdefault(form, []).append(_Point(column, number, bool(match["output"]), is_spelled))
    return points_by_form


def _heading_pattern(campaign: Campaign, output: Output) -> re.Pattern[str]:
    """Return the pattern of a point's `folded` heading. The only curve's columns may be called just `0.5`."""
    names = "|".join(re.escape(folded(name)) for name in names_in_file(campaign, output))
    output_part = rf"(?P<output>(?:{names})[ .@:(\[]*)"
    curve_count = sum(candidate.shape != "scalar" for candidate in campaign.data.outputs)
    if curve_count == 1:
        output_part += "?"

    coordinate = re.escape(folded(str(campaign.data.coordinate)))
    coordinate_part = rf"(?P<coordinate>{coordinate} ?=? ?|)"
    number_part = rf"(?P<number>[+-]?[\d.,]+(?:[ed][+-]?\d+)?|{_SPELLED_DECIMAL})"
    closing_bracket = r"[)\]]?"
    return re.compile(output_part + coordinate_part + number_part + closing_bracket)


def _require_clear_decimals(table: Table, points: list[_Point]) -> None:
    """Raise `InputError` if a heading like `y_1_5` may not mean 1.5: others have decimals, or it is out of order."""
    spelled = [point for point in points if point.is_spelled]
    if not spelled:
        return
    has_plain_decimals = any(not point.is_spelled and point.number % 1 for point in points)
    steps = np.diff([point.number for point in points])
    is_in_order = (steps > 0).all() or (steps < 0).all()
    if has_plain_decimals or not is_in_order:
        number = spelled[0].number
        raise InputError(
            f"{table.path}: the column '{table.header[spelled[0].column]}' may or may not be the point at {number:g}. "
            "Write such numbers with a decimal point, or give the column another name."
        )
