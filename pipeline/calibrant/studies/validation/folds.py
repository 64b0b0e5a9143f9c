"""Leaving out one experiment: each method's posterior without it, and its prediction from that posterior.

Each such calibration, with its prediction, is a *fold*.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import generator
from calibrant.infer.posterior import sample_near
from calibrant.infer.target import Target
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Output
from calibrant.model.errors.discrepancy import GPDiscrepancy, Place
from calibrant.model.model import Model
from calibrant.store.records import Record

VERSION = 3

# A fold's draws are cut so that they simulate at most so many numbers (160 MB), but never to fewer than the second.
_MOST_NUMBERS = 20_000_000
_FEWEST_DRAWS = 200


class Folds(Protocol):
    """A method's means to calibrate without an experiment and to predict it. It travels to the workers."""

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        """Return draws of the posterior without the experiment of this index, as rows of the campaign's values."""
        ...

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Mapping[str, Array]:
        """Return each observed output, transformed, at rows of values, as (rows, measured values).

        Only this experiment's columns need be right, unless the output has a discrepancy.
        """
        ...


@dataclass(frozen=True)
class ModelFolds:
    """The folds of any model: `Model.without` leaves the experiment out."""

    model: Model
    of_outputs: Model
    """The same in the user's own outputs. It differs only where identified errors' coefficients stand in for those."""
    draws: Array
    """Draws of the posterior given all the experiments, as rows. Each fold starts near them."""
    count: int
    """How many draws a fold makes. More give its scores less noise."""

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        """Return draws for this experiment. Its specimens are new, unless other experiments share them."""
        target = Target.of(self.model.without(experiment))
        draws = sample_near(target, self.draws, self.count, rng)

        specimens = self.model.prior.specimens
        others = [
            specimens.labels_of(index) for index in range(len(self.model.data.experiments)) if index != experiment
        ]
        own = specimens.labels_of(experiment)
        shared = {per: label for per, label in own.items() if any(labels[per] == label for labels in others)}
        return specimens.of_labels(draws, shared, rng)

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Mapping[str, Array]:
        return self.of_outputs.sample_outputs(self.model.prior.specimens.all_alike(values), rng)


def run_fold(shared: tuple[Problem, Folds, Callable[..., Record]], item: tuple[int, Sequence[Place]]) -> Record:
    """Calibrate without one experiment, on a worker, and score the prediction of its measurements, noise included.

    `shared` holds the problem, its folds, and a function that scores draws. `item` holds the experiment's
    index, and any places (controls with coordinates) at which the discrepancy is wanted too.

    The record has the posterior's draws as "values"; the "scores" of each output that the experiment measured; and as
    "elsewhere", for each place, draws of the discrepancy of each output that has one.
    """
    problem, folds, score = shared
    experiment, places = item
    rng = generator(problem.seed, "fold", experiment)

    measured_count = sum(len(measured.values) for _, measured in problem.data.observed)
    most_draws = max(_FEWEST_DRAWS, _MOST_NUMBERS // measured_count)
    values = folds.sample(experiment, rng)[:most_draws]
    simulated_by_output = folds.simulate(experiment, values, rng)
    drawn = problem.model.errors.sample_measurements(simulated_by_output, values, rng)

    scores = {}
    elsewhere: list[dict[str, Array]] = [{} for _ in places]
    for output, measured in problem.data.observed:
        simulated = simulated_by_output[output.name]
        is_left_out = measured.experiment == experiment

        if is_left_out.any():
            coordinates = None if measured.coordinate is None else measured.coordinate[is_left_out]
            left_out_place = (problem.data.experiments[experiment].controls, coordinates)
            discrepancy = _draw_discrepancy(problem, output, ~is_left_out, values, simulated, left_out_place, rng)
            predicted = drawn[output.name][:, is_left_out] + discrepancy
            if measured.censored is not None:
                predicted = _censored_alike(predicted, measured.values[is_left_out], measured.censored[is_left_out])
            scores[output.name] = score(output.backward(predicted), output.backward(measured.values[is_left_out]))

        if output.discrepancy:
            for place, at_place in zip(places, elsewhere, strict=True):
                at_place[output.name] = _draw_discrepancy(problem, output, ~is_left_out, values, simulated, place, rng)
    return {"values": values, "scores": scores, "elsewhere": elsewhere}


def _censored_alike(predicted: Array, limits: Array, sides: Array) -> Array:
    """Return predictions (draws, values) as they would be recorded: any beyond a censored value, as its limit."""
    return np.where(sides * (predicted - limits) > 0, limits, predicted)


def _draw_discrepancy(
    problem: Problem,
    output: Output,
    is_kept: Array,
    values: Array,
    simulated: Array,
    place: Place,
    rng: np.random.Generator,
) -> Array:
    """Draw an output's discrepancy at a place for each row of values, as (rows, points); or a 0, if it has none.

    It is conditioned on the residuals of `simulated` (rows, measured values) at the measurements that `is_kept` marks.
    """
    if not output.discrepancy or not output.measured:
        return np.zeros(1)
    residuals = (output.measured.values - simulated)[:, is_kept]
    field = GPDiscrepancy(problem.prior, problem.data, output, np.flatnonzero(is_kept), [place])
    return field.draw(values, residuals, rng)
