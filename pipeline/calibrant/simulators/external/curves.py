"""Making sure that a result file's curves lie along the one coordinate that the campaign means."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.io.tables.cells import folded, without_unit
from calibrant.io.tables.dates import looks_like_datetimes
from calibrant.simulators.coordinates.repeats import TangledCurve, rows_of_one_curve
from calibrant.simulators.external.reader import Extracted
from calibrant.simulators.outputs import RunFailure, finite_array

_TIME_WORDS = {"t", "time", "date", "day", "days", "seconds", "zeit", "temps", "timestamp", "datetime"}
# A column is the implied coordinate itself if it is within this share of that one's range.
_SAME_COORDINATE = 1e-4


def single_valued(
    extracted: Extracted, shapes: Mapping[str, str], coordinate: str, wanted: Array | None, keep: str | None
) -> dict[str, Any]:
    """Return a file's values with one row for each value of the coordinate. Raises `RunFailure` if that is unclear.

    `keep` is the key `repeats`. Values of a wrong kind or shape come back as they are, for the later checks to name.
    """
    values = dict(extracted.values)
    try:
        x = finite_array(values, coordinate)
        curves = {name: finite_array(values, name) for name, shape in shapes.items() if shape != "scalar"}
    except RunFailure:
        return values
    curves = {name: curve for name, curve in curves.items() if curve.shape == x.shape}
    if x.size < 2 or not curves:
        return values

    order = np.argsort(x, kind="stable") if extracted.is_mesh else np.arange(len(x))
    try:
        in_order = {name: curve[order] for name, curve in curves.items()}
        rows = order[rows_of_one_curve(x[order], coordinate, in_order, wanted, keep)]
    except TangledCurve as tangle:
        raise _explained(tangle, extracted, order) from None

    if len(rows) == len(x) and not extracted.is_mesh:
        return values
    if len(extracted.lines) == len(x):
        for row in np.setdiff1d(order, rows).tolist():
            extracted.account.leave_out(extracted.lines[row], "replaced by another row")
    scalars = {name: value for name, value in values.items() if name in shapes and name not in curves}
    return {**scalars, coordinate: x[rows], **{name: curve[rows] for name, curve in curves.items()}}


def require_no_ignored_coordinate(extracted: Extracted, coordinate: str, implied: Array) -> None:
    """Raise `RunFailure` if a file lacks the coordinate, but has another column that seems to be it.

    That is one with a name like the coordinate's, or a first one that rises evenly and does not merely count the rows.
    """
    unused = extracted.unused()
    first_heading = next(iter(extracted.account.headings), None)
    for heading, raw in unused.items():
        is_named_alike = _is_alike(heading.rpartition("/")[2], coordinate)
        try:
            column = finite_array(unused, heading)
        except RunFailure:
            is_dates = (
                isinstance(raw, np.ndarray)
                and raw.dtype.kind == "U"
                and raw.ndim == 1
                and looks_like_datetimes(raw.tolist())
            )
            if not is_dates:
                continue
        else:
            if column.shape != implied.shape or np.abs(column - implied).max() <= _SAME_COORDINATE * np.ptp(implied):
                continue
            steps = np.diff(column)
            is_count = column[0] in (0, 1) and (steps == 1).all()
            is_even = heading == first_heading and len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
            if not (steps > 0).all() or not (is_named_alike or (is_even and not is_count)):
                continue

        raise RunFailure(
            f"it has no '{coordinate}', but it has '{heading}'. If that is it, give "
            f'columns = {{ {coordinate} = "{heading}" }} under `results`; if its rows lie at the measured values, '
            f"columns = {{ {coordinate} = false }}"
        )


def rival_of_coordinate(coordinate: str, heading: str, headings: Sequence[str]) -> str | None:
    """Return the one of some headings that says "time", if the coordinate `t` has matched only the `heading` "T".

    That one may well be a temperature. In any other case, return None.
    """
    if (coordinate, without_unit(heading)) != ("t", "T"):
        return None
    return next((other for other in headings if folded(without_unit(other)) in _TIME_WORDS - {"t", "date"}), None)


def _is_alike(heading: str, coordinate: str) -> bool:
    words = set(folded(without_unit(heading)).replace("-", " ").split())
    own_words = set(folded(coordinate).split())
    return bool(words & own_words) or bool(words & _TIME_WORDS)


def _explained(tangle: TangledCurve, extracted: Extracted, order: Array) -> RunFailure:
    """Return the failure for a curve that has several values at one coordinate, with its line and the likely fixes."""
    place = str(extracted.account.path)
    if len(extracted.lines) == len(order):
        place += f", line {extracted.lines[order[tangle.row]]}"

    if tangle.other_row is not None:
        for heading, raw in extracted.unused().items():
            column = np.asarray(raw, dtype=object)
            if column.shape != order.shape or len(set(map(str, column))) > len(column) / 2:
                continue
            earlier, later = column[order[tangle.other_row]], column[order[tangle.row]]
            if earlier != later:
                return RunFailure(
                    f"{place}: {tangle}, and the column '{heading}' tells those rows apart. Choose some with "
                    f"select = {{ {heading} = {earlier!r} }} under `results`, or list both as the observations' "
                    "`coordinate`"
                )
    return RunFailure(
        f"{place}: {tangle}. If the file has several tables, choose one with `after` and `before`. "
        'After a restart, give repeats = "last" under `results`, so that later rows replace '
        "earlier ones. For a loop that was measured along its path, set the observations' key `path` to true; or "
        "use a coordinate that only rises"
    )
