"""PEST templates, in which a name between two markers, like `#  k   #`, stands for a value.

Such a placeholder is called a *space*. Its value fills it from marker to marker with as many digits as fit, so the
columns of a fixed-format file stay where they are.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from calibrant.errors import InputError
from calibrant.simulators.external.templates import unknown_name_error

_MAX_DECIMALS = 16  # With the digit before the point, these are the 17 that give any float exactly.


class Space(NamedTuple):
    """One placeholder in a template."""

    name: str
    width: int
    """Its number of characters, with both markers."""
    line: int


@dataclass(frozen=True)
class PestTemplate:
    """The template of an input file, as its plain text and the spaces in it."""

    place: str
    """The path of its file."""
    pieces: tuple[str | Space, ...]
    widths: Mapping[str, int]
    """The width of each name's narrowest space in all the templates, so that its value is the same everywhere."""

    def used_names(self, known: Collection[str]) -> set[str]:
        """Return the names that it uses. They were checked against those `known` when it was read."""
        return {piece.name for piece in self.pieces if isinstance(piece, Space)}

    def render(self, values: Mapping[str, Any], in_full: bool = False) -> str:
        """Return the text with the values filled in. Raises `InputError` if one does not fit its space.

        The spaces decide the digits, so `in_full` changes nothing.
        """
        return "".join(piece if isinstance(piece, str) else self._fill(piece, values) for piece in self.pieces)

    def _fill(self, space: Space, values: Mapping[str, Any]) -> str:
        """Return the space's value in its full width: text at the left, and a number at the right."""
        value = values[space.name]
        if isinstance(value, str):
            text = value
        elif isinstance(value, int):  # A seed or a count needs all its digits, and no point.
            text = str(value)
        else:
            text = fitted(value, self.widths[space.name])
        if not text or len(text) > space.width:
            raise InputError(
                f"{self.place}, line {space.line}: {space.name} = {value!r} does not fit its space. Widen it."
            )
        return text.ljust(space.width) if isinstance(value, str) else text.rjust(space.width)


def parse_pieces(path: Path, text: str, marker: str, known: Collection[str]) -> tuple[str | Space, ...]:
    """Split the text that follows a template's first line into plain text and spaces, in turn.

    Raises `InputError` for a marker without its partner, and for a name that is not among those `known`.
    """
    pieces: list[str | Space] = []
    plain_text = ""
    for line, content in enumerate(re.findall(r".*\n|.+", text), 2):
        if content.count(marker) % 2 == 1:
            raise InputError(f"{path}, line {line}: a '{marker}' has no partner. Close it, or choose another marker.")

        parts = content.split(marker)
        plain_text += parts[0]
        for between_markers, following_text in zip(parts[1::2], parts[2::2], strict=True):
            name = _known_name(between_markers.strip(), known, f"{path}, line {line}")
            pieces += [plain_text, Space(name, len(between_markers) + 2, line)]
            plain_text = following_text
    return (*pieces, plain_text)


def fitted(value: float, width: int) -> str:
    """Return the number nearest to the value that can be written in `width` characters, or "" if none can.

    It has a decimal point, without which Fortran would imply one.
    """
    nearest = _nearest_spelling(value, width)
    if not nearest:
        return ""
    return _nearest_spelling(float(nearest), width)  # A second pass, so that one number has one spelling.


def _nearest_spelling(value: float, width: int) -> str:
    """Return the most exact spelling of the value within `width` characters, or "". Only zero may read as zero."""
    spellings = [repr(value)]
    for decimals in range(_MAX_DECIMALS, -1, -1):
        spellings += [f"{value:#.{decimals}f}", f"{value:#.{decimals}e}"]
    spellings = [_shorten_exponent(spelling) for spelling in spellings if "." in spelling]
    spellings += [_drop_leading_zero(spelling) for spelling in spellings]

    fitting = [spelling for spelling in spellings if len(spelling) <= width]
    if value != 0:
        fitting = [spelling for spelling in fitting if float(spelling) != 0]
    return min(fitting, key=lambda spelling: abs(float(spelling) - value), default="")


def _shorten_exponent(spelling: str) -> str:
    """Turn 1.5e+03 into 1.5e3, and 1.5e-03 into 1.5e-3."""
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", spelling)


def _drop_leading_zero(spelling: str) -> str:
    """Turn 0.5 into .5, and -0.5 into -.5."""
    return re.sub(r"^(-?)0\.(?=\d)", r"\1.", spelling)


def _known_name(name: str, known: Collection[str], place: str) -> str:
    """Return the campaign's name for a space's. Letter case may differ, as long as just one name matches."""
    if name in known:
        return name
    alike = [candidate for candidate in known if candidate.casefold() == name.casefold()]
    if len(alike) != 1:
        raise unknown_name_error(place, name, known)
    return alike[0]
