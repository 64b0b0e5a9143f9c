"""A calibration's arrays, in the groups that the store keeps. They have ArviZ's names where it has one."""

import re

import numpy as np

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.hashing import generator
from calibrant.infer.draws import Posterior
from calibrant.methods.shared.calibration import Calibration, predictive_draws, predictive_values
from calibrant.methods.shared.mode import log_densities
from calibrant.methods.shared.quantities import draws_by_name, units_by_name
from calibrant.model.data.measurements import Measured, Output
from calibrant.model.misfit.draws import MisfitDraws
from calibrant.store.results import Group, Variable, record_as_variable

_PRIOR_DRAWS = 4000
_DENSITY_POINTS = 300
_CHAIN_AND_DRAW = ("chain", "draw")


def groups_of(campaign: Campaign, calibration: Calibration) -> dict[str, Group]:
    """Return all of a finished calibration's groups of arrays, by name."""
    groups = {
        "posterior": _posterior(campaign, calibration),
        "sample_stats": _sample_stats(campaign, calibration.posterior),
        "prior": _prior(campaign),
        "prior_density": _prior_density(campaign, calibration),
        "observed_data": observed_data(campaign),
        "posterior_predictive": _posterior_predictive(campaign, calibration),
        "constant_data": constant_data(campaign),
    }
    if calibration.discrepancy:
        groups["discrepancy"] = _discrepancy(campaign, calibration)
    if calibration.misfit:
        groups["misfit"] = _misfit(campaign, calibration, calibration.misfit)
    return groups | dict(calibration.groups)


def _posterior(campaign: Campaign, calibration: Calibration) -> Group:
    """Return each quantity's draws, with its unit."""
    chain_count, chain_length, _ = calibration.posterior.values.shape
    units = units_by_name(campaign)

    group = _draw_labels(chain_count, np.arange(chain_length))
    draws_of = draws_by_name(campaign, calibration)
    for population in campaign.prior.populations:
        draws = np.stack([draws_of.pop(name) for name in population.specimen_names], axis=-1)
        attributes = _unit_attribute(units[population.name])
        group[population.name] = Variable((*_CHAIN_AND_DRAW, population.per), draws, attributes)
        group[population.per] = Variable((population.per,), np.array(population.labels))
    for name, draws in draws_of.items():
        group[name] = Variable(_CHAIN_AND_DRAW, draws, _unit_attribute(units.get(name, "")))
    return group


def _sample_stats(campaign: Campaign, posterior: Posterior) -> Group:
    """Return each draw's log-likelihood, and `lp`, which is that plus the log-density of the prior."""
    chain_count, chain_length, _ = posterior.values.shape
    log_likelihood = posterior.chains.log_likelihood

    group = _draw_labels(chain_count, np.arange(chain_length))
    group["lp"] = Variable(_CHAIN_AND_DRAW, log_densities(campaign, posterior))
    group["total_log_likelihood"] = Variable(_CHAIN_AND_DRAW, log_likelihood)
    return group


def _prior(campaign: Campaign) -> Group:
    """Return draws of the prior as one chain. Upstream parameters and specimens are left out."""
    prior = campaign.prior
    rng = generator(campaign.seed, "prior")
    values = prior.values(prior.draw(_PRIOR_DRAWS, rng))
    left_out = campaign.prior.with_role("upstream")

    group = _draw_labels(1, np.arange(_PRIOR_DRAWS))
    left_out += prior.specimens.columns
    for name, marginal in prior.specimens.hyperpriors.items():
        group[name] = Variable(_CHAIN_AND_DRAW, marginal.quantile(rng.random((1, _PRIOR_DRAWS))))
    for index, name in enumerate(prior.names):
        if name not in left_out:
            group[name] = Variable(_CHAIN_AND_DRAW, values[None, :, index])
    return group


def _prior_density(campaign: Campaign, calibration: Calibration) -> Group:
    """Return rows of values about each posterior, and of its prior's density there.

    Upstream parameters are left out, and so are constrained ones, whose prior is not that of their keys alone.
    """
    prior = campaign.prior
    constrained = {name for constraint in prior.constraints for part in constraint.conditions for name in part.names}
    marginals = {axis.name: axis.prior for axis in prior.axes if axis.role != "upstream"} | prior.specimens.hyperpriors
    group = {"row": Variable(("row",), np.array(["value", "density"]))}
    for name, draws in draws_by_name(campaign, calibration).items():
        if name in marginals and name not in (*constrained, "row", "position"):
            low, high = np.quantile(draws, [0.001, 0.999])
            values = np.linspace(low - (high - low) / 3, high + (high - low) / 3, _DENSITY_POINTS)
            group[name] = Variable(("row", "position"), np.array([values, np.exp(marginals[name].log_density(values))]))
    return group


def observed_data(campaign: Campaign) -> Group:
    """Return each output's measured values, on the user's scale.

    Censored values add `<output>_censored`: 1 where the truth lies above the value, −1 below, else 0.
    """
    group = {}
    for output, measured in campaign.data.observed:
        labels = _point_labels(campaign, output, measured)
        if measured.censored is not None:
            labels[f"{output.name}_censored"] = Variable((_point_dimension(output),), measured.censored.astype(int))
        attributes = _output_attributes(campaign, output, labels)
        group[output.name] = Variable((_point_dimension(output),), output.backward(measured.values), attributes)
        group |= labels
    return group


