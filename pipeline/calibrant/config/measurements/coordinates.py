"""Reading the observations' coordinates: a plain one, dates, the several of a field, or one that runs along a path."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.rows import Rows
from calibrant.config.source import Source
from calibrant.errors import InputError
from calibrant.io.tables.cells import is_missing
from calibrant.io.tables.dates import DATETIME, days_from, has_zone, is_date, spelled
from calibrant.io.tables.form import BESIDE_FILE
from calibrant.io.tables.times_of_day import with_times_of_day
from calibrant.model.data.measurements import Experiment, cases_of
from calibrant.simulators.coordinates.frame import Frame
from calibrant.simulators.coordinates.paths import REVERSAL_SHARE, places_on_path, turning_points

# Like 20240227 or 202402271200.
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?")


def with_dates(keys: CampaignKeys, rows: Rows, source: Source, stored_origin: str | None) -> Frame:
    """Return the frame of the campaign's coordinates, with an origin if one of them holds dates.

    That is the key `origin`; or else the `stored_origin`, from which earlier runs count; or else the earliest date.
    """
    names = tuple(keys.observations.coordinate)
    dated = [name for name in names if any(table.has(name) and table.holds_datetimes(name) for table in rows.tables)]
    origin = keys.observations.origin
    if len(dated) > 1:
        raise source.error(["observations", "coordinate"], "only one coordinate can hold dates. Give numbers for one.")
    if not dated:
        for name in names:
            _refuse_compact_dates(name, rows)
        if origin and names:  # The measurements give days, and the simulator may give dates.
            return Frame(names, names[0] if len(names) == 1 else None, origin)
        return Frame(names)

    _require_zones_alike(dated[0], rows)
    earliest = str(spelled(np.nanmin(_moments(rows, dated[0]), keepdims=True))[0])
    if origin is None and stored_origin not in (None, earliest):
        rows.notify(
            f"Days count from {stored_origin}, as in the stored runs, though the earliest date is now {earliest}. "
            f"To move that, give `origin` {spelling.under('observations')}."
        )
    return Frame(names, dated[0], origin or stored_origin or earliest, has_default_origin=origin is None)


def read_coordinate(
    frame: Frame, keys: CampaignKeys, rows: Rows, experiments: Sequence[Experiment], experiment_of_row: Array
) -> tuple[Frame, Array | None]:
    """Return the frame with any places, and each row's number along its curve, or NaN where it has none.

    A frame that has its places already keeps them, and the rows must lie at some of those.
    """
    if not frame.names:
        return frame, None
    columns = [_numbers(frame, rows, name) for name in frame.names]
    for name, column in zip(frame.names, columns, strict=True):
        if np.isnan(column).all():
            raise InputError(
                f"{rows.place(0)}: the coordinate's column '{name}' is empty on every row. Fill it in; or if nothing "
                "was measured along it, remove `coordinate`."
            )
    if len(columns) == 1 and not keys.observations.path:
        return frame, columns[0]

    points = np.column_stack(columns)
    is_placed = ~np.isnan(points).any(axis=1)
    if not is_placed.any():
        raise InputError(f"{rows.place(0)}: no row has a value of {' and '.join(frame.names)}. Fill them in.")
    if keys.observations.path:
        frame = replace(frame, reversal=frame.reversal or REVERSAL_SHARE * float(np.ptp(points[is_placed])))
        points = _on_paths(frame, rows, points[:, 0], experiments, experiment_of_row)

    if frame.places is None:
        places = _in_order(np.unique(points[is_placed], axis=0), frame)
        frame = replace(frame, places=tuple(map(tuple, places.tolist())))
    numbers = frame.index_of(points)
    elsewhere = np.flatnonzero(is_placed & np.isnan(numbers))
    if elsewhere.size:
        raise InputError(f"{rows.place(int(elsewhere[0]))}: the observations have no such point. Use the same points.")
    return frame, numbers


def first_loop(name: str, rows: Rows, coordinate: Array, experiment_of_row: Array) -> str | None:
    """Return a sentence on the first experiment whose coordinate rises and falls like a loop, or None if none does.

    Rows in no order, and sweeps that start again, turn at nearly every row or jump back in one step. A loop does not.
    """
    known_rows = np.flatnonzero(~np.isnan(coordinate))
    known_rows = known_rows[np.argsort(experiment_of_row[known_rows], kind="stable")]
    for own_rows in np.split(known_rows, np.flatnonzero(np.diff(experiment_of_row[known_rows])) + 1):
        x = coordinate[own_rows]
        steps = np.diff(x)
        if (steps >= 0).all() or (steps <= 0).all():
            continue

        ends = turning_points(x, REVERSAL_SHARE * float(np.ptp(x)))
        points_by_leg = [len(np.unique(x[start : stop + 1])) for start, stop in pairwise(ends)]
        if len(points_by_leg) > 1 and min(points_by_leg[:2] + points_by_leg[:-1]) > 2:
            return f"{rows.place(int(own_rows[ends[1] + 1]))}: '{name}' turns back here, from {x[ends[1]]:g}."
    return None


def _refuse_compact_dates(name: str, rows: Rows) -> None:
    """Raise `InputError` if a coordinate's numbers are all like 20240227, unless the user has declared their unit."""
    for table in rows.tables:
        if not table.has(name) or name in table.form.units:
            continue
        index = table.index(name)
        cells = (row[index] for row in table.rows if not is_missing(row[index]))
        first = next(cells, "")
        if _COMPACT_DATE.fullmatch(first) and all(map(_COMPACT_DATE.fullmatch, cells)):
            date_format = "%Y%m%d%H%M%S"[: len(first) - 2]
            raise InputError(
                f"{table.place(0)}: '{first}' in column '{name}' looks like a date. If it is one, give date_format = "
                f'"{date_format}" {BESIDE_FILE}; if it is a number, its unit, like '
                f"{spelling.keyword('units', {name: 's'})}."
            )


