"""A question: one number that is derived from the outputs, parameters and controls, under some conditions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest
from calibrant.model.expression import Scope, tree_of
from calibrant.model.priors.marginal import Marginal
from calibrant.simulators.python import PythonSimulator


@dataclass(frozen=True)
class Question:
    """An entry of [questions]."""

    name: str
    value: str
    """An expression, or the "FILE:FUNCTION" of the `function`."""
    at: Mapping[str, float | str | Marginal]
    """Each control's value, or its prior."""
    coordinates: Array | None
    """Where the curves are taken."""
    above: float | None = None
    below: float | None = None
    unit: str = ""
    function: PythonSimulator | None = field(default=None, compare=False)

    @property
    def limit(self) -> float | None:
        return self.below if self.above is None else self.above

    @property
    def uncertain(self) -> dict[str, Marginal]:
        """The controls that have a prior."""
        return {name: given for name, given in self.at.items() if isinstance(given, Marginal)}

    @property
    def digest(self) -> str:
        """A hash that changes whenever the answer might, for one posterior."""
        function = self.function.identity if self.function else None
        return digest(self.value, self.at, self.coordinates, self.above, self.below, function)

    def controls_at(self, scores: Array) -> dict[str, Any]:
        """Return each control's value, or its column of values at the normal `scores` (rows, uncertain controls)."""
        controls: dict[str, Any] = dict(self.at)
        for index, (name, prior) in enumerate(self.uncertain.items()):
            controls[name] = prior.at_scores(scores[:, index])
        return controls


def evaluate(text: str, values: Mapping[str, Array | float], along: Array | None) -> Array:
    """Return an expression's value (rows, 1), or (rows, points) if it leaves a curve. Raises ValueError if it is wrong.

    `values` have those shapes too. `along` is the coordinate that `integral` takes, and None on a field.
    """

    def integral(curves: Array) -> Array:
        if along is None or len(along) < 2:
            raise ValueError("`integral` needs a curve of two points or more along one coordinate. Use `mean`")
        curves = np.atleast_2d(curves) * np.ones(len(along))
        return np.asarray(np.trapezoid(curves, along, axis=1))[:, None]

    functions = {
        "max": lambda curves: np.atleast_2d(curves).max(axis=1, keepdims=True),
        "min": lambda curves: np.atleast_2d(curves).min(axis=1, keepdims=True),
        "mean": lambda curves: np.atleast_2d(curves).mean(axis=1, keepdims=True),
        "last": lambda curves: np.atleast_2d(curves)[:, -1:],
        "integral": integral,
    }
    with np.errstate(all="ignore"):
        return np.atleast_2d(Scope(values, "an output, a parameter or a control", functions).evaluate(tree_of(text)))
