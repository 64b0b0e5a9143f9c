"""The units that files state: finding them in headings, comparing them, and converting between them.

Brackets after a name do not always hold a unit, as in "v(out)". Whatever else a file states must be understood, or
declared by the user.
"""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.io.tables.cells import folded
from calibrant.io.tables.form import BESIDE_FILE
from calibrant.io.tables.unit_spellings import FURTHER_UNITS, usual_spelling

# Like "time (s)" or "y[m]".
_NAME_AND_BRACKETS = re.compile(r"(?P<name>[^(\[]*)[(\[](?P<unit>.*)[)\]]")
# Like "y in mm" or "Temp, °F (logger 2)".
_NAME_AND_UNIT = re.compile(r"[^(\[]+?(?: in |, )(?P<unit>[^(\[]+)([(\[].*)?")
# Brackets that are no part of a name, as those of "v(out)" are.
_SET_APART = re.compile(r"(?:\[|(?<=[ )\]])\()([^()\[\]]*)[)\]]")
# As in "y(t)", these are the arguments of a function, and not the tonne or the year.
_ARGUMENTS = {"t", "x", "y", "z", "r", "i", "n"}
# Pint evaluates what it is given, so it gets only short products and quotients, whose powers have one digit.
_UNIT_TEXT = re.compile(r"(?!.*\d\d)(?!.*\d *[\^*]{1,2} *-?\d)[\w°%‰·*/^(). ⁻-]{1,30}")
# Like the 3 of "m3" or the -1 of "d-1".
_BARE_POWER = re.compile(r"(?<=[^\W\d])(-?[1-9])(?!\w)")
# What these also mean in a table, besides or in place of what Pint takes them for.
_OTHER_MEANINGS = {"C": "degC", "F": "degF", "deg C": "degC", "oC": "degC", "ºC": "degC", "Celsius": "degC", "g": "g0"}
_OTHER_MEANINGS |= {"gr": "g", "mil": "thou", "mils": "thou", "-": "1", "ppm": "mg/L", "ppb": "ug/L"}
# Arbitrary units and a logger's channels, which Pint would take for something like a centihour.
_NO_UNIT = re.compile(r"a\.? ?u\.?|ch\d", re.IGNORECASE)
# Units are the same if a value changes by less than this share between them.
_SAME_SIZE = 1e-9


def unit_in(heading: str) -> str:
    """Return the unit that a heading states, known or not; or "" if it states none."""
    in_brackets = _in_brackets(heading)
    after_name = _NAME_AND_UNIT.fullmatch(heading)
    if after_name and not (in_brackets and is_unit(in_brackets)):
        words = after_name["unit"].strip()
        if words not in _ARGUMENTS and is_unit(words):
            return words
    is_part_of_name = heading.endswith(f"({in_brackets})") and heading.removesuffix(f"({in_brackets})")[-1:].strip()
    return "" if is_part_of_name and not is_unit(in_brackets) else in_brackets


def _in_brackets(heading: str) -> str:
    """Return what stands in brackets at the end of a heading, or "" if that is nothing or a function's argument."""
    match = _NAME_AND_BRACKETS.fullmatch(heading)
    if match is None:
        return ""
    last_bracket = max(heading.rfind("("), heading.rfind("["))
    if heading[:last_bracket].rstrip().endswith((")", "]")):  # As in "y (avg) [mm]" and "y [mm] (avg)".
        bracketed = [text.strip() for text in _SET_APART.findall(heading)]
        units = [text for text in bracketed if text not in _ARGUMENTS and is_unit(text)]
        if units:
            return str(units[-1])
    is_argument = match["unit"] in _ARGUMENTS and heading.endswith(")") and match["name"][-1:].strip() != ""
    return "" if is_argument else match["unit"].strip()


def is_unit(text: str) -> bool:
    """Say whether a text is known as a unit."""
    return bool(_meanings(text))


def disagree(first: str, second: str) -> bool:
    """Say whether two texts are known to be different units. "mm" agrees with "millimetre", and with an empty text."""
    if not first or not second or first == second:
        return False
    if not is_unit(first) or not is_unit(second):
        return False
    probe = np.array([1.0, 100.0])
    return not any(np.allclose(values, probe, rtol=_SAME_SIZE, atol=0) for values in _conversions(probe, first, second))


