"""A question's value, given draws of the outputs, the parameters and the controls."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.config.questions import LEAVES_A_CURVE
from calibrant.errors import InputError, suggest
from calibrant.model.data.measurements import Output
from calibrant.model.expression import names_in, tree_of
from calibrant.model.question import Question, evaluate
from calibrant.simulators import derived
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import Job, process_for
from calibrant.studies.aimed.aim import input_names


@dataclass(frozen=True)
class Quantity:
    """Evaluates a question's expression, or has a process of its own call its function."""

    campaign: Campaign
    question: Question

    @cached_property
    def names(self) -> set[str]:
        """Those of all that it depends on. Raises `InputError` if its function needs something unknown."""
        if self.question.function is None:
            return names_in(tree_of(self.question.value))
        campaign = self.campaign
        known = [
            *campaign.parameter_and_control_names,
            *campaign.frame.names,
            *(output.name for output in campaign.data.outputs),
        ]
        arguments = self._call(derived.arguments_of, None)
        for name, is_required in arguments.items():
            if is_required and name not in known:
                raise self.error(f"needs '{name}', which is no output, parameter or control. {suggest(name, known)}")
        return {name for name in arguments if name in known}

    @property
    def outputs(self) -> tuple[Output, ...]:
        return tuple(output for output in self.campaign.data.outputs if output.name in self.names)

    def __call__(self, inputs: Array, outputs: Mapping[str, Array], scalars: set[str]) -> Array:
        """Return its value at each row of inputs, given the outputs (rows, points) there."""
        campaign = self.campaign
        question = self.question
        by_row = {name: column[:, None] for name, column in zip(input_names(campaign), inputs.T, strict=True)}
        scalars = {*scalars, *by_row}
        by_row = {name: values for name, values in {**by_row, **outputs}.items() if name in self.names}
        coordinates = {} if question.coordinates is None else campaign.frame.given(question.coordinates)
        given: dict[str, Any] = {**question.at, **campaign.prior.fixed, **coordinates}
        constant = {name: given[name] for name in self.names - by_row.keys()}

        if question.function:
            by_row = {name: values[:, 0] if name in scalars else values for name, values in by_row.items()}
            return np.asarray(self._call(derived.at_each_row, (len(inputs), by_row, constant)))
        along = next(iter(coordinates.values())) if len(coordinates) == 1 else None
        value = evaluate(question.value, {**by_row, **constant}, along)
        if value.shape[1] > 1:
            raise self.error(LEAVES_A_CURVE)
        return np.broadcast_to(value[:, 0], len(inputs)).astype(float)

    def error(self, message: str) -> InputError:
        """Return an error that points to the question's value."""
        return self.campaign.error(["questions", self.question.name, "value"], message)

    def _call(self, job: Job, item: Any) -> Any:
        function = self.question.function
        assert function is not None
        (result,) = process_for(function).map(job, [item])
        if isinstance(result, RunFailure):
            raise self.error(f"{function.function}() {result}")
        return result
