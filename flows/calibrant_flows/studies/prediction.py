"""`calibrant predict`: the outputs at new controls and coordinates, from a finished campaign's posterior.

The *points* are the rows of the user's table, and a *setting* is those of them that share their controls.
"""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from calibrant.config.campaign import Campaign
from calibrant.hashing import generator
from calibrant.report.export import require_writable, write_dataset
from calibrant.simulators.process import close_processes
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant.store.studies import save_study
from calibrant.studies.prediction.by_emulator import drawer_of, prediction_goals
from calibrant.studies.prediction.model_error import ModelError
from calibrant.studies.prediction.points import Drawer, Points, Setting
from calibrant.studies.prediction.results import joint_draws, statistics_table
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.opening import opened
from calibrant_flows.options import Options
from calibrant_flows.session import Session
from calibrant_flows.studies.aimed import EMULATED_DRAWS, learn_all
from calibrant_flows.studies.posterior import scalar_outputs, stored_posterior

log = logging.getLogger(__name__)

# The simulator's own error is drawn at least so often. A rare short length scale carries much of a discrepancy's
# variance, so that is drawn several times for each draw where it is cheap: where the points are fewer than this.
_FEWEST_DRAWS_OF_ERROR = 2000
_CHEAP_SIZE = 200
_REPEATS_IF_CHEAP = 8


def predict_at(
    campaign: Campaign,
    table: Path | pd.DataFrame | None,
    draws: int | None,
    budget: int | None,
    samples: Path | None,
    options: Options,
) -> pd.DataFrame:
    """Return each output's mean, sd and 95% interval at each of a table's rows, over so many posterior `draws`.

    With a `budget`, it makes up to so many runs for emulators of these points. The draws are written to `samples`.
    The store is locked, and workers are started, only if the simulator may have to be run.

    A table of a `conditional` campaign's upstream parameters gets the calibrated parameters instead of outputs.
    """
    flow = flow_of(campaign)
    if flow.predict_parameters:
        parameters = flow.predict_parameters(campaign, table)
        if parameters is not None:
            return parameters

    if samples:
        require_writable(samples, [*campaign.files, *([table] if isinstance(table, Path) else [])])
    points = Points.read(campaign, table, scalars=scalar_outputs(campaign))
    campaign, error = stored_posterior(campaign, draws or (None if budget is None else EMULATED_DRAWS))
    points = _with_draws(campaign, points, error)
    if unknown := error.unknown_in(points.outputs):
        log.warning("%s", unknown)

    with threadpool_limits(1), ExitStack() as cleanup:
        cleanup.callback(close_processes)

        @cache
        def open_session() -> Session:
            return cleanup.enter_context(opened(campaign, options))

        drawer = _drawer(campaign, points, budget, open_session)
        points = _with_model_error(points, error, drawer)
        predictions = statistics_table(campaign, points, drawer)
        if samples:
            write_dataset(joint_draws(points, drawer), samples)

    units = {name: campaign.unit_of(name) for name in [*points.columns, *predictions["output"]]}
    study = {"table": predictions.to_dict("list"), "units": units, "coordinates": list(campaign.frame.names)}
    save_study(Store(Layout(campaign.store_path)), "predictions", study | {"remark": unknown})
    return predictions


def _with_draws(campaign: Campaign, points: Points, error: ModelError) -> Points:
    """Return the points with the posterior's draws for their specimens, and the campaign's outputs as they now are."""
    settings = []
    for setting in points.settings:
        rng = generator(campaign.seed, "new specimen", "specimens")
        values = campaign.prior.specimens.of_labels(error.values, setting.labels, rng)
        settings.append(error.with_probes(replace(setting, values=values)))
    names = [output.name for output in points.outputs]
    return replace(points, settings=settings, outputs=tuple(one for one in campaign.data.outputs if one.name in names))


def _drawer(campaign: Campaign, points: Points, budget: int | None, open_session: Callable[[], Session]) -> Drawer:
    if budget is None:
        return flow_of(campaign).drawer(campaign, points, open_session)
    goals = prediction_goals(campaign, points)
    learnt = learn_all(open_session(), goals, budget, "Predicting")
    return drawer_of(goals, [one.emulators for one in learnt])


def _with_model_error(points: Points, error: ModelError, drawer: Drawer) -> Points:
    """Return the points with draws of the simulator's own error, which are joint within batches of their settings."""
    sizes = [len(setting.rows) * len(points.outputs) for setting in points.settings]
    measured_count = max((draws.shape[1] for draws in error.discrepancies.values()), default=_CHEAP_SIZE)
    is_cheap = measured_count + max(sizes) < _CHEAP_SIZE
    error = error.filling(_REPEATS_IF_CHEAP * len(error.values) if is_cheap else _FEWEST_DRAWS_OF_ERROR)

    settings = []
    for batch in error.batches(sizes):
        settings += error.added_to(points.settings[batch], points.outputs, partial(Setting.at_probes, draw=drawer))
    return replace(points, settings=settings)
