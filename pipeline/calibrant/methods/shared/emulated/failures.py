"""The warning `failed-runs` of the methods with emulators."""

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.failures import MEND, by_chance, failed_runs, nearness_to_failures, where_runs_fail
from calibrant.checks.warning import ResultWarning
from calibrant.config.campaign import Campaign
from calibrant.infer.draws import spread_draws
from calibrant.learn.emulator.fitting import Fitted
from calibrant.learn.emulator.training import CaseRuns
from calibrant.methods.shared.emulated.reach import specimens_near_failures
from calibrant.store.columns import Column
from calibrant.store.ledger import Ledger


def failure_warnings(campaign: Campaign, ledger: Ledger, fitted: Fitted, draws: Array) -> list[ResultWarning]:
    """Warn if runs failed or could not give an output. Each level is judged by itself, and the finest comes first."""
    of_cases = list(fitted.runs.values())
    if fitted.local_region:
        of_cases = [CaseRuns.read(fitted.problem, ledger, case) for case in fitted.runs]
    by_level = zip(*(runs.by_depth for runs in of_cases), strict=True)
    warnings = [_of_level(campaign, ledger, fitted, of_level, draws) for of_level in by_level]
    message = " ".join(warning.message for warning in warnings if warning)
    return [ResultWarning("failed-runs", message)] if message else []


def _of_level(
    campaign: Campaign, ledger: Ledger, fitted: Fitted, of_cases: tuple[CaseRuns, ...], draws: Array
) -> ResultWarning | None:
    """Say why and where one level's runs failed, and whether the posterior lies near them."""
    level = of_cases[0].problem.level
    of_level = f" at {level.described}" if level.inputs else ""
    is_its_own = level.has_run(ledger)
    left_out = {row: reason for row, reason in fitted.unusable_runs.items() if is_its_own[row]}
    reasons = list(left_out.values())
    for runs in of_cases:
        reasons += runs.reasons
    if not reasons:
        return None

    selections = []
    failure_masks = []
    for runs in of_cases:
        selections += [runs.done, runs.failed]
        failure_masks += [np.isin(runs.done.rows, list(left_out)), np.ones(len(runs.failed.rows), dtype=bool)]
    is_failed = np.concatenate(failure_masks)

    names = campaign.prior.parameters
    region = fitted.forward.region
    run_parameters = np.vstack([selection.values[:, : len(names)] for selection in selections])
    # Runs may fail by their controls too. A case's number stands for its texts.
    cases = np.repeat(np.arange(len(selections)) // 2, [len(selection.rows) for selection in selections])
    rows = np.concatenate([selection.rows for selection in selections])
    controls = [ledger[Column("input", name, "number")][rows] for name in campaign.data.numeric_controls]
    if chance := by_chance(np.column_stack([run_parameters, *controls, cases]), is_failed):
        return failed_runs(len(reasons), len(is_failed), reasons, of_level, chance)

    if campaign.prior.populations:
        nearness = specimens_near_failures(campaign, region, draws, run_parameters, is_failed)
    else:
        drawn_parameters = spread_draws(draws, 500)[:, : len(names)]
        nearness = nearness_to_failures(region.to_unit(drawn_parameters), region.to_unit(run_parameters), is_failed)

    if not level.is_finest:
        nearness = nearness.replace(MEND, "Mend that level, or take it out of `levels`.")

    place = where_runs_fail(names, run_parameters, is_failed)
    if not place and len(of_cases) == 1:  # Try the controls too. Several cases may differ in which of them vary.
        run_inputs = np.vstack([selection.values for selection in selections])
        place = where_runs_fail(region.names, run_inputs, is_failed)
    return failed_runs(len(reasons), len(is_failed), reasons, of_level + place, nearness)
