"""An allowance for misfit in a calibration: whether one is needed, its draws, and what the summary says of it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.fit.residuals import describe_misfit
from calibrant.config.campaign import Campaign
from calibrant.hashing import generator
from calibrant.infer.draws import spread_draws
from calibrant.infer.misfit.estimation import LIKELY_ENOUGH, enlargeable, estimate_allowance
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.model.misfit.allowance import Allowance
from calibrant.model.misfit.draws import MisfitDraws
from calibrant.model.misfit.terms import INDEPENDENT, Component, Kind, Term
from calibrant.model.model import Model
from calibrant.store.records import Record

DRAWS = 400
"""So many of a posterior's draws show where to look for misfit."""
# Behind a posterior that an emulator's error dominates, misfit is believed only if it is this many times that error.
_BEYOND_EMULATOR_ERROR = 5.0
# An allowance is found anew if the posterior under it lies more than so many of its sds from where it was found.
_MOVED_SDS = 2.0
_MOST_NAMED_ROWS = 8


def outputs_to_judge(campaign: Campaign, model: Model, calibration: Calibration) -> list[str]:
    """Return the outputs whose stated errors may be enlarged, given the calibration under those."""
    if any(warning.code == "noisy-simulator" for warning in calibration.warnings):
        return []
    values = predictive_values(campaign, calibration.posterior)
    if not calibration.is_clear and not _misses_beyond_emulator_error(model, values):
        return []

    names = []
    for output, measured in campaign.data.observed:
        if output.name not in enlargeable(model):
            continue
        # An allowance is normal. So other errors keep their exact likelihood, unless their own checks reject it.
        is_normal = measured.noise.distribution == "normal" and measured.censored is None
        simulated = {output.name: calibration.simulated[output.name]}
        if is_normal or (not output.discrepancy and describe_misfit(campaign, simulated, values)):
            names.append(output.name)
    return names


def _misses_beyond_emulator_error(model: Model, values: Array) -> bool:
    values = values[:: max(len(values) // 32, 1)]
    errors = model.forward.sample_error(values, np.random.default_rng(0))
    squares = np.zeros(2)
    for name, mean in model.forward.mean(values).items():
        noise = model.errors.noise[name]
        for index, changes in enumerate([noise.fitting_values() - mean, errors[name]]):
            squares[index] += np.median(np.sum(noise.whiten(changes, mean, values) ** 2, axis=1))
    return bool(squares[0] > _BEYOND_EMULATOR_ERROR**2 * squares[1])


def has_moved(campaign: Campaign, allowance: Allowance, calibration: Calibration) -> bool:
    """Say whether the posterior under an allowance lies far from where the simulator was linearised for it."""
    points = campaign.prior.points(spread_draws(calibration.posterior.values, DRAWS))[:, : len(allowance.centre)]
    return bool((np.abs(points.mean(axis=0) - allowance.centre) > _MOVED_SDS * points.std(axis=0)).any())


def estimate_on_worker(model: Model, task: tuple[Sequence[str], Array, Array, int, bool]) -> Record:
    """Return the "allowance" that `estimate_allowance` finds, or None."""
    names, draws, stated_draws, seed, is_rejected = task
    allowance = estimate_allowance(model, names, draws, stated_draws, generator(seed, "misfit"), is_rejected)
    return {"allowance": allowance and allowance.to_record()}


def with_misfit_draws(campaign: Campaign, calibration: Calibration) -> Calibration:
    """Return a calibration with the draws of any allowance, and with its description among the details."""
    allowance = campaign.data.allowance
    if allowance is None:
        return calibration

    rng = generator(campaign.seed, "misfit", "draws")
    misfit = MisfitDraws.given(campaign.data, calibration.simulated, rng)
    described = _described(campaign, allowance)
    discrepancy = dict(calibration.discrepancy)
    declared = [output.name for output in campaign.as_stated().data.outputs if output.discrepancy]
    for name in allowance.summaries:
        if name in declared or set(described.get(name, ())).difference(INDEPENDENT):
            discrepancy[name] = misfit.systematic_at_measurements(name, rng)
    details = {**calibration.details, "misfit": described}
    return replace(calibration, misfit=misfit, discrepancy=discrepancy, details=details)


def _described(campaign: Campaign, allowance: Allowance) -> dict[str, dict[str, Any]]:
    """Return for each output the kinds of error that were added, the likeliest first."""
    entries = []
    for name in allowance.summaries:
        for kind in [kind for kind in Kind if kind not in (Kind.STATED, Kind.DECLARED)]:
            with_kind = [terms for component in allowance.components if (terms := _terms_of(component, name, kind))]
            if with_kind:
                entries.append((name, kind, _describe_kind(campaign, allowance, name, with_kind)))

    entries.sort(key=lambda entry: -entry[2]["probability"])
    described: dict[str, dict[str, Any]] = {name: {} for name in allowance.summaries}
    for name, kind, entry in entries:
        if entry["probability"] >= min(LIKELY_ENOUGH, entries[0][2]["probability"]) and entry["size"] > 0:
            described[name][kind.value] = entry
    return {name: kinds for name, kinds in described.items() if kinds}


def _terms_of(component: Component, name: str, kind: str) -> list[Term]:
    return [term for term in component if term.pattern.kind == kind and term.output in (name, "")]


def _describe_kind(campaign: Campaign, allowance: Allowance, name: str, with_kind: list[list[Term]]) -> dict[str, Any]:
    """Return a kind's probability and size, given its terms in each component that has any."""
    kind = with_kind[0][0].pattern.kind
    sizes = [math.hypot(*(term.size for term in terms)) for terms in with_kind]
    further: dict[str, Any] = {}

    if kind == Kind.OUTLIER:
        sizes = [max(term.size for term in terms) for terms in with_kind]
        counts = np.bincount([term.pattern.index for terms in with_kind for term in terms])
        positions = np.flatnonzero(counts >= counts.max() / 2)
        origins = campaign.model.errors.noise[name].measured.origins
        further = {"count": len(positions), "where": origins.describe(positions[:_MOST_NAMED_ROWS]) if origins else ""}
    elif kind == Kind.SPECIMENS:
        effects = np.sqrt(np.mean(allowance.summaries[name].slopes ** 2, axis=0))
        sizes = [math.hypot(*(term.size * effects[term.pattern.index] for term in terms)) for terms in with_kind]
        follow = np.mean([any(term.pattern.control_lengths for term in terms) for terms in with_kind])
        further = {"sds": _sds_of_specimens(campaign, allowance, with_kind), "follow_controls": float(follow)}
    return {"probability": len(with_kind) / len(allowance.components), "size": float(np.median(sizes)), **further}


def _sds_of_specimens(campaign: Campaign, allowance: Allowance, with_kind: list[list[Term]]) -> dict[str, float]:
    """Return the sd between experiments of each parameter that often has one, in the user's units."""
    prior = campaign.prior.of_parameters()
    by_index: dict[int, list[float]] = {}
    for terms in with_kind:
        for term in terms:
            by_index.setdefault(term.pattern.index, []).append(term.size)

    most_often = max(len(sizes) for sizes in by_index.values())
    slopes = prior.slopes(allowance.centre)
    often = sorted(index for index, sizes in by_index.items() if len(sizes) >= most_often / 2)
    return {prior.names[index]: float(np.median(by_index[index]) * slopes[index]) for index in often}
