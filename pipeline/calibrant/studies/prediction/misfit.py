"""Carrying an allowance for misfit into predictions, each of which is of a new experiment."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import CampaignError
from calibrant.hashing import generator
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Output
from calibrant.model.misfit.draws import MisfitDraws
from calibrant.studies.prediction.points import Setting

log = logging.getLogger(__name__)

# The allowance has long tails. So it is drawn several times for each of the posterior's draws, if those are fewer.
_FEWEST_DRAWS = 2000


def with_misfit(problem: Problem, settings: list[Setting], misfit: MisfitDraws) -> list[Setting]:
    """Return the settings with the allowance's probes before their draws, and the means to draw it there."""
    count = len(misfit.components)
    repeated = misfit.take(np.tile(np.arange(count), max(_FEWEST_DRAWS // count, 1)))
    normal = generator(problem.seed, "misfit", "prediction").standard_normal(len(repeated.components))

    probes = misfit.allowance.probe_values(problem.prior)
    enlarged = []
    for setting in settings:
        values = np.vstack([probes, setting.values])
        draw = partial(_draw, repeated, normal, setting)
        enlarged.append(replace(setting, values=values, misfit=draw, probe_count=len(probes)))
    return enlarged


def note_unknown_errors(problem: Problem) -> None:
    """Log which outputs' predictions cannot hold the simulator's own error."""
    names = [output.name for output in problem.data.outputs if output.measured is None or output.spectrum]
    if names:
        log.warning(
            "The simulator misfits, and no measurement shows its own error in %s. Those intervals hold only the "
            "uncertainty of the parameters.",
            ", ".join(f"'{name}'" for name in names),
        )


def _draw(
    misfit: MisfitDraws, normal: Array, setting: Setting, output: Output, at_probes: Array, columns: slice
) -> Array | None:
    """Draw the simulator's error in an output at some of a setting's points, or return None if that is not known."""
    if output.name not in misfit.allowance.summaries or output.measured is None or output.spectrum:
        return None
    transformed = output.forward(at_probes)
    if not np.isfinite(transformed[0]).all():
        raise CampaignError(
            f"{setting.place}: the simulator cannot give '{output.name}' here at its best fit. Mend it."
        )
    coordinate = None
    if output.measured.coordinate is not None and setting.coordinates is not None:
        coordinate = setting.coordinates[columns]
        transformed = np.broadcast_to(transformed, (len(transformed), len(coordinate)))
    return misfit.in_new_experiment(output.name, setting.controls, coordinate, transformed, normal)
