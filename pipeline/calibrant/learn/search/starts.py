"""Parameter sets for the search to start from, besides those that have been run."""

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.design.plan import fill_box
from calibrant.learn.design.regions import parameter_region
from calibrant.learn.problem import Problem

# A range reaches 0 if it comes within this share of its width.
_NEAR_ZERO = 0.01
# Starts shrink towards 0 by up to so many decades together, and each parameter by up to one more.
_COMMON_DECADES = 2


def over_prior(problem: Problem, rng: np.random.Generator) -> Array:
    """Return rows of values that fill the prior: twice as many as a plane needs."""
    region = parameter_region(problem)
    size = region.parameters
    spread = fill_box(problem, region, 2 * size + 3, np.empty((0, size)), rng)
    return np.array([[inputs[name] for name in region.names] for inputs in spread])


def towards_zero(problem: Problem, rng: np.random.Generator) -> Array:
    """Return rows of values whose parameters are decades smaller than their range, where that reaches 0.

    Such a range, like 0 to 1000, says little of a parameter's magnitude, yet a design tries only its top decade.
    """
    prior = problem.prior.of_parameters()
    region = parameter_region(problem)
    nearest_to_zero = np.clip(0, region.lower, region.upper)
    reaches_zero = ~region.logarithmic & (np.abs(nearest_to_zero) < _NEAR_ZERO * (region.upper - region.lower))
    if not reaches_zero.any():
        return np.empty((0, region.parameters))

    values = over_prior(problem, rng)
    decades = np.linspace(_COMMON_DECADES, 0, len(values), endpoint=False)[:, None] + rng.random(values.shape)
    values = np.where(reaches_zero, nearest_to_zero + (values - nearest_to_zero) * 10**-decades, values)
    return np.asarray(values[prior.allows(values)])