def _posterior_predictive(campaign: Campaign, calibration: Calibration) -> Group:
    """Return draws of what might be measured, on the user's scale: the simulator, plus noise and any discrepancy."""
    values = predictive_values(campaign, calibration.posterior)
    draw_indices = predictive_draws(campaign, calibration.posterior)
    rng = generator(campaign.seed, "noise")
    about = dict(calibration.simulated)
    if calibration.misfit:
        for name in calibration.misfit.allowance.summaries:
            added = calibration.discrepancy.get(name, 0.0) + calibration.misfit.noise(name, about[name], rng)
            about[name] = about[name] + added
    drawn = campaign.model.errors.sample_measurements(about, values, rng)

    group = _draw_labels(len(values) // len(draw_indices), draw_indices)
    for output, measured in campaign.data.observed:
        predicted = drawn[output.name]
        if output.discrepancy:
            predicted = predicted + calibration.discrepancy[output.name]
        predicted = output.backward(predicted).reshape(-1, len(draw_indices), len(measured.values))

        labels = _point_labels(campaign, output, measured)
        dimensions = (*_CHAIN_AND_DRAW, _point_dimension(output))
        group[output.name] = Variable(dimensions, predicted, _output_attributes(campaign, output, labels))
        group |= labels
    return group


def _discrepancy(campaign: Campaign, calibration: Calibration) -> Group:
    """Return the discrepancy of each output that has one, on its transformed scale, at the predictive's draws."""
    row_count = len(predictive_values(campaign, calibration.posterior))
    draw_indices = predictive_draws(campaign, calibration.posterior)

    group = _draw_labels(row_count // len(draw_indices), draw_indices)
    for output, measured in campaign.data.observed:
        if output.name in calibration.discrepancy:
            unit = "dB" if output.spectrum else output.transform or campaign.unit_of(output.name)
            draws = calibration.discrepancy[output.name].reshape(-1, len(draw_indices), len(measured.values))
            group[output.name] = Variable((*_CHAIN_AND_DRAW, _point_dimension(output)), draws, _unit_attribute(unit))
            group |= _point_labels(campaign, output, measured)
    return group


def _misfit(campaign: Campaign, calibration: Calibration, misfit: MisfitDraws) -> Group:
    """Return all that predictions need of an allowance for misfit, with the labels of the draws that it is for."""
    draw_indices = predictive_draws(campaign, calibration.posterior)
    labels = _draw_labels(len(misfit.components) // len(draw_indices), draw_indices)
    return labels | {"allowance": record_as_variable(misfit.to_record())}


def constant_data(campaign: Campaign) -> Group:
    """Return each experiment's name and controls."""
    experiments = campaign.data.experiments
    dimensions = ("experiment",)
    group = {
        "experiment": Variable(dimensions, np.arange(len(experiments))),
        "experiment_name": Variable(dimensions, np.array([experiment.name for experiment in experiments])),
    }
    for control in campaign.data.controls:
        name = control.name
        if name in group:  # A control may itself be called `experiment`.
            name += "_"
        settings = np.array([experiment.controls[control.name] for experiment in experiments])
        group[name] = Variable(dimensions, settings, _unit_attribute(campaign.unit_of(control.name)))
    return group


def _draw_labels(chain_count: int, draw_indices: Array) -> dict[str, Variable]:
    """Return the variables that label the dimensions `chain` and `draw`."""
    return {"chain": Variable(("chain",), np.arange(chain_count)), "draw": Variable(("draw",), draw_indices)}


def _point_dimension(output: Output) -> str:
    """Return the name of the dimension along which an output's measured values lie."""
    return f"{output.name}_point"


def _point_labels(campaign: Campaign, output: Output, measured: Measured) -> dict[str, Variable]:
    """Return the labels of an output's measured values: `<output>_experiment`, and each `<output>_<coordinate>`.

    Dates are days from the attribute `origin`. A path has `<output>_leg` too, which counts from 1.
    """
    dimensions = (_point_dimension(output),)
    labels = {f"{output.name}_experiment": Variable(dimensions, measured.experiment)}
    if measured.coordinate is None:
        return labels
    if output.spectrum:
        return labels | {f"{output.name}_frequency": Variable(dimensions, measured.coordinate)}

    frame = campaign.frame
    for name, values in frame.given(measured.coordinate).items():
        attributes = {"origin": frame.origin} if frame.origin and name == frame.dated else {}
        attributes = attributes or _unit_attribute(campaign.unit_of(name))
        labels[f"{output.name}_{name}"] = Variable(dimensions, values, attributes)
    if frame.is_path:
        legs = frame.place_array[measured.coordinate.astype(int), 0]
        labels.setdefault(f"{output.name}_leg", Variable(dimensions, legs.astype(int) + 1))
    return labels


def _output_attributes(campaign: Campaign, output: Output, labels: Group) -> dict[str, str]:
    """Return the attributes that give an output's unit, and tell xarray which variables label its values."""
    attributes = _unit_attribute("dB" if output.spectrum else campaign.unit_of(output.name))
    if all(re.fullmatch(r"[\w-]+", name) for name in labels):  # xarray splits this attribute at spaces.
        attributes["coordinates"] = " ".join(labels)
    return attributes


def _unit_attribute(unit: str) -> dict[str, str]:
    # Not "units", from which xarray would make dates of a parameter in "days since …".
    return {"unit": unit} if unit else {}
