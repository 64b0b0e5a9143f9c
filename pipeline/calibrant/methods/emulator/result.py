"""From the last survey and its posterior to a calibration."""

from dataclasses import replace
from typing import Any

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.design.selection import runs_spent
from calibrant.emulators.curves import CurveEmulator
from calibrant.methods.emulator.cautions import emulator_cautions
from calibrant.methods.emulator.fitting import Fitted
from calibrant.methods.emulator.rounds import Survey, count_rounds
from calibrant.methods.emulator.scatter.result import scatter_sizes
from calibrant.methods.emulator.sizes import emulator_sizes
from calibrant.methods.emulator.training import Training
from calibrant.methods.shared.calibration import Calibration
from calibrant.methods.shared.leave_one_out import left_out_group
from calibrant.methods.shared.scatter import scatter_report
from calibrant.samplers.posterior import Posterior
from calibrant.store.ledger import Ledger
from calibrant.store.store import Group, Store


def conclude(
    campaign: Campaign, store: Store, survey: Survey, posterior: Posterior, simulated: dict[str, Array]
) -> Calibration:
    """Return the calibration, with the method's warnings, its figures for the summary and its check of the emulators.

    `simulated` holds each measured output at the predictive's draws, as (rows, measured values).
    """
    cautions = emulator_cautions(campaign, store.ledger, survey, posterior.values)
    details = {"emulator": _details(campaign, store.ledger, survey)}
    groups = {"leave_one_out": _leave_one_out(survey.fitted)}
    if campaign.stochastic:
        details["scatter"], groups["scatter"] = scatter_report(campaign.stochastic, scatter_sizes(campaign, survey))

    if survey.power < 1:  # A likelihood raised to a power gives no evidence that could be compared.
        posterior = replace(posterior, log_evidence=None)
    return Calibration(
        posterior,
        simulated,
        cautions,
        details,
        groups=groups,
        unusable_runs=survey.fitted.unusable_runs,
        is_clear=survey.is_clear,
    )


def _details(campaign: Campaign, ledger: Ledger, survey: Survey) -> dict[str, Any]:
    """Return what the summary holds under `emulator`: how the rounds ended, and how large the emulators' error is."""
    shifts = dict(zip(campaign.space.parameters, survey.shift.tolist(), strict=True))
    details: dict[str, Any] = {
        "rounds": count_rounds(ledger),
        "stopped_early": survey.is_settled and runs_spent(ledger) < emulator_sizes(campaign).budget,
        "shift": shifts,
        "variance_share": {name: shift**2 / (1 + shift**2) for name, shift in shifts.items()},
        "surprise": survey.surprise,
        "power": survey.power,
    }
    anchor = survey.fitted.likelihood.anchor
    if anchor is not None:
        details["anchor"] = dict(zip(campaign.space.parameters, anchor.tolist(), strict=True))
    return details


def _leave_one_out(fitted: Fitted) -> Group:
    """Return the store's group on how well each emulator predicts each of its runs from the others."""
    # Lazily, since each emulator's errors and variances are as large as its curves.
    checks = (_left_out(training, link.emulator) for training, link in zip(fitted.trainings, fitted.links, strict=True))
    return left_out_group(checks)


def _left_out(training: Training, emulator: CurveEmulator) -> tuple[str, Array, Array, Array]:
    """Return an output's name, its runs' curves, those less the other runs' predictions, and the variances."""
    errors, variances = emulator.leave_one_out()
    compression = emulator.compression
    if compression.is_active:
        predicted = compression.compress(training.curves) - errors
        errors = training.curves - compression.expand(predicted)
        variances = variances * compression.slope(predicted) ** 2
    return training.output.name, training.curves, errors, variances