def _require_zones_alike(name: str, rows: Rows) -> None:
    """Raise `InputError` if one file's times have a time zone, and another's have none."""
    by_kind = {}
    for table in rows.tables:
        if table.has(name):
            first = next((cell for cell in with_times_of_day(table, table.index(name)) if not is_missing(cell)), "")
            if is_date(first) or (first and table.holds_datetimes(name)):
                by_kind[has_zone(first)] = table
    if len(by_kind) > 1:
        raise InputError(
            f"{by_kind[False].place(0)}: '{name}' has no time zone, though it has one in {by_kind[True].path.name}. "
            "Give it to all files, or to none."
        )


def _moments(rows: Rows, name: str) -> Array:
    """Return a column's moment on every row, with NaT where it is missing or its file lacks the column."""
    parts = [
        table.datetimes(name) if table.has(name) else np.full(len(table.rows), "NaT", DATETIME) for table in rows.tables
    ]
    return np.concatenate(parts)


def _numbers(frame: Frame, rows: Rows, name: str) -> Array:
    holds_dates = any(table.has(name) and table.holds_datetimes(name) for table in rows.tables)
    if frame.origin and name == frame.dated and holds_dates:
        return days_from(frame.origin, _moments(rows, name))
    return rows.numbers(name)


def _on_paths(frame: Frame, rows: Rows, x: Array, experiments: Sequence[Experiment], experiment_of_row: Array) -> Array:
    """Return each row's leg, direction and coordinate.

    Experiments with the same text controls share their runs, so they must turn at the same points.
    """
    reversal = frame.reversal or 0.0
    places = np.full((len(x), 3), np.nan)
    for indices in cases_of(experiments).values():
        first_course = None
        for index in indices:
            own_rows = np.flatnonzero((experiment_of_row == index) & ~np.isnan(x))
            if not own_rows.size:
                continue
            places[own_rows] = places_on_path(x[own_rows], reversal)

            turns = x[own_rows][turning_points(x[own_rows], reversal)[1:-1]]
            course = np.append(turns, places[own_rows[0], 1] * 2 * reversal)  # The last tells the first direction.
            if first_course is None:
                first_course = course
            if len(course) != len(first_course) or (np.abs(course - first_course) > reversal).any():
                raise InputError(
                    f"{rows.place(int(own_rows[0]))}: experiment '{experiments[index].name}' takes another path of "
                    f"'{frame.names[0]}' than '{experiments[indices[0]].name}', so one run cannot serve both. "
                    f"Tell them apart by a control with `{spelling.entry('text', True)}`."
                )
    return places


def _in_order(places: Array, frame: Frame) -> Array:
    """Sort a path's places as they are passed. A field's are sorted already."""
    if not frame.is_path:
        return places
    legs, directions, x = places.T
    return np.asarray(places[np.lexsort((directions * x, directions, legs))])
