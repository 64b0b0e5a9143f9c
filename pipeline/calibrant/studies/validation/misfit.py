"""A fold of a campaign with an allowance for misfit. It finds its own, which has not seen the experiment left out."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import CampaignError
from calibrant.infer.misfit.estimation import estimate_allowance
from calibrant.infer.posterior import sample_near
from calibrant.infer.target import Target
from calibrant.learn.problem import Problem
from calibrant.model.data.data import Data
from calibrant.model.errors.errors import Errors
from calibrant.model.forward import Outputs
from calibrant.model.misfit.draws import MisfitDraws
from calibrant.model.model import Model


def sample_with_own_allowance(
    problem: Problem, model: Model, draws: Array, experiment: int, count: int, rng: np.random.Generator
) -> tuple[Array, MisfitDraws | None]:
    """Return about `count` draws (rows) of the posterior without an experiment, and those of its allowance.

    `model` and `draws` are of all the experiments. There is no allowance if only that experiment's outputs had one.
    """
    assert problem.data.allowance is not None
    stated_data = problem.as_stated().data
    fold = replace(model, data=stated_data, errors=Errors(model.prior, stated_data)).without(experiment)
    names = [output.name for output, _ in fold.data.measured if output.name in problem.data.allowance.summaries]
    if not names:
        return sample_near(Target.of(fold), draws, count, rng), None

    allowance = estimate_allowance(fold, names, draws, draws, rng, is_rejected=True)
    if allowance is None:
        raise CampaignError("the simulator fails in the middle of the posterior, so no fold can be made. Mend it.")
    data = allowance.applied_to(fold.data)
    fold = replace(fold, data=data, errors=Errors(model.prior, data))
    values = sample_near(Target.of(fold), draws, count, rng)
    return values, MisfitDraws.given(data, fold.forward.mean(values), rng)


def with_allowance_added(
    data: Data,
    misfit: MisfitDraws,
    experiment: int,
    simulated: Mapping[str, Array],
    at_probes: Mapping[str, Array],
    rng: np.random.Generator,
) -> Outputs:
    """Return the `simulated` outputs plus all that the allowance adds in one experiment, as if that were new."""
    controls = data.experiments[experiment].controls
    outputs = dict(simulated)
    for output, measured in data.observed:
        own = measured.experiment == experiment
        if output.name in misfit.allowance.summaries and own.any():
            about = simulated[output.name][:, own]
            coordinate = None if measured.coordinate is None else measured.coordinate[own]
            stretch = misfit.new_stretch(output.name, controls, coordinate, at_probes[output.name][:, own])
            (error,) = misfit.in_new_experiments([stretch], rng)
            outputs[output.name] = outputs[output.name].copy()
            outputs[output.name][:, own] = about + error + misfit.noise(output.name, about, rng)
    return outputs
