"""Predicting by new runs of the simulator: one for each setting of the controls and each draw of the posterior.

A `Setting` holds the *points* to predict at, rows of the user's table, that share their controls.
"""

import logging
from collections.abc import Iterator

import numpy as np

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.errors import CampaignError
from calibrant.forward.scatter.smoothing import fit_smoother, smoother_from
from calibrant.hashing import generator
from calibrant.learn.design.plan import write_down
from calibrant.model.data.measurements import Output, case_of
from calibrant.simulators.outputs import RunFailure, output_at
from calibrant.simulators.runs import Simulate
from calibrant.simulators.simulator import digests_of_named_files
from calibrant.store.ledger import PREDICTION, REASON, STATUS, Ledger
from calibrant.studies.prediction.points import Block, Drawer, Points, Setting

log = logging.getLogger(__name__)

# Failed runs are left out, which biases a prediction. This many are as many as its 95% interval leaves out.
_MOST_FAILED_SHARE = 0.05


def predictor(campaign: Campaign, points: Points, ledger: Ledger, simulate: Simulate) -> Drawer:
    """Run the simulator at each setting's draws, and return a function that reads an output from those runs.

    The runs are kept in the ledger, the store's list of runs, so asking again makes none.
    """
    if not campaign.simulator.exists:
        message = "these predictions take new runs, which a table cannot make. Add a simulator."
        raise campaign.error(["simulator"], message)

    rows_by_place: dict[str, Array] = {}
    coordinates_by_row: dict[int, Array | None] = {}
    for setting in points.settings:
        coordinates = _coordinates_to_run(campaign, setting)
        rows = _plan_runs(campaign, ledger, setting, coordinates)
        rows_by_place[setting.place] = rows
        coordinates_by_row |= dict.fromkeys(rows.tolist(), coordinates)

    all_rows = np.array(list(coordinates_by_row))
    log.info("Predicting takes %d new simulator runs.", np.sum(ledger[STATUS][all_rows] == "pending"))
    simulate(all_rows, lambda row: coordinates_by_row[row])

    def draw(setting: Setting, output: Output) -> Iterator[Block]:
        rows = rows_by_place[setting.place]
        is_first_output = output is points.outputs[0]
        _check_failures(ledger, setting, rows, warn=is_first_output)
        draws = _read_draws(campaign, ledger, setting, output, rows)
        yield Block(_without_scatter(campaign, setting, draws) if campaign.stochastic == "numerical" else draws)

    return draw


def _coordinates_to_run(campaign: Campaign, setting: Setting) -> Array | None:
    """Return the coordinates to give the simulator: the setting's own, and the usual ones up to its last.

    Many simulators start from the first coordinate that they are given, so they must get the one of the calibration.
    """
    usual = _usual_coordinates(campaign, setting)
    if setting.coordinates is None:
        return usual
    if usual is None:
        return np.unique(setting.coordinates)
    reached_count = int(np.searchsorted(usual, setting.coordinates.max(), side="right"))
    return np.union1d(setting.coordinates, usual[: max(2, reached_count)])


def _usual_coordinates(campaign: Campaign, setting: Setting) -> Array | None:
    """Return the coordinates of the experiment with these controls; or else of those with the same text controls.

    If there are none such either, they are those of the first experiment's text controls.
    """
    for index, experiment in enumerate(campaign.data.experiments):
        if experiment.controls == setting.controls:
            return campaign.data.coordinates_for(index)
    return campaign.data.grid_at(setting.controls)


def _plan_runs(campaign: Campaign, ledger: Ledger, setting: Setting, coordinates: Array | None) -> Array:
    """Write a run for each of the setting's draws into the ledger, and return their rows."""
    inputs = [{**campaign.prior.inputs(values), **setting.controls} for values in setting.values]
    # A stored run is reused only if it had the same coordinates, files and outputs, as well as the same inputs.
    text_controls = dict(case_of(setting.controls))
    files = digests_of_named_files(campaign.simulator.folder, text_controls.values())
    context = (coordinates, files, campaign.simulator.outputs)
    return write_down(campaign, ledger, inputs, PREDICTION, context)


def _check_failures(ledger: Ledger, setting: Setting, rows: Array, warn: bool) -> None:
    """Raise `CampaignError` if too many of a setting's runs failed. If only a few did, log that if asked to `warn`."""
    failed_rows = rows[ledger[STATUS][rows] != "done"]
    if not len(failed_rows):
        return

    reason = ledger[REASON][failed_rows[0]].split("\n")[0]
    problem = f"{setting.place}: {len(failed_rows)} of {len(rows)} runs for this prediction failed: {reason}"
    if len(failed_rows) > _MOST_FAILED_SHARE * len(rows):
        raise CampaignError(f"{problem}. Mend the simulator, or rule that region out by priors or `constraints`.")
    if warn:
        log.warning("%s. They are left out.", problem)


def _without_scatter(campaign: Campaign, setting: Setting, draws: Array) -> Array:
    """Return a stochastic simulator's runs (draws, points) smoothed over their parameters, with the error of that.

    Runs that are too few to be smoothed stay as they are, which makes the prediction too wide.
    """
    has_worked = ~np.isnan(draws[:, 0])
    parameters = setting.values[has_worked, : len(campaign.prior.parameters)]
    if len(np.unique(parameters, axis=0)) < 2 * parameters.shape[1] + 4:
        return draws

    x = (parameters - parameters.min(axis=0)) / np.ptp(parameters, axis=0)
    scale = np.ones(draws.shape[1])
    emulator = smoother_from(fit_smoother(x, draws[has_worked], scale, None, "linear"), x, draws[has_worked], scale)
    mean, variance = emulator.predict(x)

    standard_normal = generator(campaign.seed, "predict").standard_normal((len(x), 1))
    smoothed = draws.copy()
    smoothed[has_worked] = mean + np.sqrt(variance) * standard_normal
    return smoothed


def _read_draws(campaign: Campaign, ledger: Ledger, setting: Setting, output: Output, rows: Array) -> Array:
    """Return an output of the runs in `rows` at the setting's points, as (rows, points). A failed run gives NaN."""
    is_done = ledger[STATUS][rows] == "done"
    # Equal draws share a run, and the ledger gives runs in ascending order of row.
    distinct_rows, run_of_draw = np.unique(rows[is_done], return_inverse=True)
    runs = ledger.outputs(distinct_rows)
    try:
        curves = np.array([output_at(run, output.name, campaign.data.coordinate, setting.coordinates) for run in runs])
    except RunFailure as failure:
        raise CampaignError(f"{setting.place}: the simulator cannot predict here: {failure}") from None

    draws = np.full((len(rows), curves.shape[1]), np.nan)
    draws[is_done] = curves[run_of_draw]
    return draws
