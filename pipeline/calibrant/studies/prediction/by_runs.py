"""Predicting by new runs of the simulator."""

import logging
from collections.abc import Iterator

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Output, case_of
from calibrant.design.plan import write_down
from calibrant.errors import CampaignError
from calibrant.simulators.outputs import RunFailure, at
from calibrant.simulators.runs import Simulate
from calibrant.simulators.simulator import named_files
from calibrant.store.ledger import PREDICTION, REASON, STATUS, Ledger
from calibrant.studies.prediction.points import Drawer, Points, Setting

log = logging.getLogger(__name__)


def predictor(campaign: Campaign, points: Points, ledger: Ledger, simulate: Simulate) -> Drawer:
    """Run the simulator at each setting and each of its draws, as durable runs."""
    if not campaign.simulator.exists:
        raise campaign.source.error(
            ["simulator"], "these predictions take new runs, which a table cannot make. Add a simulator."
        )
    rows_of: dict[str, Array] = {}
    given: dict[int, Array | None] = {}
    for setting in points.settings:
        coordinates = _with_measured_start(campaign, setting)
        inputs = [{**campaign.space.inputs(values), **setting.controls} for values in setting.values]
        files = named_files(campaign.simulator.folder, dict(case_of(setting.controls)).values())
        context = (coordinates, files, campaign.simulator.outputs)
        rows = write_down(campaign, ledger, inputs, PREDICTION, context)
        rows_of[setting.place] = rows
        given |= dict.fromkeys(rows.tolist(), coordinates)
    everything = np.array(list(given))
    log.info("Predicting takes %d new simulator runs.", np.sum(ledger[STATUS][everything] == "pending"))
    simulate(everything, given.__getitem__)

    def draw(setting: Setting, output: Output) -> Iterator[Array]:
        rows = rows_of[setting.place]
        failed = rows[ledger[STATUS][rows] != "done"]
        if len(failed):
            reason = ledger[REASON][failed[0]].split("\n")[0]
            text = f"{setting.place}: {len(failed)} of {len(rows)} runs for this prediction failed: {reason}"
            if len(failed) > 0.05 * len(rows):
                raise CampaignError(f"{text}. Mend the simulator, or rule that region out by priors or `constraints`.")
            if output is campaign.outputs[0]:
                log.warning("%s. They are left out.", text)
        is_done = ledger[STATUS][rows] == "done"
        distinct, which = np.unique(rows[is_done], return_inverse=True)
        try:
            curves = np.array(
                [at(one, output.name, campaign.coordinate, setting.coordinates) for one in ledger.outputs(distinct)]
            )
            draws = np.full((len(rows), curves.shape[1]), np.nan)
            draws[is_done] = curves[which]
            yield draws
        except RunFailure as failure:
            raise CampaignError(f"{setting.place}: the simulator cannot predict here: {failure}") from None

    return draw


def _with_measured_start(campaign: Campaign, setting: Setting) -> Array | None:
    """Many simulators start from the first coordinate that they are given, so give them the usual one."""
    grid = campaign.grids.get(case_of(setting.controls), next(iter(campaign.grids.values())))
    same = [index for index, one in enumerate(campaign.experiments) if one.controls == setting.controls]
    usual = campaign.wanted(same[0]) if same else grid
    if setting.coordinates is None or usual is None:
        return None if setting.coordinates is None else np.unique(setting.coordinates)
    kept = max(2, int(np.searchsorted(usual, setting.coordinates.max(), side="right")))
    return np.union1d(setting.coordinates, usual[:kept])
