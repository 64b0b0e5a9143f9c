"""The raw files of ngspice, in binary or as text.

A file holds a *plot* for each analysis: a header, a list of variables, and then their values point by point.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.simulators.external.formats.variables import Variable
from calibrant.simulators.outputs import RunFailure

_START_OF_VALUES = re.compile(rb"^(Binary|Values):\r?\n", re.MULTILINE)
_UNITS = {"time": "s", "frequency": "Hz", "voltage": "V", "current": "A"}


def load(path: Path) -> dict[str, Variable]:
    """Return the variables by their names, like "v(out)". A complex one gives "mag(…)", "db(…)" and "ph(…)" too.

    If the file holds several sweeps, each name follows that of its plot: "AC Analysis/frequency".
    """
    try:
        plots = list(_plots(path.read_bytes()))
    except (ValueError, KeyError, IndexError):
        raise RunFailure(f"{path}: not a whole raw file of ngspice; it may be cut short") from None

    sweeps = [title for title, variables in plots if len(next(iter(variables.values())).values) > 1]
    named: dict[str, Variable] = {}
    for number, (title, variables) in enumerate(plots, start=1):
        is_main = len(plots) == 1 or sweeps == [title]
        prefix = "" if is_main else f"{title} {number}/" if sweeps.count(title) > 1 else f"{title}/"
        named |= {prefix + name: variable for name, variable in variables.items()}
    return named


def _plots(content: bytes) -> Iterator[tuple[str, dict[str, Variable]]]:
    """Yield each plot's name and variables. Raises ValueError, KeyError or IndexError if the file is damaged."""
    while content.strip():
        start = _START_OF_VALUES.search(content)
        if start is None:
            raise ValueError("no values")
        head, _, listing = content[: start.start()].decode(errors="replace").replace("\r", "").partition("\nVariables:")
        header = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in head.split("\n"))}
        variables = [line.split() for line in listing.strip().split("\n")]
        point_count = int(header["No. Points"])
        if len(variables) != int(header["No. Variables"]) or point_count < 1:
            raise ValueError("the counts are wrong")

        shape = (point_count, len(variables), 2 if "complex" in header["Flags"] else 1)
        read = _binary_values if start[1] == b"Binary" else _text_values
        values, content = read(content[start.end() :], shape)

        named: dict[str, Variable] = {}
        for column, (_, name, kind, *_) in enumerate(variables):
            named |= _variables_of(name, kind, values[:, column], is_swept=column == 0)
        yield header["Plotname"], named


def _binary_values(content: bytes, shape: tuple[int, int, int]) -> tuple[Array, bytes]:
    """Return doubles of the shape (points, variables, parts), and what follows them."""
    size = 8 * shape[0] * shape[1] * shape[2]
    return np.frombuffer(content[:size], "<f8").reshape(shape), content[size:]


def _text_values(content: bytes, shape: tuple[int, int, int]) -> tuple[Array, bytes]:
    """Return the same from text, in which each point begins with its index."""
    text, next_title, rest = content.partition(b"Title:")
    if not text[-1:].isspace():
        raise ValueError("the last number may be cut")
    numbers = np.array(text.replace(b",", b" ").split(), dtype=float)
    return numbers.reshape(shape[0], -1)[:, 1:].reshape(shape), next_title + rest


def _variables_of(name: str, kind: str, parts: Array, is_swept: bool) -> dict[str, Variable]:
    """Return a variable from its values (points, parts), or the real numbers that a complex one stands for."""
    unit = _UNITS.get(kind, "")
    if parts.shape[1] == 1 or is_swept:
        return {name: Variable(parts[:, 0], unit=unit)}

    values = parts[:, 0] + 1j * parts[:, 1]
    with np.errstate(all="ignore"):
        return {
            f"mag({name})": Variable(np.abs(values), unit=unit),
            f"db({name})": Variable(20 * np.log10(np.abs(values))),
            f"ph({name})": Variable(np.angle(values), unit="rad"),
            f"real({name})": Variable(values.real, unit=unit),
            f"imag({name})": Variable(values.imag, unit=unit),
        }
