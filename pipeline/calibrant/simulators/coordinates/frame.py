"""How the user's coordinates become the one rising number along which curves are kept.

A plain coordinate is that number itself, and dates become days from an origin. A *field* has several coordinates, and
a *path* one that turns back. For those two, the measured points are listed as *places*, and the number is the index of
a place. So a run is stored at the measured points, and everything else treats it as a curve.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cached_property
from typing import Any

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.hashing import digest
from calibrant.io.tables.dates import DATETIME, datetimes_at, days_from, parse_datetimes, spelled, without_time_zone
from calibrant.simulators.coordinates.fields import field_at
from calibrant.simulators.coordinates.paths import along_path
from calibrant.simulators.outputs import RunFailure, finite_array

PLACE = "place"
"""The name of the number along a field or a path."""


@dataclass(frozen=True)
class Frame:
    """A campaign's coordinates."""

    names: tuple[str, ...] = ()
    """As the campaign file has them. There are none if all outputs are scalars."""
    dated: str | None = None
    """The one that the measurements give as dates, if any."""
    origin: str | None = None
    """The moment, as ISO 8601, from which its days count."""
    places: tuple[tuple[float, ...], ...] | None = None
    """Of a field, each point's coordinates. Of a path, each point's leg, direction (1 or −1) and coordinate."""
    reversal: float | None = None
    """For a path alone: how far the coordinate must go back for a new leg to begin."""
    has_default_origin: bool = field(default=False, compare=False)
    """Whether the user has given no origin, so that only a simulator which is given the days can know it."""

    @property
    def is_path(self) -> bool:
        return self.reversal is not None

    @cached_property
    def identity(self) -> dict[str, str]:
        """What stored curves depend on. It is empty for a plain coordinate."""
        parts = {"origin": self.origin, "places": digest(self.place_array) if self.places else None}
        return {name: part for name, part in parts.items() if part}

    @cached_property
    def place_array(self) -> Array:
        return np.array(self.places, dtype=float)

    def given(self, wanted: Array) -> dict[str, Array]:
        """Return each of the user's coordinates at some values of the number, as a simulator gets them.

        NaN stays NaN.
        """
        if self.places is None:
            return {self.names[0]: wanted.copy()}
        points = self.place_array[np.rint(np.nan_to_num(wanted)).astype(int), -len(self.names) :]
        points[np.isnan(wanted)] = np.nan
        return {name: points[:, column].copy() for column, name in enumerate(self.names)}

    def index_of(self, points: Array) -> Array:
        """Return the index of the place that each of some rows is, or NaN where it is none."""
        index_by_place = {place: index for index, place in enumerate(self.places or ())}
        return np.array([index_by_place.get(tuple(point), np.nan) for point in points.tolist()], dtype=float)

    def shown(self, numbers: Array) -> dict[str, Array]:
        """Return the same for a table that people read, with dates as text."""
        columns = self.given(numbers)
        if self.origin and self.dated:
            columns[self.dated] = spelled(datetimes_at(self.origin, columns[self.dated]))
        return columns

    def in_days(self, returned: Any, date_format: str | None = None, was_given: bool = True) -> Any:
        """Return what a simulator returned, with any dates of its coordinate as days from the origin.

        Raises `RunFailure` if it returned plain days that may count from any date: it was not given the coordinate.
        """
        if self.origin is None or not hasattr(returned, "keys") or self.dated not in returned:
            return returned
        moments = _as_moments(returned[self.dated], str(self.dated), date_format)
        if moments is None and self.has_default_origin and not was_given:
            raise RunFailure(
                f"it gives '{self.dated}' as plain numbers, but the measurements have dates. Say which date its 0 is, "
                f"like {spelling.keyword('origin', self.origin)} {spelling.under('observations')}"
            )
        if moments is None:
            return returned
        return {**_as_dict(returned), self.dated: days_from(self.origin, moments)}

    def at_places(self, returned: Any, shapes: Mapping[str, str], wanted: Array | None, was_given: bool) -> Any:
        """Return a simulator's field or path as curves along `PLACE`, at the `wanted` places. Raises `RunFailure`.

        Values that come without coordinates lie at those places if the simulator `was_given` them.
        """
        if self.places is None or wanted is None or not hasattr(returned, "keys"):
            return returned
        values = {name: value for name, value in _as_dict(returned).items() if name not in self.names}
        curve_names = [name for name, shape in shapes.items() if shape != "scalar" and _size(values.get(name)) > 1]
        lacking = [name for name in self.names if name not in returned]
        if not curve_names or (was_given and len(lacking) == len(self.names)):
            return values
        if lacking:
            raise RunFailure(f"its values come without '{lacking[0]}', so it is unknown where they lie")

        places = self.place_array[np.rint(wanted).astype(int)]
        coordinates = {name: finite_array(returned, name, any_shape=True) for name in self.names}
        curves = {name: finite_array(returned, name, any_shape=True) for name in curve_names}
        if self.reversal is None:
            at_wanted = field_at(coordinates, curves, places)
        else:
            at_wanted = along_path(coordinates, curves, places, self.reversal)
        scalars = {name: value for name, value in values.items() if _size(value) == 1 or name in shapes}
        return {**scalars, **at_wanted, PLACE: wanted}


def _as_dict(returned: Any) -> dict[Any, Any]:
    return {name: returned[name] for name in returned.keys()}  # noqa: SIM118 - not every mapping-like iterates


def _size(value: Any) -> int:
    """Count the numbers in an array or in nested lists, which may be ragged."""
    return int(np.asarray(value, dtype=object).size) if isinstance(value, list | tuple) else int(np.size(value))


def _as_moments(raw: Any, name: str, date_format: str | None) -> Array | None:
    """Return dates of NumPy, pandas or Python, or as text, as moments; or None if `raw` holds something else."""
    try:
        array = np.asarray(raw)
    except ValueError:
        return None
    if array.dtype.kind == "M":
        return array.astype(DATETIME)
    if array.dtype.kind not in "OUS":
        return None

    items = array.ravel().tolist()
    if all(isinstance(item, date) for item in items):
        naive = [without_time_zone(item) if isinstance(item, datetime) else item for item in items]
        return np.array(naive, dtype=DATETIME).reshape(array.shape)
    texts = [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items]
    try:
        return parse_datetimes(texts, date_format, lambda index: f"value {index + 1} of '{name}'").reshape(array.shape)
    except InputError as error:
        raise RunFailure(str(error)) from None
