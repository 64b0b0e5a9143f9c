"""The standard parameters and results files of Dakota's fork interface."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.simulator import Inputs
from calibrant.tables.cells import is_breakdown, number
from calibrant.tables.text import read_text

PARAMETERS, RESULTS = "params.in", "results.out"
VARIABLES = {"DAKOTA_PARAMETERS_FILE": PARAMETERS, "DAKOTA_RESULTS_FILE": RESULTS}


@dataclass(frozen=True)
class Dakota:
    variables: tuple[str, ...]
    responses: tuple[tuple[str, bool], ...]
    """Each output, and whether it is a field, with a value at each coordinate."""
    coordinates: tuple[float, ...] | None
    """From a `.coords` file. Without one, the fields lie at the measured coordinates."""

    def parameters(self, inputs: Inputs, points: int) -> str:
        numeric = [index for index, name in enumerate(self.variables) if not isinstance(inputs[name], str)]
        labels = self._labels(points)
        lines: list[tuple[object, str]] = [(len(self.variables), "variables")]
        lines += [(_written(inputs[name]), name) for name in self.variables]
        lines += [(len(labels), "functions"), *((1, f"ASV_{i}:{label}") for i, label in enumerate(labels, 1))]
        lines += [(len(numeric), "derivative_variables")]
        lines += [(index + 1, f"DVV_{i}:{self.variables[index]}") for i, index in enumerate(numeric, 1)]
        lines += [(0, "analysis_components"), (int(digest(inputs), 16) % (2**31 - 1) + 1, "eval_id"), (0, "metadata")]
        return "".join(f"{value:>43} {tag}\n" for value, tag in lines)

    def results(self, path: Path, points: int) -> dict[str, Array]:
        text, labels = read_text(path), self._labels(points)
        if text.lstrip()[:4].lower() == "fail":
            raise RunFailure(f"the driver answered '{text.split()[0]}'")
        values: list[float] = []
        given: list[str] = []
        # Gradients and Hessians, which stand in brackets, were not asked for.
        for line, content in enumerate(
            re.sub(r"(?<!\S)\[[^\]]*\]+", lambda m: "\n" * m[0].count("\n"), text).split("\n"), 1
        ):
            for word in content.split():
                if (value := number(word)) is not None:
                    values.append(value)
                elif is_breakdown(word) or re.match(r"[+-]?\.?\d", word) or len(given) >= len(values):
                    raise RunFailure(f"{path}, line {line}: '{word}' is not a number")
                else:
                    given.append(word)
        if len(values) != len(labels):
            fields = f" ({points} for each curve)" * any(is_field for _, is_field in self.responses)
            raise RunFailure(f"{path}: it holds {len(values)} values, but [outputs] asks for {len(labels)}{fields}")
        if given != labels and sorted(given) == sorted(labels):
            raise RunFailure(f"{path}: its labels come as {', '.join(given[:8])}. List [outputs] in that order")
        parts = np.split(np.array(values), np.cumsum([points if is_field else 1 for _, is_field in self.responses]))
        return {name: part for (name, _), part in zip(self.responses, parts, strict=False)}

    def _labels(self, points: int) -> list[str]:
        labels: Mapping[bool, list[str]] = {False: [""], True: [f"_{index + 1}" for index in range(points)]}
        return ["_".join(name.split()) + end for name, is_field in self.responses for end in labels[is_field]]


def _written(value: float | str) -> str:
    """Dakota's own 16 digits, or 17 where it takes them to give the very number."""
    if isinstance(value, str):
        return value
    return short if float(short := f"{value:.15e}") == value else f"{value:.16e}"
