"""Checking the correlation lengths of a discrepancy or of noise against the axes that they lie along."""

from collections.abc import Mapping, Sequence

from calibrant.config.keys.noise import UNNAMED_AXIS, Lengths
from calibrant.config.source import Source
from calibrant.errors import suggest
from calibrant.io.tables.units import StatedUnit

MOST_FIELD_VALUES = 2000
"""The most values of a field that may be correlated. Each evaluation of the likelihood factorises their matrix."""


def require_known_axes(axes: Sequence[str], allowed: Sequence[str], key: list[str], source: Source) -> None:
    """Raise `InputError`, at this `key` of the campaign file, if one of `axes` is not `allowed`."""
    for axis in axes:
        if axis != UNNAMED_AXIS and axis not in allowed:
            raise source.error(key, f"'{axis}' is no axis along which this can vary. {suggest(axis, allowed)}")


def require_length_along_each(
    coordinates: Sequence[str], lengths: Lengths, units: Mapping[str, StatedUnit], key: list[str], source: Source
) -> None:
    """Raise `InputError` unless each coordinate has a length, or all have one unit and share a length."""
    example = ", ".join(f"{name} = ..." for name in coordinates)
    if UNNAMED_AXIS in lengths:
        stated = sorted({units[name].unit for name in coordinates if name in units})
        if len(stated) > 1:
            message = f"one length cannot be in both {stated[0]} and {stated[1]}. Give one for each: {{ {example} }}."
            raise source.error(key, message)
        return
    for name in coordinates:
        if name not in lengths:
            raise source.error(key, f"the length along {name} is missing. Give one for each: {{ {example} }}.")


def require_small_field(count: int, sharing: str, key: list[str], source: Source) -> None:
    """Raise `InputError` if too many values of a field are correlated. `sharing` says what they have in common."""
    if count > MOST_FIELD_VALUES:
        message = f"{count:,} values of the field share {sharing}, and the limit is {MOST_FIELD_VALUES:,}."
        raise source.error(key, f"{message} Thin or average them.")
