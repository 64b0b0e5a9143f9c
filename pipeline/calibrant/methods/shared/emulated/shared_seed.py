"""Noticing that the runs which were kept or imported all had one seed.

Such runs are a smooth function of the inputs, so no emulator can average their scatter away. They share one error.
"""

import numpy as np

from calibrant import spelling
from calibrant.checks.warning import ResultWarning
from calibrant.forward.scatter.smoothing import fit_smoother, smoother_from
from calibrant.learn.design.nearness import near
from calibrant.learn.emulator.scatter.fitting import as_smooth
from calibrant.learn.emulator.survey import Survey
from calibrant.learn.problem import Problem
from calibrant.methods.shared.scatter import NEAR_RUNS
from calibrant.store.ledger import SEED, Ledger

# They matter if they are this share of the runs near the posterior. The mean then takes that share of their error.
_LEAST_SHARE = 0.1
# They are taken to share a seed if they scatter by less than this share of what the runs with seeds of their own do.
_MOST_SCATTER = 0.25


def shared_seed_warnings(problem: Problem, ledger: Ledger, survey: Survey) -> list[ResultWarning]:
    """Warn if the runs that got no seed from the campaign hardly scatter among themselves, though the others do."""
    if not problem.stochastic:
        return []
    for training, link in zip(survey.fitted.trainings, survey.fitted.links, strict=True):
        is_unseeded = ledger[SEED][training.rows] == 0
        is_near = np.isin(np.arange(len(training.x)), near(training.region, training.x, survey.values, NEAR_RUNS))
        are_enough = is_unseeded.sum() >= len(training.region.names) + 3
        if not are_enough or not _LEAST_SHARE <= is_unseeded[is_near].mean() < 1:
            continue

        emulator = as_smooth(link.emulator)
        x = training.x[is_unseeded]
        curves = emulator.curves[is_unseeded]
        alone = smoother_from(fit_smoother(x, curves, emulator.scale, None, "constant"), x, curves, emulator.scale)
        of_unseeded = alone.scatter()[is_near[is_unseeded]] / emulator.scale
        of_seeded = emulator.scatter()[is_near & ~is_unseeded] / emulator.scale
        if np.mean(of_unseeded**2) < _MOST_SCATTER**2 * np.mean(of_seeded**2):
            message = (
                f"The {is_unseeded.sum()} runs that were kept or imported hardly scatter in '{training.output.name}', "
                "though the new ones do. If they all had one seed, they share an error that the intervals leave out. "
                f"Start again with {spelling.flag('fresh')}, and without any table of such runs."
            )
            return [ResultWarning("emulator-error", message)]
    return []
