"""Drawing the discrepancy, the true system less the simulator, at the points of a prediction.

A *point* is one row of the user's table of controls and coordinates, and a *setting* holds those that share their
controls.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import generator
from calibrant.learn.problem import Problem
from calibrant.model.errors.discrepancy import field_given_draws
from calibrant.model.errors.noise import levels
from calibrant.studies.prediction.points import Points, Setting

# A rare short length scale carries much of the variance, so each of the posterior's draws gets several of the
# discrepancy where that is cheap: where the measured values and the new points together are fewer than this.
_CHEAP_SIZE = 200
_REPEATS_IF_CHEAP = 8


def with_discrepancy(problem: Problem, points: Points, values: Array, stored: Mapping[str, Array]) -> Points:
    """Return the points with draws of the discrepancy there, for each output that has one.

    `values` are rows of the posterior's draws. `stored` holds, by output, the discrepancy that each of them has at the
    measurements, as (draws, measured values). The new draws are conditioned on those.
    """
    settings = []
    for setting in points.settings:
        discrepancy = _draw_at_setting(problem, setting, values, stored)
        settings.append(replace(setting, discrepancy=discrepancy))
    return replace(points, settings=settings)


def _draw_at_setting(
    problem: Problem, setting: Setting, values: Array, stored: Mapping[str, Array]
) -> dict[str, Array]:
    """Return, by output, draws (draws, points) of the discrepancy at the points of one setting of the controls."""
    drawn = {}
    for output, measured in problem.data.observed:
        if not output.discrepancy:
            continue
        noise_level = float(np.median(levels(measured.noise, problem.prior, values)))
        field = field_given_draws(
            problem.prior, problem.data, output, [(setting.controls, setting.coordinates)], noise_level
        )
        repeats = _REPEATS_IF_CHEAP if field.total < _CHEAP_SIZE else 1
        rng = generator(problem.seed, "elsewhere", output.name)
        drawn[output.name] = field.draw(values, stored[output.name], rng, repeats)
    return drawn
