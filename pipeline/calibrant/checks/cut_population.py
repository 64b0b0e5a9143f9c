"""The warning `prior-conflict` for an estimated population that a constraint cuts deeply.

Bounds truncate a population, whose density is then divided by the share that they leave. For any other constraint that
share is not known, so the population is estimated as if it were whole. That is right while little of it is cut off.
"""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.caution import Caution
from calibrant.hashing import generator
from calibrant.learn.problem import Problem
from calibrant.model.priors.specimens import Specimens

# Cutting this share off a normal population's end narrows it by a tenth.
_HARMLESS_SHARE = 0.05


def cut_populations(problem: Problem, draws_by_name: Mapping[str, Array]) -> list[Caution]:
    """Warn of each constraint that rules out much of the estimated populations, at the posterior's draws."""
    specimens = problem.prior.specimens
    if not specimens.populations or not problem.prior.constraints:
        return []
    estimated = [population.name for population in specimens.populations if population.is_estimated]
    values = _with_new_specimens(specimens, draws_by_name, generator(problem.seed, "cut populations"))

    cautions = []
    for constraint in problem.prior.constraints:
        names = [name for name in estimated if constraint.as_bounds(name, problem.prior.fixed) is None]
        share = 1 - np.mean(constraint.holds(values))
        if names and share > _HARMLESS_SHARE:
            message = (
                f'"{constraint.text}" rules out {share:.0%} of the population that was found for {", ".join(names)}. '
                "That population was estimated as if it were whole, so a new specimen is predicted too far from the "
                "limit. Make a difference or a ratio the parameter, with a bound, and have the simulator do the rest."
            )
            cautions.append(Caution("prior-conflict", message))
    return cautions


def _with_new_specimens(
    specimens: Specimens, draws_by_name: Mapping[str, Array], rng: np.random.Generator
) -> dict[str, Array | float]:
    """Return each parameter's draws (draws, 1). Those with `per` are of new specimens, whatever the constraints."""
    columns = {name: draws.reshape(-1, 1) for name, draws in draws_by_name.items()}
    shape = next(iter(columns.values())).shape
    new = {population.name: population.draw(shape, columns, rng) for population in specimens.populations}
    return {**columns, **new, **specimens.prior.fixed}
