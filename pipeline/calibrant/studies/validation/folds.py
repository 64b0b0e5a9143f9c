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
from calibrant.model.errors.discrepancy import Place
from calibrant.model.model import Model
from calibrant.store.records import Record
from calibrant.studies.validation.misfit import sample_with_own_allowance, with_allowance_added

VERSION = 5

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
    "elsewhere", for each place, draws of the discrepancy of each output that has one. Under an allowance for
    misfit, "misfit" has the draws of the fold's own.
    """
    problem, folds, score = shared
    experiment, places = item
    rng = generator(problem.seed, "fold", experiment)

    measured_count = sum(len(measured.values) for _, measured in problem.data.observed)
    most_draws = max(_FEWEST_DRAWS, _MOST_NUMBERS // measured_count)
    misfit = None
    if problem.data.allowance:
        assert isinstance(folds, ModelFolds)
        values, misfit = sample_with_own_allowance(
            problem, folds.model, folds.draws, experiment, min(folds.count, most_draws), rng
        )
    else:
        values = folds.sample(experiment, rng)[:most_draws]

    simulated = folds.simulate(experiment, values, rng)
    if misfit:
        at_probes = folds.simulate(experiment, misfit.allowance.probe_values(problem.prior), rng)
        simulated = with_allowance_added(problem.data, misfit, experiment, simulated, at_probes, rng)
    errors = problem.model.errors
    drawn = errors.sample_measurements(simulated, values, rng)

    elsewhere: list[dict[str, Array]] = [{} for _ in places]
    for name, discrepant in errors.with_discrepancy.items():
        at_left_out, at_places = discrepant.sample_without(experiment, places, simulated[name], values, rng)
        drawn[name][:, discrepant.measured.experiment == experiment] += at_left_out
        for by_output, discrepancy in zip(elsewhere, at_places, strict=True):
            by_output[name] = discrepancy

    scores = {}
    for output, measured in problem.data.observed:
        is_left_out = measured.experiment == experiment
        if is_left_out.any():
            predicted = drawn[output.name][:, is_left_out]
            if measured.censored is not None:
                predicted = _censored_alike(predicted, measured.values[is_left_out], measured.censored[is_left_out])
            scores[output.name] = score(output.backward(predicted), output.backward(measured.values[is_left_out]))
    return {"values": values, "scores": scores, "elsewhere": elsewhere, "misfit": misfit and misfit.to_record()}


def _censored_alike(predicted: Array, limits: Array, sides: Array) -> Array:
    """Return predictions (draws, values) as they would be recorded: any beyond a censored value, as its limit."""
    return np.where(sides * (predicted - limits) > 0, limits, predicted)
