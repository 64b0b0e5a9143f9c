"""The warnings that every method ends with.

To add one, write its check in `calibrant.checks`, call it in `all_warnings`, and describe it in `docs/warnings.md`.
A warning that concerns one method alone comes with that method's `Calibration`.
"""

from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.bounds import at_bound
from calibrant.checks.convergence import not_converged
from calibrant.checks.earlier import doubtful_priors, prior_conflicts
from calibrant.checks.far_tails import far_tails
from calibrant.checks.fit.advice import Misfit, declaring_advice
from calibrant.checks.fit.large_allowance import large_allowance
from calibrant.checks.fit.residuals import describe_misfit, poor_fit
from calibrant.checks.fit.slow_errors import describe_slow_errors
from calibrant.checks.identifiability import not_identified
from calibrant.checks.interpolation import interpolation_warnings
from calibrant.checks.noisy_simulator import between_repeats, noisy_simulator
from calibrant.checks.warning import ResultWarning
from calibrant.config.campaign import Campaign
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.methods.shared.quantities import draws_by_name
from calibrant.model.priors.prior import Axis
from calibrant.store.store import Store


def all_warnings(campaign: Campaign, store: Store, calibration: Calibration, judge_fit: bool) -> list[ResultWarning]:
    """Return all the warnings about a calibration, the method's own among them, in the summary's order."""
    warnings: list[ResultWarning] = []
    is_noisy = any(warning.code == "noisy-simulator" for warning in calibration.warnings)
    if not is_noisy:
        warnings += _scatter_between_repeats(campaign, store, calibration)
        is_noisy = bool(warnings)

    is_in_doubt = is_noisy or any(warning.code == "emulator-error" for warning in calibration.warnings)
    warnings += not_converged(campaign, calibration.posterior, is_in_doubt)
    if judge_fit and not is_noisy:
        warnings += _poor_fit(campaign, calibration)
    warnings += large_allowance(campaign, calibration.simulated)
    warnings += _interpolated_runs(campaign, store, calibration)
    warnings += calibration.warnings
    warnings += doubtful_priors(campaign)
    warnings += far_tails(campaign, draws_by_name(campaign, calibration))
    if calibration.is_clear and not is_noisy:
        if not any(warning.code == "prior-conflict" for warning in calibration.warnings):
            warnings += prior_conflicts(campaign, _all_draws(calibration))
        warnings += _at_bound(campaign, calibration)
        warnings += _not_identified(campaign, calibration)
    if is_noisy:
        warnings.append(ResultWarning("noisy-simulator", declaring_advice(campaign)))
    return warnings


def _scatter_between_repeats(campaign: Campaign, store: Store, calibration: Calibration) -> list[ResultWarning]:
    """Warn if a run that `calibrant check --repeat` made again gave something else."""
    typical_values = np.median(_all_draws(calibration), axis=0)
    return noisy_simulator(campaign, between_repeats(campaign, store.ledger, typical_values))


def _poor_fit(campaign: Campaign, calibration: Calibration) -> list[ResultWarning]:
    """Warn if the residuals contradict the noise, or if whole curves are further off than their discrepancy allows."""
    simulated = calibration.simulated
    with_discrepancy = {name: simulated[name] + calibration.discrepancy.get(name, 0) for name in simulated}
    values = predictive_values(campaign, calibration.posterior)
    misfit = describe_misfit(campaign, campaign.data.compared(with_discrepancy), values)
    if misfit:
        return poor_fit(misfit)
    sentence = describe_slow_errors(campaign, values, simulated)
    return poor_fit(Misfit(sentence)) if sentence else []


def _interpolated_runs(campaign: Campaign, store: Store, calibration: Calibration) -> list[ResultWarning]:
    """Warn if the runs do not lie at the measured coordinates, and interpolating them is too rough."""
    were_kept = bool(store.attributes.get("interpolated")) and not campaign.method.samples_through_simulator
    values = predictive_values(campaign, calibration.posterior)
    return interpolation_warnings(campaign, store.ledger, values, were_kept)


def _at_bound(campaign: Campaign, calibration: Calibration) -> list[ResultWarning]:
    """Warn if the posterior of an estimated quantity presses against a bound of its prior."""
    not_estimated = [*calibration.held, *campaign.prior.with_role("upstream")]
    names = [name for name in campaign.prior.names if name not in not_estimated]
    specimens = campaign.prior.specimens
    axes = [Axis(name, marginal) for name, marginal in specimens.hyperpriors.items()]
    axes += [Axis(name, entry.prior) for entry in specimens.populations for name in entry.specimen_names]
    names += [axis.name for axis in axes]
    prior = replace(campaign.prior, axes=(*campaign.prior.axes, *axes))
    draws = np.column_stack([_all_draws(calibration), *(calibration.extra[axis.name].ravel() for axis in axes)])

    sentence = at_bound(prior, draws, names)
    return [ResultWarning("at-bound", sentence)] if sentence else []


def _not_identified(campaign: Campaign, calibration: Calibration) -> list[ResultWarning]:
    """Warn if the measurements leave parameters open, or cannot choose between separate modes."""
    known_already = [name for earlier in campaign.earlier for name in earlier.density.names]
    names = [name for name in campaign.prior.with_role(None) if name not in known_already]
    sentence = not_identified(campaign.prior, _all_draws(calibration), names, calibration.blind)
    if not sentence:
        return []

    modes = calibration.modes
    if len(modes) > 1:  # Narrow modes far apart look like one wide posterior, so judge the largest by itself.
        sentence = not_identified(campaign.prior, modes[0], names, calibration.blind)
        if not sentence:
            sentence = (
                f"The measurements cannot tell {len(modes)} modes apart. Rule some out by priors or `constraints`, or "
                "measure something in which they differ."
            )
    return [ResultWarning("not-identified", sentence)]


def _all_draws(calibration: Calibration) -> Array:
    """Return the draws of all the chains, as (rows, axes)."""
    values = calibration.posterior.values
    return values.reshape(-1, values.shape[-1])
