"""What every method ends with, and how that is laid out in the store."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import digest, generator
from calibrant.likelihoods.noise import draw_errors
from calibrant.methods.identifiability import at_bound, not_identified
from calibrant.samplers.diagnostics import R_HAT_LIMIT, Diagnostics
from calibrant.samplers.job import Settings
from calibrant.samplers.posterior import Posterior
from calibrant.store.store import Group, Store, Variable

_PREDICTIVE_CHAINS = 4
_PREDICTIVE_NUMBERS = 5_000_000
_PRIOR_DRAWS, _LEFT_OUT = 4000, 1000


class Caution(NamedTuple):
    """A warning about the answer."""

    code: str
    message: str


@dataclass(frozen=True)
class Calibration:
    posterior: Posterior
    simulated: Mapping[str, Array]
    """Each measured output at `predictive_values`, transformed and without noise: (rows, measured values)."""
    cautions: list[Caution]
    details: Mapping[str, Any] = field(default_factory=dict)
    """The method's own additions to the summary."""
    extra: Mapping[str, Array] = field(default_factory=dict)
    """Further quantities of the posterior: (chain, draw)."""
    held: Sequence[str] = ()
    """Parameters that the method did not estimate after all."""
    discrepancy: Mapping[str, Array] = field(default_factory=dict)
    """As `simulated`."""
    groups: Mapping[str, Group] = field(default_factory=dict)
    """The method's own, for the store."""
    least_squares: Mapping[str, float] = field(default_factory=dict)
    blind: Sequence[str] = ()
    """Parameters that can change together without changing the measured outputs."""


