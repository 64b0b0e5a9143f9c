"""Results that give a scalar on each line after its name, like "deflection = 2.7 mm"."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from calibrant.tables.cells import is_breakdown, is_datum

# A comma parts the name from the value, unless it stands between digits.
_SEPARATOR = re.compile(r'[\s=:;|"]+|(?<!\d),|,(?!\d)')


class LabelledValue(NamedTuple):
    line: int
    name: str
    value: str
    unit: str


def labelled_values(text: str) -> Iterator[LabelledValue]:
    """Yield each line that is a name of one or more words, then one value, and perhaps a unit."""
    for line, content in enumerate(text.split("\n"), start=1):
        words = [word for word in _SEPARATOR.split(content) if word.strip(".")]
        unit = ""
        if len(words) > 2 and not _is_written_value(words[-1]):
            unit = words.pop().strip("()[]")
        if len(words) > 1 and _is_written_value(words[-1]) and not is_datum(words[0]):
            yield LabelledValue(line, " ".join(words[:-1]).rstrip("."), words[-1], unit)


def _is_written_value(word: str) -> bool:
    return is_datum(word) or is_breakdown(word)
