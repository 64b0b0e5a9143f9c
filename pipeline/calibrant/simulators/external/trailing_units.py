"""The unit that follows a number in a line of text, as in "deflection = 2.7 mm"."""

import re

from calibrant.io.tables.units import is_unit

SEPARATORS = ' \t,;|"'
"""What parts a value from the rest of its line."""

METRE_OR_MILLI = "m, or milli"
"""Stands for the unit of a number like "2.7m", whose letter SPICE would mean as a thousandth."""

_JOINED_M = re.compile(r"m(?![\w/^²³])")
# Like the "+/- 0.1" after a value.
_UNCERTAINTY = re.compile(r"^\s*(\+/?-|±)\s*\S+")
# Where a unit ends: at a remark in parentheses, at punctuation, at the next name, or at "at node 5" or "in 5 steps".
_AFTER_UNIT = re.compile(r'(?<=\S)\s+\(.*|[,;|"#].*|(?<!\S)[^\s=]+\s*=.*|\b(at|in|as|after)\s+\S.*')
# A unit may have this many words, as "kg m s-2" has.
_MOST_WORDS_IN_UNIT = 3


def unit_text(rest: str) -> str:
    """Return the part of what follows a value on its line that may be its unit."""
    after_uncertainty = _UNCERTAINTY.sub("", rest).lstrip(SEPARATORS)
    return _AFTER_UNIT.sub("", after_uncertainty).strip()


def unit_after(rest: str) -> str:
    """Return the unit that follows a value: a single word, or as many of several as are known to be one."""
    if _JOINED_M.match(rest):
        return METRE_OR_MILLI
    words = unit_text(rest).rstrip(".").strip("()[]").split()
    if len(words) == 1:
        return words[0]
    beginnings = [" ".join(words[:count]) for count in range(min(len(words), _MOST_WORDS_IN_UNIT), 0, -1)]
    return next(filter(is_unit, beginnings), "")
