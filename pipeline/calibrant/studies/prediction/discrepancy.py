"""Drawing the discrepancy, the true system less the simulator, at the points of a prediction."""

from collections.abc import Mapping
from dataclasses import replace

from calibrant.arrays import Array
from calibrant.hashing import generator
from calibrant.learn.problem import Problem
from calibrant.model.errors.discrepancy import EXPERIMENT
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
    discrepant = problem.model.errors.with_discrepancy
    settings = []
    for setting in points.settings:
        place = ({**setting.controls, EXPERIMENT: _named_experiment(problem, setting)}, setting.coordinates)
        drawn = {}
        for name, errors in discrepant.items():
            is_cheap = len(errors.measured.values) + len(setting.rows) < _CHEAP_SIZE
            times = _REPEATS_IF_CHEAP if is_cheap else 1
            rng = generator(problem.seed, "elsewhere", name)
            drawn[name] = errors.interpolate(stored[name], values, place, rng, times)
        settings.append(replace(setting, discrepancy=drawn))
    return replace(points, settings=settings)


def _named_experiment(problem: Problem, setting: Setting) -> int:
    """Return the index of the one experiment that has a setting's specimens and controls, or else −1 for a new one."""
    matches = [
        index
        for index, experiment in enumerate(problem.data.experiments)
        if experiment.controls == setting.controls and problem.prior.specimens.labels_of(index) == setting.labels
    ]
    return matches[0] if len(matches) == 1 else -1
