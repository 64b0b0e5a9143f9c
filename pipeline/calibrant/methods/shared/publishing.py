"""A calibration as the store holds it: its summary, and its groups of arrays."""

import re
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.checks.bounds import at_bound
from calibrant.checks.caution import Caution
from calibrant.checks.convergence import not_converged
from calibrant.checks.identifiability import not_identified
from calibrant.checks.modes import separate
from calibrant.hashing import digest, generator
from calibrant.likelihoods.errors.draws import measurement_errors
from calibrant.methods.shared.calibration import Calibration, predictive_draws, predictive_values
from calibrant.samplers.diagnostics import Diagnostics
from calibrant.store.store import Group, Store, Variable

_PRIOR_DRAWS = 4000


def publish(campaign: Campaign, store: Store, calibration: Calibration) -> None:
    posterior = calibration.posterior
    cautions = [*not_converged(campaign, posterior), *calibration.cautions]
    sentences, modes = _shape(campaign, calibration)
    cautions += [Caution(code, sentence) for code, sentence in sentences.items() if sentence]
    messages = {one.code: " ".join(other.message for other in cautions if other.code == one.code) for one in cautions}
    result = {
        "digest": campaign.digest,
        "method": campaign.keys.method.name,
        "parameters": _statistics(campaign, calibration),
        "warnings": [{"code": code, "message": message} for code, message in messages.items()],
        "log_evidence": posterior.log_evidence,
        "seed": campaign.keys.seed,
        **_measurements(campaign),
        **calibration.details,
    }
    if modes[1:]:
        result["modes"] = modes
    if calibration.discrepancy:
        result["discrepancy"] = list(calibration.discrepancy)
    if joint := campaign.identified:
        result["error_model"] = {
            "curves": joint.model.curves,
            "components": len(joint.model.whitener),
            "weight": joint.model.weight,
        }
    store.publish({**_draws(campaign, calibration), **_data(campaign, calibration), **calibration.groups}, result)


def _shape(campaign: Campaign, calibration: Calibration) -> tuple[dict[str, str | None], list[dict[str, Any]]]:
    """Sentences about where the priors decide, by their warnings' codes; and the separate modes."""
    space, names, posterior = campaign.space, campaign.with_role(None), calibration.posterior
    draws, own = posterior.values.reshape(-1, len(space.axes)), [space.names.index(name) for name in names]
    modes = [draws[rows] for rows in separate(space.points(draws)[:, own])] if posterior.converged else [draws]
    left_open = not_identified(space, draws, names, calibration.blind)
    if left_open and modes[1:]:
        left_open = not_identified(space, modes[0], names, calibration.blind) or (
            f"The measurements cannot tell {len(modes)} modes apart. Rule some out by priors or `constraints`, or "
            "measure something in which they differ."
        )
    bounded = [name for name in space.names if name not in (*calibration.held, *campaign.with_role("upstream"))]
    return {"at-bound": at_bound(space, draws, bounded), "not-identified": left_open}, [
        {"weight": len(one) / len(draws), "median": dict(zip(names, np.median(one[:, own], 0).tolist(), strict=True))}
        for one in modes
    ]


def _measurements(campaign: Campaign) -> dict[str, Any]:
    """What it takes to compare evidences: a name for the measurements, and the way back from any logarithms."""
    observed = campaign.observed
    values = np.sort(np.concatenate([output.backward(measured.values) for output, measured in observed]))
    seen = campaign.identified.measured.values if campaign.identified and campaign.identified.measured else None
    log_jacobian = -sum(float(measured.values.sum()) for output, measured in observed if output.transform)
    return {"measurements": digest(values.astype(np.float32), seen), "log_jacobian": log_jacobian}


def _units(campaign: Campaign) -> dict[str, str]:
    """Return the unit of each quantity that the posterior may hold, by its name."""
    of_parameters = {name: keys.unit for name, keys in campaign.keys.parameters.items()}
    units = {f"spread_{name}": unit for name, unit in of_parameters.items()}
    for output in campaign.outputs:
        if output.spectrum:
            error_unit = "dB"
        elif output.transform:
            error_unit = ""
        else:
            error_unit = output.unit
        units[f"noise_{output.name}"] = error_unit
        if output.discrepancy and not output.discrepancy.proportional_to:
            units[str(output.discrepancy.scale)] = error_unit
    # Last, since a parameter may have a name like `noise_y` or `spread_a` where no such quantity is estimated.
    return units | of_parameters


def _quantities(campaign: Campaign, calibration: Calibration) -> dict[str, Array]:
    named = zip(campaign.space.names, np.moveaxis(calibration.posterior.values, -1, 0), strict=True)
    return {name: draws for name, draws in named if name not in calibration.held} | dict(calibration.extra)


