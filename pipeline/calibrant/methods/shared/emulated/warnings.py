"""The warnings of `emulator`: `emulator-error`, `poor-fit`, `failed-runs`, and those about scatter."""

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.extrapolation import beyond_the_runs
from calibrant.checks.fit.residuals import misfit_of_model, poor_fit
from calibrant.checks.noisy_simulator import MakeRuns
from calibrant.checks.warning import ResultWarning
from calibrant.config.campaign import Campaign
from calibrant.infer.draws import spread_draws
from calibrant.learn.design.plan import unvisited_share
from calibrant.learn.emulator.survey import WARNING_OUTSIDE, Survey
from calibrant.learn.emulator.training import Training
from calibrant.methods.shared.emulated.failures import failure_warnings
from calibrant.methods.shared.emulated.outlook import budget_advice
from calibrant.methods.shared.emulated.reach import specimens_beyond_the_runs
from calibrant.methods.shared.emulated.scatter import scatter_warnings
from calibrant.methods.shared.emulated.shared_seed import shared_seed_warnings
from calibrant.model.data.measurements import describe_inputs
from calibrant.store.ledger import Ledger

# The warning comes once this share of the prior has no run near it: twice that at which the rounds fill such a gap.
_WARNING_UNVISITED = 0.2
# A count's mean is unresolved if its error exceeds the first share of it, at over the second share of the draws.
_UNRESOLVED_SHARE = 0.3
_UNRESOLVED_DRAWS = 0.1
_JUDGED_DRAWS = 100
_FIT_DRAWS = 128
_MOST_NAMED_ROWS = 8


def emulator_warnings(
    campaign: Campaign, ledger: Ledger, survey: Survey, draws: Array, make_runs: MakeRuns, judge_fit: bool
) -> list[ResultWarning]:
    """Return the method's own warnings, given the last survey and the posterior's draws (chain, draw, axis)."""
    of_scatter = scatter_warnings(campaign, ledger, survey, make_runs)
    is_undeclared = bool(of_scatter) and not campaign.stochastic
    warnings = _emulator_error(campaign, ledger, survey, draws, is_undeclared) + _unresolved_counts(campaign, survey)
    warnings += shared_seed_warnings(campaign, ledger, survey)
    if judge_fit and not warnings and not is_undeclared:  # Otherwise a poor fit may be the emulators' fault.
        more = "If a better fit may have been missed, raise `initial` and `budget`." if survey.may_be_wrong_mode else ""
        warnings = poor_fit(misfit_of_model(campaign, survey.fitted.model, survey.values[:_FIT_DRAWS]), more)
    return of_scatter + warnings + failure_warnings(campaign, ledger, survey.fitted, draws)


def _emulator_error(
    campaign: Campaign, ledger: Ledger, survey: Survey, draws: Array, is_undeclared: bool
) -> list[ResultWarning]:
    """Warn, with a sentence for each reason, if more runs could change the answer. Undeclared scatter comes first."""
    sentences = []
    if survey.is_cut_short:
        sentences.append(
            "The budget ended before the search was sure of the best fit, so the parameters may lie far outside these "
            "intervals."
        )
    elif not survey.is_clear:
        sentences.append(
            "The emulator's error dominates this posterior, so more runs would change the answer. The intervals "
            "allow for that only roughly, and the parameters may lie far outside them."
        )
    elif survey.shift.max() > survey.limits.warn:
        sentences.append(_describe_shift(campaign, survey.shift))
    elif survey.fitted.has_untried_gap:
        sentences.append("The finest level has too few runs to show how its gap from the cheaper ones varies.")

    extrapolation = _describe_extrapolation(campaign, survey, draws)
    if extrapolation:
        sentences.append(extrapolation)

    for mode in survey.close_modes[:1]:
        place = describe_inputs(campaign.prior.inputs(mode.values))
        if mode.is_on_ridge:
            sentences.append(f"The posterior may run further along a ridge, towards {place}.")
        else:
            sentences.append(f"There may be another mode, near {place}.")

    unvisited = unvisited_share(survey.fitted.problem.cheapest, ledger)
    if unvisited > _WARNING_UNVISITED:
        sentences.append(f"No run has been near {unvisited:.0%} of the prior.")

    # With a cheap model the curves are differences from it, which may well be constant.
    has_varied = any(np.ptp(training.curves, axis=0).any() for training in survey.fitted.trainings)
    if not has_varied and not campaign.cheap_model:
        sentences.append("No measured output has differed between any two runs.")

    if not sentences:
        return []
    if is_undeclared:
        sentences.append("Declare the scatter before you add any.")
    elif campaign.stochastic and campaign.simulator.exists:
        sentences.append(
            "Raise `budget` and run again: four times the runs halve the error, and those made so far are kept."
        )
    elif campaign.simulator.exists:
        sentences.append(budget_advice(campaign, ledger, survey))
    else:
        sentences.append("Add runs there to the table, or give a simulator that can make them.")
    return [ResultWarning("emulator-error", " ".join(sentences))]