def sampler_settings(campaign: Campaign, defaults: Settings) -> Settings:
    """A method's defaults under the campaign's `[sampler]`. More chains or particles make more tasks."""
    keys = campaign.keys.sampler
    particles, chains = keys.particles or defaults.particles, keys.chains or defaults.chains
    return Settings(
        particles=particles,
        particle_tasks=max(1, defaults.particle_tasks * particles // defaults.particles),
        moves=defaults.moves,
        chains=chains,
        chain_tasks=max(2, defaults.chain_tasks * chains // defaults.chains),
        ess=wanted_ess(campaign),
        max_steps=keys.max_steps or defaults.max_steps,
        jumps=defaults.jumps,
    )


def wanted_ess(campaign: Campaign) -> int:
    """A discrepancy that few measurements pin down has heavy tails, and reweighting loses draws."""
    keys = campaign.keys
    is_loose = any(output.discrepancy and len(measured.values) < 30 for output, measured in campaign.observed)
    is_reweighted = keys.method.name == "transposition" and keys.method.error in (None, "hierarchical")
    return keys.sampler.ess if "ess" in keys.sampler.model_fields_set or not (is_loose or is_reweighted) else 4000


def spread_draws(values: Array, count: int) -> Array:
    """About `count` draws from all along all the chains (chain, draw, axis), as rows."""
    flat = values.reshape(-1, values.shape[-1])
    return np.asarray(flat[_evenly(len(flat), count)])


def predictive_values(campaign: Campaign, posterior: Posterior) -> Array:
    """The draws at which the posterior predictive is stored, as rows."""
    draws = _predictive_draws(campaign, posterior)
    is_few = any(output.discrepancy for output in campaign.outputs) and len(draws) == posterior.values.shape[1]
    chosen = posterior.values[: max(_PREDICTIVE_CHAINS, is_few * _room(campaign) // len(draws)), draws]
    return np.asarray(chosen.reshape(-1, chosen.shape[-1]))


def _predictive_draws(campaign: Campaign, posterior: Posterior) -> Array:
    return _evenly(posterior.values.shape[1], max(2, _room(campaign) // _PREDICTIVE_CHAINS))


def _room(campaign: Campaign) -> int:
    """For so many draws. Predictions condition on a discrepancy's, so those should be many."""
    most = 4000 if any(output.discrepancy for output in campaign.outputs) else 400
    return min(most, _PREDICTIVE_NUMBERS // sum(len(measured.values) for _, measured in campaign.observed))


def measurement_errors(campaign: Campaign, values: Array, *stream: str | int) -> dict[str, Array]:
    """For each observed output, a draw of its errors at each row of values."""
    joint, seed = campaign.identified, campaign.keys.seed
    errors = joint.draw_errors(len(values), generator(seed, *stream)) if joint else {}
    return errors | {
        output.name: draw_errors(measured.noise, campaign.space, values, generator(seed, *stream, output.name))
        for output, measured in campaign.observed
        if output.name not in errors
    }


def publish(campaign: Campaign, store: Store, calibration: Calibration) -> None:
    posterior = calibration.posterior
    space, cautions = campaign.space, [*_not_converged(campaign, posterior), *calibration.cautions]
    sentences = {
        "at-bound": at_bound(
            space,
            posterior.values,
            [name for name in space.names if name not in (*calibration.held, *campaign.with_role("upstream"))],
        ),
        "not-identified": not_identified(space, posterior.values, campaign.with_role(None), calibration.blind),
    }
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
    if calibration.discrepancy:
        result["discrepancy"] = list(calibration.discrepancy)
    if joint := campaign.identified:
        result["error_model"] = {
            "curves": joint.model.curves,
            "components": len(joint.model.whitener),
            "weight": joint.model.weight,
        }
    store.publish({**_draws(campaign, calibration), **_data(campaign, calibration), **calibration.groups}, result)


def _measurements(campaign: Campaign) -> dict[str, Any]:
    """What it takes to compare evidences: a name for the measurements, and the way back from any logarithms."""
    observed = campaign.observed
    values = np.sort(np.concatenate([output.backward(measured.values) for output, measured in observed]))
    seen = campaign.identified.measured.values if campaign.identified and campaign.identified.measured else None
    log_jacobian = -sum(float(measured.values.sum()) for output, measured in observed if output.transform)
    return {"measurements": digest(values.astype(np.float32), seen), "log_jacobian": log_jacobian}


def _evenly(size: int, count: int) -> Array:
    return np.linspace(0, size - 1, min(size, count)).round().astype(int)


def _units(campaign: Campaign) -> dict[str, str]:
    units = {name: keys.unit for name, keys in campaign.keys.parameters.items()}
    units |= {f"spread_{name}": unit for name, unit in units.items()}
    for output in campaign.outputs:
        unit = units[f"noise_{output.name}"] = "dB" if output.spectrum else "" if output.transform else output.unit
        if (spec := output.discrepancy) and not spec.proportional_to:
            units[str(spec.scale)] = unit
    return units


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


def _not_converged(campaign: Campaign, posterior: Posterior) -> list[Caution]:
    if posterior.converged:
        return []
    found, wanted = posterior.chains.diagnostics, wanted_ess(campaign)
    worst = int(found.shortfall(wanted).argmax())
    cause = (
        f"{campaign.space.names[worst]} has R-hat {found.r_hat[worst]:.3f}, bulk ESS {found.ess_bulk[worst]:.0f} "
        f"and tail ESS {found.ess_tail[worst]:.0f}, where below {R_HAT_LIMIT}, {wanted} and {0.4 * wanted:.0f} "
        "are wanted. Raise max_steps under [sampler] and run again"
    )
    if posterior.chains.converged:
        cause = "tempering from the prior never reached the posterior. Narrow the priors"
    return [Caution("not-converged", f"Do not trust this posterior: {cause}.")]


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


def left_out_group(checks: Iterable[tuple[str, Array, Array, Array]]) -> Group:
    """From names with simulated values, their leave-one-out errors and those errors' variances: some of each name's."""
    rng, found = generator(0, "left out"), dict[str, list[Array]]()
    for name, *arrays in checks:
        chosen = rng.choice(arrays[0].size, min(arrays[0].size, _LEFT_OUT), replace=False)
        found.setdefault(name, []).append(np.column_stack([one.ravel()[chosen] for one in arrays]))
    kept = {name: rng.permutation(np.vstack(own))[:_LEFT_OUT] for name, own in found.items()}
    simulated, errors, variances = np.vstack(list(kept.values())).T
    columns = {"simulated": simulated, "predicted": simulated - errors, "sd": np.sqrt(variances)}
    columns["output"] = np.repeat(list(kept), [len(own) for own in kept.values()])
    return {key: Variable(("value",), own) for key, own in columns.items()}


def _data(campaign: Campaign, calibration: Calibration) -> dict[str, Group]:
    """Each output lies along `<output>_point`, labelled by `<output>_experiment` and `<output>_<coordinate>`."""
    values, draws = (
        predictive_values(campaign, calibration.posterior),
        _predictive_draws(campaign, calibration.posterior),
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
