"""Models that are built with no file and no process."""

import numpy as np

from calibrant.infer.job import Job, Settings
from calibrant.infer.posterior import sample
from calibrant.infer.target import Target
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Control, Experiment, Measured, Noise, Output
from calibrant.model.errors.errors import Errors
from calibrant.model.forward import Function
from calibrant.model.model import Model
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.population import Population
from calibrant.model.priors.prior import Axis, Prior


def uniform(name, lower, upper, **others):
    return Axis(name, Marginal.create("uniform", lower=lower, upper=upper), **others)


def normal(name, mu, sigma, **others):
    return Axis(name, Marginal.create("normal", mu=mu, sigma=sigma), **others)


def population(axis, specimen_of_experiment, per="experiment", **moments):
    """A parameter's specimens, which are labelled by their numbers. `mu` and `sigma` may be priors."""
    specimen_of_experiment = np.array(specimen_of_experiment)
    labels = tuple(str(number) for number in range(specimen_of_experiment.max() + 1))
    return Population(axis.name, per, labels, specimen_of_experiment, axis.prior, **moments)


def curves(t, y, sd=0.05, loads=None, discrepancy=None, **noise):
    """Data of one output `y` (experiments, points) along `t`. Each experiment may have a control `load`."""
    y = np.atleast_2d(y)
    experiment = np.repeat(np.arange(len(y)), len(t))
    measured = Measured(experiment, np.tile(t, len(y)), y.ravel(), Noise(np.full(y.size, sd), **noise))
    output = Output("y", "curve", None, measured, discrepancy=discrepancy)
    settings = [{}] * len(y) if loads is None else [{"load": float(load)} for load in loads]
    experiments = tuple(Experiment(str(number), controls, t) for number, controls in enumerate(settings))
    return Data((output,), experiments, () if loads is None else (Control("load", is_text=False),), "t")


def model_of(function, data, *axes, **prior):
    """The model of y = function(t, **parameters, **controls), whose arguments are broadcast against each other."""
    prior = Prior(axes, {}, **prior)
    ((_, measured),) = data.measured
    controls = {
        control.name: np.array([entry.controls[control.name] for entry in data.experiments])[measured.experiment]
        for control in data.controls
    }

    def outputs(values):
        own = prior.specimens.of_experiments(values)
        own = own[:, measured.experiment] if prior.populations else own
        parameters = {name: own[..., index] for index, name in enumerate(prior.parameters)}
        return {"y": function(measured.coordinate, **parameters, **controls)}

    return Model(prior, Function(data, outputs), Errors(prior, data), data)


def decay_model(*axes, amplitude=lambda a: a):
    """The model of y = amplitude(a, …) exp(-b t), with the measurements of `helpers.decay`."""
    t = np.linspace(0, 4, 9)
    data = curves(t, 2 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.05, len(t)))
    return model_of(lambda t, b, **others: amplitude(**others) * np.exp(-b * t), data, *axes, uniform("b", 0.2, 1.2))


def sampled(model, seed=0, ess=1000, max_steps=3000):
    settings = Settings(particles=500, chains=16, chain_tasks=1, ess=ess, max_steps=max_steps, jumps=4)
    return sample(Job(Target.of(model), settings, seed))


def posterior_of(model, seed=0, ess=1000):
    """Each sampled quantity's mean and sd, in the form of a summary."""
    posterior = sampled(model, seed, ess)
    assert posterior.converged
    columns = np.moveaxis(posterior.values, -1, 0)
    names = model.prior.specimens.names
    moments = {name: {"mean": draws.mean(), "sd": draws.std()} for name, draws in zip(names, columns, strict=True)}
    return {"parameters": moments, "log_evidence": posterior.log_evidence}