def _unresolved_counts(campaign: Campaign, survey: Survey) -> list[ResultWarning]:
    """Warn of counts above 0 whose mean the emulator cannot tell from 0; and likewise of a binomial's failures.

    Such a count adds the logarithm of its mean to the likelihood, so all depends on how tiny that mean is.
    """
    forward = survey.fitted.forward
    draws = survey.values[:_JUDGED_DRAWS]
    for output, measured in campaign.data.measured:
        if not measured.noise.is_of_counts or measured.origins is None or campaign.stochastic == "physical":
            continue
        means = forward.mean(draws)[output.name]
        doubts = np.abs(forward.range_error(draws)[output.name]) + np.sqrt(forward.variance(draws)[output.name])
        sides = np.zeros(len(measured.values)) if measured.censored is None else measured.censored

        is_unresolved = (measured.values > 0) & (sides >= 0) & (doubts > _UNRESOLVED_SHARE * means)
        if measured.noise.trials is not None:
            has_failures = (measured.values < measured.noise.trials) & (sides <= 0)
            is_unresolved |= has_failures & (doubts > _UNRESOLVED_SHARE * (1 - means))
        positions = np.flatnonzero(is_unresolved.mean(axis=0) > _UNRESOLVED_DRAWS)
        if positions.size and survey.is_clear:
            message = (
                f"The simulator makes some counts of '{output.name}' all but impossible, and the emulator cannot tell "
                f"how nearly: {measured.origins.describe(positions[:_MOST_NAMED_ROWS])}. The parameters may lie far "
                "outside their intervals. If such counts can arise by themselves, give the simulator a background rate."
            )
            return [ResultWarning("emulator-error", message)]
    return []


def _describe_shift(campaign: Campaign, shift: Array) -> str:
    """Say which parameter the emulators' error could move most, and how far. `shift` has that for each, in sds."""
    name = campaign.prior.parameters[int(shift.argmax())]
    return (
        f"More runs near the posterior would change the answer: the emulator's error could move {name} by about "
        f"{shift.max():.1f} times the sd that the measurements alone would leave."
    )


def _describe_extrapolation(campaign: Campaign, survey: Survey, draws: Array) -> str | None:
    """Say where the runs do not cover the posterior, or return None if they do."""
    if survey.fitted.local_region:
        is_inside = survey.share_outside <= WARNING_OUTSIDE
        return None if is_inside else "The posterior may reach further than the runs have followed it."

    training_by_case = {
        training.case: training.by_depth[-1] for training in survey.fitted.trainings
    }  # One for each case.
    trainings = list(training_by_case.values())
    if campaign.prior.populations:
        sentence = specimens_beyond_the_runs(campaign, trainings, draws)
    else:
        sentence = _first_case_beyond_the_runs(campaign, trainings, draws)

    if sentence and not campaign.has_table and survey.is_clear:
        return f"{sentence} Widen its prior if that is too narrow."
    return sentence


def _first_case_beyond_the_runs(campaign: Campaign, trainings: list[Training], draws: Array) -> str | None:
    """Return the sentence of `beyond_the_runs` for the first of some trainings that has one."""
    parameters = spread_draws(draws, 1000)[:, : len(campaign.prior.parameters)]
    for training in trainings:
        region = training.region
        sentence = beyond_the_runs(
            region.names, training.x, region.to_unit(parameters), is_designed=not campaign.has_table
        )
        if sentence:
            return sentence
    return None
