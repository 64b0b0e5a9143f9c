"""From the last survey and its posterior to a calibration."""

from dataclasses import replace
from typing import Any

from calibrant.arrays import Array
from calibrant.checks.noisy_simulator import MakeRuns
from calibrant.config.campaign import Campaign
from calibrant.forward.emulators.curves import CurveEmulator
from calibrant.hashing import generator
from calibrant.infer.draws import Posterior
from calibrant.learn.design.selection import planned_cost
from calibrant.learn.emulator.fitting import Fitted, fit
from calibrant.learn.emulator.sizes import emulator_sizes
from calibrant.learn.emulator.survey import Survey
from calibrant.learn.emulator.training import Training
from calibrant.learn.rounds import count_rounds
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.methods.shared.emulated.levels import levels_summary
from calibrant.methods.shared.emulated.scatter import scatter_sizes
from calibrant.methods.shared.emulated.warnings import emulator_warnings
from calibrant.methods.shared.leave_one_out import left_out_group
from calibrant.methods.shared.scatter import scatter_report
from calibrant.model.forward import Outputs
from calibrant.model.model import Model
from calibrant.store.ledger import Ledger
from calibrant.store.results import Group
from calibrant.store.stages import Stages
from calibrant.store.store import Store


def conclude(
    campaign: Campaign,
    store: Store,
    survey: Survey,
    posterior: Posterior,
    simulated: Outputs,
    make_runs: MakeRuns,
    judge_fit: bool = True,
) -> Calibration:
    """Return the calibration, with the method's warnings, its figures for the summary and its check of the emulators.

    `simulated` holds each measured output at the predictive's draws, as (rows, measured values). `judge_fit` asks
    for the warning `poor-fit`.
    """
    warnings = emulator_warnings(campaign, store.ledger, survey, posterior.values, make_runs, judge_fit)
    details = {"emulator": _details(campaign, store.ledger, survey)}
    if campaign.simulator.fidelity:
        details["fidelity"] = levels_summary(campaign, store.ledger, survey)
    groups = {"leave_one_out": _leave_one_out(survey.fitted)}
    if campaign.stochastic:
        details["scatter"], groups["scatter"] = scatter_report(campaign.stochastic, scatter_sizes(campaign, survey))

    if survey.power < 1:  # A likelihood raised to a power gives no evidence that could be compared.
        posterior = replace(posterior, log_evidence=None)
    return Calibration(
        posterior,
        simulated,
        warnings,
        details,
        groups=groups,
        unusable_runs=survey.fitted.unusable_runs,
        is_clear=survey.is_clear,
    )


def simulate_predictive(campaign: Campaign, fitted: Fitted, posterior: Posterior, stages: Stages) -> Outputs:
    """Draw each observed output from its emulators at the predictive's draws."""
    values = predictive_values(campaign, posterior)
    return model_of_outputs(campaign, fitted, stages).sample_outputs(values, generator(campaign.seed, "predictive"))


def model_of_outputs(campaign: Campaign, fitted: Fitted, stages: Stages) -> Model:
    """Return a model through emulators of the user's own outputs, and not of an identified error's coefficients."""
    if campaign.data.identified is None:
        return fitted.model
    return fit(campaign.of_outputs(), fitted.runs, stages).model


def _details(campaign: Campaign, ledger: Ledger, survey: Survey) -> dict[str, Any]:
    """Return what the summary holds under `emulator`: how the rounds ended, and how large the emulators' error is."""
    shifts = dict(zip(campaign.prior.parameters, survey.shift.tolist(), strict=True))
    details: dict[str, Any] = {
        "rounds": count_rounds(ledger),
        "stopped_early": survey.is_settled and planned_cost(campaign, ledger) < emulator_sizes(campaign).budget,
        "shift": shifts,
        "variance_share": {name: shift**2 / (1 + shift**2) for name, shift in shifts.items()},
        "surprise": survey.surprise,
        "power": survey.power,
        "searched": survey.fitted.local_region is not None,
    }
    anchor = survey.fitted.model.anchor
    if anchor is not None:
        by_name = dict(zip(campaign.prior.specimens.names, anchor.tolist(), strict=True))
        of_specimens = [name for population in campaign.prior.populations for name in population.specimen_names]
        details["anchor"] = {name: by_name[name] for name in (*campaign.prior.parameters, *of_specimens)}
    return details


def _leave_one_out(fitted: Fitted) -> Group:
    """Return the store's group on how well each emulator predicts each of its runs from the others."""
    # Lazily, since each emulator's errors and variances are as large as its curves.
    checks = (_left_out(training, link.emulator) for training, link in zip(fitted.trainings, fitted.links, strict=True))
    return left_out_group(checks)


def _left_out(training: Training, emulator: CurveEmulator) -> tuple[str, Array, Array, Array]:
    """Return an output's name, its runs' curves, those less the other runs' predictions, and the variances."""
    errors, variances = emulator.leave_one_out()
    transform = emulator.transform
    if transform.is_active:
        predicted = transform.compress(training.curves) - errors
        errors = training.curves - transform.expand(predicted)
        variances = variances * transform.slope(predicted) ** 2
    return training.output.name, training.curves, errors, variances