def are_convertible(first: str, second: str) -> bool:
    """Say whether two texts are known as units of the same kind of quantity."""
    return converted(np.ones(1), first, second) is not None


def converted(values: Array, unit: str, wanted_unit: str) -> Array | None:
    """Return values in another unit, or None if the two units measure different things."""
    return next(iter(_conversions(values, unit, wanted_unit)), None)


def _conversions(values: Array, unit: str, wanted_unit: str) -> list[Array]:
    """Return the values converted under each pair of the two texts' meanings that allows it."""
    conversions = []
    for meaning in _meanings(unit):
        for wanted_meaning in _meanings(wanted_unit):
            try:
                source = _in_turns(meaning, wanted_meaning)
                target = _in_turns(wanted_meaning, meaning)
                conversions.append(np.asarray(_registry().convert(values, source, target)))
            except (TypeError, ValueError, ArithmeticError):  # Pint's refusals derive from these.
                continue
    return conversions


def _in_turns(unit: Any, other: Any) -> Any:
    """Return a unit that counts cycles, like Hz, as turns if the other is of an angle. Pint takes 1 Hz for 1 rad/s."""
    registry = _registry()
    has_angle = "radian" in str(registry.get_root_units(other)[1])
    return unit * registry.turn if has_angle and "hertz" in str(unit) else unit


@cache
def _meanings(text: str) -> tuple[Any, ...]:
    """Return the units that a text may stand for. One in capitals, as old programs print it, has several."""
    if _NO_UNIT.fullmatch(text):
        return ()
    spellings = list(dict.fromkeys([usual_spelling(text), text]))
    if text.isupper() and len(text) > 1:
        spellings += [text.lower(), text[:2] + text[2:].lower(), text[:1].lower() + text[1:]]
    elif text in ("M", "S"):
        spellings.append(text.lower())
    if text in _OTHER_MEANINGS:
        spellings.append(_OTHER_MEANINGS[text])

    meanings = []
    for candidate in spellings:
        if _UNIT_TEXT.fullmatch(candidate) and candidate.strip("- "):
            try:
                meanings.append(_registry().parse_units(_BARE_POWER.sub(r"**\1", candidate)))
            except Exception:  # Pint answers other text with many kinds of error.
                continue
    return tuple(meanings)


@cache
def _registry() -> Any:
    import pint  # Here, since it takes half a second, and only units that are spelled differently need it.

    registry: Any = pint.UnitRegistry()
    for definition in FURTHER_UNITS:
        registry.define(definition)
    return registry


def convertible_among(candidates: Sequence[str], stated: str) -> str:
    """Return the first of some texts that is a unit of the same kind as the `stated` one; or "" if that is it."""
    first = next((text for text in candidates if text == stated or are_convertible(text, stated)), "")
    return "" if first == stated else first


class StatedUnit(NamedTuple):
    """The unit of a quantity, and who says so."""

    unit: str
    source: str
    """A file's name, for messages."""


def in_stated_unit(values: Array, name: str, own: StatedUnit, stated: StatedUnit | None, convert: bool) -> Array:
    """Return a column's values in the unit that is stated for it elsewhere, given the file's `own`.

    Raises `InputError` if the two disagree, unless the user has asked to `convert` and that is possible; and if they
    are spelled differently, and one is not known.
    """
    if stated is None or not own.unit or own.unit == stated.unit:
        return values
    unknown = [unit for unit in (own.unit, stated.unit) if not is_unit(unit)]
    if unknown and folded(own.unit) != folded(stated.unit):
        raise InputError(
            f"{own.source}: '{name}' is in '{own.unit}' here, but in '{stated.unit}' in {stated.source}, and "
            f"'{unknown[0]}' is no known unit. Say what these values are in, like "
            f"{spelling.keyword('units', {name: stated.unit})} for this file."
        )
    if not disagree(own.unit, stated.unit):
        return values
    in_stated = converted(values, own.unit, stated.unit)
    if convert and in_stated is not None:
        return in_stated

    message = f"{own.source}: '{name}' is in '{own.unit}' here, but in '{stated.unit}' in {stated.source}."
    if in_stated is not None:
        message += f" To convert it, give `{spelling.keyword('convert', True)}` {BESIDE_FILE}."
    raise InputError(
        f"{message} If only the label is wrong, give {spelling.keyword('units', {name: stated.unit})} for this file."
    )