def _statistics(campaign: Campaign, calibration: Calibration) -> dict[str, dict[str, Any]]:
    table, names = {}, campaign.space.names
    for name, draws in _quantities(campaign, calibration).items():
        numbers = {"mean": draws.mean(), "sd": draws.std(ddof=1)}
        numbers |= {f"q{level:g}": np.percentile(draws, level) for level in (2.5, 50, 97.5)}
        marks = calibration.posterior.chains.diagnostics if name in names else Diagnostics.of(draws[..., None])
        numbers |= {key: values[names.index(name) if name in names else 0] for key, values in vars(marks).items()}
        numbers |= {"least_squares": calibration.least_squares[name]} if name in calibration.least_squares else {}
        row: dict[str, Any] = {key: float(value) if np.isfinite(value) else None for key, value in numbers.items()}
        table[name] = row | ({"unit": unit} if (unit := _units(campaign).get(name)) else {})
    return table


def _draws(campaign: Campaign, calibration: Calibration) -> dict[str, Group]:
    along, posterior = ("chain", "draw"), calibration.posterior
    index = {
        name: Variable((name,), np.arange(size)) for name, size in zip(along, posterior.values.shape, strict=False)
    }
    units, chains = _units(campaign), posterior.chains
    draws = {
        name: Variable(along, own, _unit(units.get(name, "")))
        for name, own in _quantities(campaign, calibration).items()
    }
    stats = {
        "lp": Variable(along, campaign.space.log_density(posterior.values) + chains.log_likelihood),
        "total_log_likelihood": Variable(along, chains.log_likelihood),
    }
    return {"posterior": index | draws, "sample_stats": index | stats, "prior": _prior(campaign)}


def _prior(campaign: Campaign) -> Group:
    """Without upstream parameters, whose posterior is their prior."""
    space, along = campaign.space, ("chain", "draw")
    values = space.values(space.draw(_PRIOR_DRAWS, generator(campaign.keys.seed, "prior")))
    named = zip(space.names, values.T[:, None], strict=True)
    index = {name: Variable((name,), np.arange(size)) for name, size in zip(along, (1, _PRIOR_DRAWS), strict=True)}
    return index | {name: Variable(along, own) for name, own in named if name not in campaign.with_role("upstream")}


def _data(campaign: Campaign, calibration: Calibration) -> dict[str, Group]:
    """Each output lies along `<output>_point`, labelled by `<output>_experiment` and `<output>_<coordinate>`."""
    values, draws = (
        predictive_values(campaign, calibration.posterior),
        predictive_draws(campaign, calibration.posterior),
    )
    errors = measurement_errors(campaign, values, "noise")
    observed: dict[str, Variable] = {}
    index = {"chain": Variable(("chain",), np.arange(len(values) // len(draws))), "draw": Variable(("draw",), draws)}
    predicted, groups = dict(index), dict[str, dict[str, Variable]]()
    for output, measured in campaign.observed:
        along = (f"{output.name}_point",)
        labels = {f"{output.name}_experiment": Variable(along, measured.experiment)}
        if measured.coordinate is not None:
            labels[f"{output.name}_{'frequency' if output.spectrum else campaign.coordinate}"] = Variable(
                along, measured.coordinate
            )
        about = _unit("dB" if output.spectrum else output.unit)
        if all(re.fullmatch(r"[\w-]+", label) for label in labels):  # xarray splits this attribute at spaces.
            about["coordinates"] = " ".join(labels)
        noisy = calibration.simulated[output.name] + errors[output.name]
        if (own := calibration.discrepancy.get(output.name)) is not None:
            noisy = noisy + own
            shaped = Variable(("chain", "draw", *along), own.reshape(-1, len(draws), len(measured.values)))
            groups.setdefault("discrepancy", dict(index)).update({output.name: shaped, **labels})
        noisy = output.backward(noisy).reshape(-1, len(draws), len(measured.values))
        observed |= {output.name: Variable(along, output.backward(measured.values), about), **labels}
        predicted |= {output.name: Variable(("chain", "draw", *along), noisy, about), **labels}
    along = ("experiment",)
    constants = {"experiment": Variable(along, np.arange(len(campaign.experiments)))}
    constants["experiment_name"] = Variable(along, np.array([one.name for one in campaign.experiments]))
    for control in campaign.controls:
        settings = np.array([one.controls[control.name] for one in campaign.experiments])
        constants[control.name + "_" * (control.name in constants)] = Variable(along, settings, _unit(control.unit))
    return {"observed_data": observed, "posterior_predictive": predicted, "constant_data": constants, **groups}


def _unit(unit: str) -> dict[str, str]:
    # Not "units", from which xarray would make dates of a parameter in "days since …".
    return {"unit": unit} if unit else {}
