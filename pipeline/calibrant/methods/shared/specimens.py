"""How specimens appear in a calibration and in its warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from calibrant.learn.problem import Problem
from calibrant.methods.shared.calibration import Calibration
from calibrant.model.priors.specimens import Specimens


def describe_experiment(problem: Problem, index: int) -> str:
    """Name an experiment and its specimens' values for a message, like "experiment 'A' (k[A], offset[left])"."""
    populations = problem.prior.populations
    names = [population.specimen_names[population.specimen_of_experiment[index]] for population in populations]
    return f"experiment '{problem.data.experiments[index].name}' ({', '.join(names)})"


def with_specimens_apart(specimens: Specimens, calibration: Calibration) -> Calibration:
    """Return a calibration whose posterior has only the prior's axes, with all other columns as its `extra`."""
    if not specimens.populations:
        return calibration

    values = calibration.posterior.values
    axis_count = len(specimens.prior.axes)
    extra = {name: values[..., index] for index, name in enumerate(specimens.names) if index >= axis_count}

    populations: dict[str, Any] = {}
    for population in specimens.populations:
        new = values[..., specimens.names.index(population.name)]
        of_new = {f"q{percent:g}": float(np.percentile(new, percent)) for percent in (2.5, 50, 97.5)}
        populations[population.name] = {"per": population.per, "labels": list(population.labels), "new": of_new}
    return replace(
        calibration,
        posterior=replace(calibration.posterior, values=values[..., :axis_count]),
        extra=extra,
        held=list(specimens.columns),
        details={**calibration.details, "specimens": populations},
    )
