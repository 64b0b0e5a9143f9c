"""The user's cheap model (`mean`). An emulator then learns only the simulator's difference from it."""

from collections.abc import Mapping, Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import CampaignError
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Case, Output, case_of, describe_inputs
from calibrant.simulators import jobs
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import process_for


def cheap_model_grid(problem: Problem, case: Case, coordinates: Array | None) -> Array | None:
    """Return the coordinates to give the cheap model: all that were measured in the case, and `coordinates` too.

    Its results may depend on what it is given, so it must get the same where it is subtracted and where it is added.
    """
    measured_grid = problem.data.grids.get(case_of(dict(case)))
    if coordinates is None or measured_grid is None:
        return measured_grid
    return np.union1d(measured_grid, coordinates)


def cheap_curves(
    problem: Problem,
    output: Output,
    all_inputs: Sequence[Mapping[str, float | str]],
    grid: Array | None,
    coordinates: Array | None,
    experiment: int,
) -> Array | float:
    """Run the cheap model on `grid`, and return an output's transformed values as (inputs, `coordinates`).

    Returns 0 if there is no cheap model or no inputs, or if the output is not measured. `experiment` is the one whose
    times a spectrum is taken at. Raises `CampaignError` if the cheap model fails.
    """
    model = problem.cheap_model
    if model is None or output.measured is None or not all_inputs:
        return 0.0

    calls = [(inputs, grid, None) for inputs in all_inputs]
    results = process_for(model).map(jobs.run, calls)

    curves = []
    for inputs, result in zip(all_inputs, results, strict=True):
        try:
            if isinstance(result, RunFailure):
                raise result
            curve = output.observe(result, problem.data.coordinate, coordinates, experiment)
            output.require_logarithm(curve)
        except RunFailure as failure:
            raise CampaignError(f"the cheap model `mean` fails at {describe_inputs(inputs)}: {failure}") from None
        curves.append(curve)
    return np.array(curves)
