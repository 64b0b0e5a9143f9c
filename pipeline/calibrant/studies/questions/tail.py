"""The chance of passing a limit, however small, by subset simulation.

That is Au and Beck's "Estimation of small failure probabilities in high dimensions by subset simulation". Each level
keeps the tenth of its samples that come nearest to the limit, and lets them wander among those that come as near. A
sample's *margin* is how far its value lies beyond the limit, on the rarer side.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from calibrant.arrays import Array
from calibrant.studies.questions.response import Response, Samples

SURE = 2.0
"""The emulators are taken to be sure of a sample's side of the limit if it lies so many of their sds from it."""

_STEPS = 10
"""A level keeps one sample in so many, and each of those then takes so many steps."""

_MOST_LEVELS = 8

# A third of the steps try another draw as well. The scores' steps shorten from the second figure as the tail thins.
_SHARE_OF_NEW_DRAWS = 1 / 3
_FIRST_STEP = 0.8

# The posterior's sampling error is judged by so many stretches of its draws.
_STRETCHES = 20

# A tail that rests on fewer draws than this may be far heavier among the draws that were never made.
_FEWEST_DRAWS_IN_TAIL = 20

# One in so many of the last level's samples counts as in the tail, even if it stays short of the limit.
_NEAREST_SHARE = 250


class Population(NamedTuple):
    """Weighted samples of the whole distribution, which crowd in its tail."""

    samples: Samples
    margins: Array
    sds: Array
    """Of the emulators' error."""
    weights: Array

    @classmethod
    def joined(cls, parts: list["Population"], weight: float = 1.0) -> "Population":
        samples = Samples(*(np.concatenate(arrays) for arrays in zip(*(part.samples for part in parts), strict=True)))
        margins, sds, weights = (np.concatenate(arrays) for arrays in zip(*(part[1:] for part in parts), strict=True))
        return cls(samples, margins, sds, weight * weights)

    def take(self, rows: Array) -> "Population":
        return Population(self.samples.take(rows), self.margins[rows], self.sds[rows], self.weights[rows])

    @property
    def reach(self) -> Array:
        """The largest margin that each sample may have."""
        return self.margins + SURE * self.sds

    @property
    def chances(self) -> Array:
        """Each sample's chance of lying beyond the limit, with the emulators' error cut off where they are sure."""
        with np.errstate(all="ignore"):
            chances = special.ndtr(np.nan_to_num(self.margins / self.sds, nan=-np.inf))
        cut = special.ndtr(-SURE)
        return np.asarray(np.clip((chances - cut) / (1 - 2 * cut), 0, 1))

    @property
    def probability(self) -> float:
        return float(self.weights @ self.chances)

    @property
    def bounds(self) -> tuple[float, float]:
        """The probability if the emulators erred to either side at all samples together."""
        return float(self.weights @ (self.margins - SURE * self.sds > 0)), float(self.weights @ (self.reach > 0))

    @property
    def in_tail(self) -> Array:
        """A mask of the samples that may lie beyond the limit; or, if there are few, of those that come nearest."""
        reach = self.reach
        nearest_count = max(np.sum(self.weights == self.weights.min()) // _NEAREST_SHARE, 1)
        return np.asarray((reach > 0) | (reach >= np.sort(reach)[-nearest_count]))


@dataclass(frozen=True)
class Tail:
    """The side of a question's limit that is the rarer."""

    response: Response
    limit: float
    side: float
    """1 for above, and −1 for below."""

    def evaluated(self, samples: Samples, weight: float) -> Population:
        values, sds = self.response(samples)
        return Population(samples, self.side * (values - self.limit), sds, np.full(len(values), weight))

    def population(self, size: int, rng: np.random.Generator) -> Population:
        """Return one subset simulation with `size` samples in each level; or every draw, if no control is uncertain."""
        count = self.response.error.count
        dimensions = self.response.dimensions
        if not dimensions:
            return self.evaluated(Samples(np.arange(count), np.empty((count, 0))), 1 / count)

        level = self.evaluated(
            Samples(rng.integers(count, size=size), rng.standard_normal((size, dimensions))), 1 / size
        )
        outer_parts = []
        for depth in range(1, _MOST_LEVELS):
            threshold = np.sort(level.reach)[-size // _STEPS - 1]
            is_seed = level.reach > threshold
            if threshold >= 0 or not is_seed.any():
                break
            outer_parts.append(level.take(~is_seed))
            seeds = level.take(np.resize(rng.permutation(np.flatnonzero(is_seed)), size // _STEPS))
            level = self._wander(seeds, threshold, _FIRST_STEP / np.sqrt(depth), level.weights[is_seed].sum(), rng)
        return Population.joined([*outer_parts, level])

    def _wander(
        self, current: Population, threshold: float, step: float, mass: float, rng: np.random.Generator
    ) -> Population:
        """Return all the steps of chains that stay beyond a threshold. Their proposals keep the scores normal."""
        size = len(current.weights)
        states = []
        for _ in range(_STEPS):
            draws, scores = current.samples
            is_redrawn = rng.random(size) < _SHARE_OF_NEW_DRAWS
            draws = np.where(is_redrawn, rng.integers(self.response.error.count, size=size), draws)
            scores = np.sqrt(1 - step**2) * scores + step * rng.standard_normal(scores.shape)
            proposed = self.evaluated(Samples(draws, scores), 0.0)
            current = Population.joined([current, proposed]).take(np.arange(size) + size * (proposed.reach > threshold))
            states.append(current)
        return Population.joined(states)._replace(weights=np.full(size * _STEPS, mass / (size * _STEPS)))


def sampling_variance(population: Population, posterior_draws: int) -> float:
    """Return the variance that the probability has from the posterior's finite draws, by batch means."""
    stretches = population.samples.draws % posterior_draws * _STRETCHES // posterior_draws
    shares = np.bincount(stretches, population.weights * population.chances, _STRETCHES)
    return float(_STRETCHES * shares.var(ddof=1))


def probability_interval(population: Population, variance: float, effective_draws: float) -> tuple[float, float]:
    """Return a 95% interval for the emulators' error together with a sampling error of this `variance`.

    The latter is that of a Poisson count with the same relative variance (Fay and Feuer), which suits rare events.
    """
    probability = population.probability
    low, high = population.bounds
    if probability > 0 and variance > 0:
        count = probability**2 / variance
        low *= stats.gamma.ppf(0.025, count) / count
        high *= stats.gamma.ppf(0.975, count + 1) / count

    tail = population.take(population.in_tail)
    by_draw = np.bincount(tail.samples.draws, tail.weights * (tail.chances if probability > 0 else 1))
    none_seen = -np.log(0.025)  # The largest mean of a count that was 0.
    if by_draw.sum() ** 2 <= _FEWEST_DRAWS_IN_TAIL * np.sum(by_draw**2):
        high = max(high, probability + none_seen / effective_draws)
    return float(low), float(min(max(high, none_seen * population.weights.min()), 1))
