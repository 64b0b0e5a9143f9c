"""`calibrant predict`: the outputs at new controls and coordinates, from a finished campaign's posterior.

The *points* are the rows of the user's table, and a *setting* is those of them that share their controls.
"""

import os
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from calibrant.arrays import Array, even_indices
from calibrant.config.campaign import Campaign
from calibrant.hashing import generator
from calibrant.infer.draws import spread_draws
from calibrant.report.result import Result, stored_misfit
from calibrant.simulators.process import close_processes
from calibrant.store.layout import Layout
from calibrant.studies.prediction.discrepancy import with_discrepancy
from calibrant.studies.prediction.misfit import note_unknown_errors, with_misfit
from calibrant.studies.prediction.points import Points
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.opening import opened
from calibrant_flows.options import options_from
from calibrant_flows.session import Session


def predict_at(
    campaign: Campaign,
    table: Path | pd.DataFrame | None,
    draws: int | None,
    workers: int | None,
    cluster: str | os.PathLike[str] | None,
    quiet: bool,
) -> pd.DataFrame:
    """Return each output's mean, sd and 95% interval at each of a table's rows, over so many posterior `draws`.

    The store is locked, and workers are started, only if the method has to run the simulator for it.
    A table of a `conditional` campaign's upstream parameters gets the calibrated parameters instead of outputs. That
    needs no worker, so `workers` and `cluster` are then not even checked.
    """
    flow = flow_of(campaign)
    if flow.predict_parameters:
        parameters = flow.predict_parameters(campaign, table)
        if parameters is not None:
            return parameters

    points = Points.read(campaign, table)
    options = options_from(workers, cluster, quiet=quiet)
    misfit = stored_misfit(Layout(campaign.store_path), campaign.data)
    if misfit:
        campaign = campaign.with_allowance(misfit.allowance)
    posterior, discrepancies = _stored_draws(campaign)
    count = draws or flow.draws_wanted(campaign)
    values = spread_draws(flow.simulator_values(campaign, posterior), count)
    settings = []
    for setting in points.settings:
        # Each begins the same stream, so that its answer does not depend on the table's other rows.
        rng = generator(campaign.seed, "new specimen", "specimens")
        settings.append(replace(setting, values=campaign.prior.specimens.of_labels(values, setting.labels, rng)))
    if misfit:
        settings = with_misfit(campaign, settings, misfit.take(even_indices(len(misfit.components), count)))
        note_unknown_errors(campaign)
    points = replace(points, settings=settings)
    discrepancies = {name: spread_draws(discrepancy, count) for name, discrepancy in discrepancies.items()}

    with threadpool_limits(1), ExitStack() as cleanup:
        cleanup.callback(close_processes)

        @cache
        def open_session() -> Session:
            return cleanup.enter_context(opened(campaign, options))

        points = with_discrepancy(campaign, points, values, discrepancies)
        drawer = flow.drawer(campaign, points, open_session)
        return points.answer(campaign.data.outputs, drawer)


def _stored_draws(campaign: Campaign) -> tuple[dict[str, Array], dict[str, Array]]:
    """Read the posterior's variables, and each output's discrepancy at its measurements, all by chain and draw.

    Like an allowance, it is stored at some of the draws only. Where there is one, the posterior is cut down to those.
    """
    result = Result(Layout(campaign.store_path))
    posterior = result.posterior
    discrepancies = {}
    output_names = [output.name for output in campaign.data.outputs if output.discrepancy]
    if campaign.data.models_misfit:
        group = result.group("discrepancy" if output_names else "misfit")
        posterior = posterior.sel(chain=group["chain"], draw=group["draw"])
        discrepancies = {name: group[name].to_numpy() for name in output_names}
    variables = {str(name): draws.to_numpy() for name, draws in posterior.items()}
    return variables, discrepancies
