"""What a run of a program is given: its command and its input files."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any, NamedTuple

from calibrant.errors import InputError
from calibrant.simulators.external.templates import Jinja, Template, shell_command
from calibrant.simulators.simulator import Inputs


class Written(NamedTuple):
    words: list[str]
    variables: dict[str, str]
    files: dict[str, str]


@dataclass(frozen=True)
class Deck:
    command: tuple[Jinja, ...]
    """One for a shell, or one for each argument."""
    templates: Mapping[str, Template]
    """By the name of the file that each makes."""

    def write(self, values: Mapping[str, Any]) -> Written:
        words, variables = [word.render(values) for word in self.command], dict[str, str]()
        if self.command[0].is_shell:
            command, variables = shell_command(words[0])
            words = ["/bin/sh", "-c", command]
        return Written(words, variables, {name: template.render(values) for name, template in self.templates.items()})

    def is_same(self, values: Mapping[str, Any], deck: Written) -> bool:
        try:
            return self.write(values) == deck
        except InputError:
            return False

    def as_written(self, inputs: Inputs, others: Mapping[str, Any]) -> Inputs:
        """Each number replaced by the shortest one that gives the same deck, which is what a format wrote."""
        rounded = dict(inputs)
        deck = self.write({**others, **inputs})

        def is_same(name: str, value: float) -> bool:
            return self.is_same({**others, **rounded, name: value}, deck)

        for name, value in inputs.items():
            if isinstance(value, str) or not is_same(name, value * (1 + 1e-14)):
                continue
            if not is_same(name, value + 1e9 * (abs(value) + 1)):  # Else this run does not use it.
                rounded[name] = next((short for short in _shorter(value) if is_same(name, short)), value)
        return rounded


def _shorter(value: float) -> Iterator[float]:
    yield 0.0
    for digits in range(1, 15):
        ends = (float(Context(digits, way).create_decimal(repr(value))) for way in (ROUND_FLOOR, ROUND_CEILING))
        yield from sorted(ends, key=lambda end: abs(end - value))
