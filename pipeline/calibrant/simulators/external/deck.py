"""A program's *deck*: the command and the input files that a run is given."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any, NamedTuple

from calibrant.errors import InputError
from calibrant.simulators.external.templates.files import Template
from calibrant.simulators.external.templates.jinja import JinjaTemplate
from calibrant.simulators.external.templates.shell import shell_command
from calibrant.simulators.simulator import Inputs

# A deck that shows a relative change as small as this has the number in full: a float has 15 to 17 digits.
_TINY_CHANGE = 1e-14
_MAX_ROUNDED_DIGITS = 14  # A format with more digits counts as writing the number in full.
# A deck that does not even show a relative change as large as this does not use the number.
_HUGE_CHANGE = 1e9


class WrittenDeck(NamedTuple):
    """The deck of one run, with the values filled in."""

    words: list[str]
    """The program to start, and its arguments."""
    variables: dict[str, str]
    """The environment variables that the command needs."""
    files: dict[str, str]
    """The text of each input file, by its name in the run's folder."""


@dataclass(frozen=True)
class Deck:
    """The templates of a program's command and input files."""

    command: tuple[JinjaTemplate, ...]
    """One template for a command that a shell runs, or else one for each argument. Manual runs have none."""
    templates: Mapping[str, Template]
    """The templates of the input files, by the name of the file that each makes."""

    def write(self, values: Mapping[str, Any], in_full: bool = False) -> WrittenDeck:
        """Return the deck with the values filled in. Raises `InputError` if a template cannot take them.

        With `in_full`, plain placeholders keep all digits. That is for comparing decks, and never for a run.
        """
        words = [word.render(values, in_full) for word in self.command]
        variables: dict[str, str] = {}
        if self.command and self.command[0].is_shell:
            command, variables = shell_command(words[0])
            words = ["/bin/sh", "-c", command]

        files = {name: template.render(values, in_full) for name, template in self.templates.items()}
        return WrittenDeck(words, variables, files)

    def is_same(self, values: Mapping[str, Any], written: WrittenDeck) -> bool:
        """Return whether the values give just this deck, written in full. Values that a template cannot take do not."""
        try:
            return self.write(values, in_full=True) == written
        except InputError:
            return False

    def as_written(self, inputs: Inputs, other_values: Mapping[str, Any]) -> Inputs:
        """Return the inputs as the templates' formats round them. `other_values` is what else the templates see.

        Each number is replaced by the shortest one that gives the same deck, which is the one that a format wrote.
        """
        rounded = dict(inputs)
        written = self.write({**other_values, **inputs}, in_full=True)

        def gives_same_deck(name: str, value: float) -> bool:
            return self.is_same({**other_values, **rounded, name: value}, written)

        for name, value in inputs.items():
            if isinstance(value, str):
                continue
            if not gives_same_deck(name, value * (1 + _TINY_CHANGE)):
                continue  # It is written in full.
            if gives_same_deck(name, value + _HUGE_CHANGE * (abs(value) + 1)):
                continue  # This run does not use it.
            for rounding in _roundings(value):
                if gives_same_deck(name, rounding):
                    rounded[name] = rounding
                    break
        return rounded


def _roundings(value: float) -> Iterator[float]:
    """Yield the numbers that a format may have rounded a value to, from the coarsest to the finest.

    These are zero, the next power of ten, and then the value rounded down and up to ever more significant digits.
    """
    yield 0.0
    yield math.copysign(0.0, value)  # "%.1f" writes -0.04 as -0.0.
    # "%.1f" writes both 0.062 and 0.06 as 0.1. So 0.1 must be tried first, or 0.06 would pass for what was written.
    next_power_of_ten = Decimal(10) ** (Decimal(repr(value)).adjusted() + 1)
    yield math.copysign(float(next_power_of_ten), value)
    for digits in range(1, _MAX_ROUNDED_DIGITS + 1):
        below = float(Context(digits, ROUND_FLOOR).create_decimal(repr(value)))
        above = float(Context(digits, ROUND_CEILING).create_decimal(repr(value)))
        yield from sorted([below, above], key=lambda rounding: abs(rounding - value))
