"""Where a question needs the simulator, and how far emulators are from answering it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.hashing import generator
from calibrant.model.data.measurements import case_of
from calibrant.studies.aimed.aim import Aim, inputs_at
from calibrant.studies.aimed.emulator import Emulators
from calibrant.studies.aimed.goal import Doubt
from calibrant.studies.prediction.model_error import ModelError
from calibrant.studies.questions.quantity import Quantity
from calibrant.studies.questions.reach import is_beyond_runs
from calibrant.studies.questions.response import Response, Samples, even_scores
from calibrant.studies.questions.tail import Population, Tail, sampling_variance

TOLERANCE = 0.07
"""More runs would not change the distribution once the emulators' sd is this share of the question's."""

# Nor the probability once their error leaves a range of this share of it; or of so many sds of its sampling error.
_PROBABILITY_TOLERANCE = 0.1
_SAMPLING_SDS = 1.0

_RUNS_PER_INPUT = 10
_RUNS_FOR_A_LIMIT = 150
_FACTOR_FOR_SCATTER = 8

_JUDGED_SAMPLES = 2048
_LEVEL_SIZE = 4000

# A limit is passed in the controls' tails, so the aim's sample is so many times as wide as their priors.
_WIDENING = 1.5


@dataclass(frozen=True)
class QuestionGoal:
    quantity: Quantity
    error: ModelError

    @cached_property
    def aim(self) -> Aim:
        problem = self.error.problem
        question = self.quantity.question
        rng = generator(problem.seed, "aim")
        scores = even_scores(len(self.error.values), len(question.uncertain), rng)
        if question.limit is not None:
            scores *= _WIDENING
        inputs = inputs_at(problem, self.error.values, question.controls_at(scores))
        place = self.quantity.campaign.source.place(["questions", question.name])
        texts = dict(case_of(question.controls_at(scores)))
        return Aim(problem, place, inputs, texts, self.quantity.outputs, question.coordinates, question.digest, 0.01)

    @property
    def default_budget(self) -> int:
        if not self.quantity.outputs:
            return 0
        budget = _RUNS_PER_INPUT * self.aim.cloud.dimensions
        if self.error.problem.stochastic:
            budget *= _FACTOR_FOR_SCATTER
        return budget if self.quantity.question.limit is None else max(budget, _RUNS_FOR_A_LIMIT)

    def samples(self, count: int, rng: np.random.Generator) -> Samples:
        """Return `count` samples that take the draws evenly."""
        draws = np.resize(even_indices(self.error.count, count), count)
        return Samples(draws, rng.permutation(even_scores(count, len(self.quantity.question.uncertain), rng)))

    def tail(self, response: Response, values: Array) -> Tail | None:
        """Return the side of any limit on which the fewer of some values lie."""
        limit = self.quantity.question.limit
        return None if limit is None else Tail(response, limit, 1.0 if np.median(values) <= limit else -1.0)

    def doubt(self, emulators: Emulators, rng: np.random.Generator) -> Doubt:
        """Return the doubt about the distribution or about the probability, whichever is larger."""
        response = Response(self.quantity, self.error, emulators)
        samples = self.samples(_JUDGED_SAMPLES, rng)
        values, sds = response(samples)
        doubts = [Doubt(emulator_share(values, sds) / TOLERANCE, response.inputs(samples), sds**2)]
        tail = self.tail(response, values)
        if tail:
            doubts.append(self._doubt_of_probability(tail, tail.population(_LEVEL_SIZE, rng)))

        unsettled = [doubt for doubt in doubts if doubt.size > 1] or doubts
        needs = [doubt.needs / (doubt.needs.sum() or 1) for doubt in unsettled]
        inputs = np.vstack([doubt.inputs for doubt in unsettled])
        return Doubt(max(doubt.size for doubt in doubts), inputs, np.concatenate(needs))

    def _doubt_of_probability(self, tail: Tail, population: Population) -> Doubt:
        """Return the range that the emulators leave open. Runs are needed where they are least sure of the side.

        That follows Echard, Gayton and Lemaire, "AK-MCS: an active learning reliability method".
        """
        inputs = tail.response.inputs(population.samples)
        low, high = population.bounds
        tolerance = _PROBABILITY_TOLERANCE * population.probability
        if not tail.response.dimensions:
            tolerance = max(tolerance, _SAMPLING_SDS * np.sqrt(sampling_variance(population, len(self.error.values))))
        size = (high - low) / tolerance if tolerance else (np.inf if high else 0.0)
        if size <= 1 and is_beyond_runs(tail, population).any():
            return Doubt(2.0, inputs, population.in_tail * population.weights)
        chances = population.chances
        return Doubt(float(size), inputs, population.weights * np.sqrt(chances * (1 - chances)))


def emulator_share(values: Array, sds: Array) -> float:
    """Return the emulators' typical sd over that of the values. Rounding error counts as none."""
    return float(np.sqrt(np.mean(sds**2)) / max(values.std(), 1e-9 * np.abs(values).max(), 1e-300))
