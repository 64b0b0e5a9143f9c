"""The standard parameters and results files of Dakota's fork interface.

In Dakota's words, an input is a *variable*, an output is a *response*, and a curve is a *field*. Every number that the
driver returns, a scalar or one point of a field, is a *function*.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest
from calibrant.io.tables.cells import is_failed_number, parse_number
from calibrant.io.tables.text import read_text
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.simulator import Inputs

PARAMETERS_FILE = "params.in"
RESULTS_FILE = "results.out"
ENVIRONMENT = {"DAKOTA_PARAMETERS_FILE": PARAMETERS_FILE, "DAKOTA_RESULTS_FILE": RESULTS_FILE}

_VALUE_ONLY = 1  # In the active set vector, this asks for a function's value without its derivatives.
_LARGEST_INTEGER = 2**31 - 1  # A driver may read one into a 32-bit integer.
_BRACKETED = re.compile(r"(?<!\S)\[[^\]]*\]+")
_MAX_LABELS_SHOWN = 8


class Response(NamedTuple):
    """One output of the driver."""

    name: str
    is_field: bool
    """Whether it has a value at each coordinate."""


@dataclass(frozen=True)
class Dakota:
    """What a Dakota driver is given and returns. Stores hash its fields, with their names: see `Program`."""

    variables: tuple[str, ...]
    """The names of the parameters and then the controls, in the order of the parameters file."""
    responses: tuple[Response, ...]
    """The outputs, in the order of the results file."""
    coordinates: tuple[float, ...] | None
    """Where the fields lie, from a `.coords` file. Without one, they lie at the measured coordinates."""

    def format_parameters(self, inputs: Inputs, field_length: int) -> str:
        """Return the text of one run's parameters file, in which each line is a value and its tag."""
        lines: list[tuple[object, str]] = [(len(self.variables), "variables")]
        for name in self.variables:
            lines.append((_format_value(inputs[name]), name))

        # The active set vector (ASV) says what is wanted of each function.
        labels = self._function_labels(field_length)
        lines.append((len(labels), "functions"))
        for count, label in enumerate(labels, 1):
            lines.append((_VALUE_ONLY, f"ASV_{count}:{label}"))

        # The derivative variables vector (DVV) lists the positions of the variables that are numbers.
        numeric_names = [name for name in self.variables if not isinstance(inputs[name], str)]
        lines.append((len(numeric_names), "derivative_variables"))
        for count, name in enumerate(numeric_names, 1):
            lines.append((self.variables.index(name) + 1, f"DVV_{count}:{name}"))

        evaluation_id = int(digest(inputs), 16) % _LARGEST_INTEGER + 1
        lines += [(0, "analysis_components"), (evaluation_id, "eval_id"), (0, "metadata")]
        return "".join(f"{value:>43} {tag}\n" for value, tag in lines)

    def read_results(self, path: Path, field_length: int) -> dict[str, Array]:
        """Return each response in a results file, shape (1,) or (field_length,), or raise `RunFailure`."""
        text = read_text(path)
        if text.lstrip()[:4].lower() == "fail":
            raise RunFailure(f"the driver answered '{text.split()[0]}'")
        values, labels = _values_and_labels(text, path)

        expected_labels = self._function_labels(field_length)
        if len(values) != len(expected_labels):
            message = f"{path}: it holds {len(values)} values, but [outputs] asks for {len(expected_labels)}"
            if any(response.is_field for response in self.responses):
                message += f" ({field_length} for each curve)"
            raise RunFailure(message)
        if labels != expected_labels and sorted(labels) == sorted(expected_labels):
            first_labels = ", ".join(labels[:_MAX_LABELS_SHOWN])
            raise RunFailure(f"{path}: its labels come as {first_labels}. List [outputs] in that order")

        outputs = {}
        start = 0
        for response in self.responses:
            stop = start + (field_length if response.is_field else 1)
            outputs[response.name] = np.array(values[start:stop])
            start = stop
        return outputs

    def _function_labels(self, field_length: int) -> list[str]:
        """Return the label of each function: a scalar's name, or a field's name with _1, _2 and so on."""
        labels = []
        for response in self.responses:
            label = "_".join(response.name.split())
            if response.is_field:
                labels += [f"{label}_{point}" for point in range(1, field_length + 1)]
            else:
                labels.append(label)
        return labels


def _values_and_labels(text: str, path: Path) -> tuple[list[float], list[str]]:
    """Return the numbers in the text of a results file, and the labels that may follow them."""
    # Gradients and Hessians, which stand in brackets, were not asked for. Their line ends stay, for the lines' numbers.
    text = _BRACKETED.sub(lambda match: "\n" * match[0].count("\n"), text)

    values: list[float] = []
    labels: list[str] = []
    for line, content in enumerate(text.split("\n"), 1):
        for word in content.split():
            value = parse_number(word)
            if value is not None:
                values.append(value)
                continue
            is_broken_number = is_failed_number(word) or re.match(r"[+-]?\.?\d", word)
            is_label_without_value = len(labels) >= len(values)
            if is_broken_number or is_label_without_value:
                raise RunFailure(f"{path}, line {line}: '{word}' is not a number")
            labels.append(word)
    return values, labels


def _format_value(value: float | str) -> str:
    """Return a number with Dakota's own 16 digits, or with 17 where it takes them to give the very number.

    A whole number is written like a discrete integer variable, which a driver that wants a real one reads as well.
    """
    if isinstance(value, str):
        return value
    if value == int(value) and abs(value) <= _LARGEST_INTEGER:
        return str(int(value))
    sixteen_digits = f"{value:.15e}"
    if float(sixteen_digits) == value:
        return sixteen_digits
    return f"{value:.16e}"
