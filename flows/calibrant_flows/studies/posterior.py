"""A finished campaign's posterior, as the studies that follow it need it."""

from typing import NamedTuple

import numpy as np

from calibrant.arrays import even_indices
from calibrant.config.campaign import Campaign
from calibrant.infer.draws import spread_draws
from calibrant.model.data.measurements import Output
from calibrant.report.result import Result, stored_misfit
from calibrant.store.layout import Layout
from calibrant.store.ledger import STATUS
from calibrant.store.store import Store
from calibrant.studies.prediction.model_error import ModelError
from calibrant_flows.methods.catalogue import flow_of


class StoredPosterior(NamedTuple):
    campaign: Campaign
    """With any allowance for misfit."""
    error: ModelError
    """Its `values` are the draws to simulate at, with a new specimen in each."""


def scalar_outputs(campaign: Campaign) -> tuple[Output, ...]:
    """Return the outputs that are one number: by the campaign, or else in a finished run."""
    ledger = Store(Layout(campaign.store_path)).ledger
    done = np.flatnonzero(ledger[STATUS] == "done")
    run = next(ledger.outputs(done[-1:]), {})
    scalars = []
    for output in campaign.data.outputs:
        is_measured_curve = output.measured is not None and output.measured.coordinate is not None
        if output.shape == "scalar" or (output.name in run and not run[output.name].ndim and not is_measured_curve):
            scalars.append(output)
    return tuple(scalars)


def stored_posterior(campaign: Campaign, count: int | None = None) -> StoredPosterior:
    """Read up to `count` draws of the posterior, by default as many as the method predicts from.

    The simulator's own error is stored at some of the draws only. Where there is one, the draws are among those.
    """
    layout = Layout(campaign.store_path)
    misfit = stored_misfit(layout, campaign.data)
    if misfit:
        campaign = campaign.with_allowance(misfit.allowance)
    flow = flow_of(campaign)
    count = count or flow.draws_wanted(campaign)

    result = Result(layout)
    posterior = result.posterior
    discrepancies = {}
    if campaign.data.models_misfit:
        names = [output.name for output in campaign.data.outputs if output.discrepancy]
        group = result.group("discrepancy" if names else "misfit")
        posterior = posterior.sel(chain=group["chain"], draw=group["draw"])
        discrepancies = {name: spread_draws(group[name].to_numpy(), count) for name in names}
    if misfit:
        misfit = misfit.take(even_indices(len(misfit.components), count))

    variables = {str(name): draws.to_numpy() for name, draws in posterior.items()}
    values = spread_draws(flow.simulator_values(campaign, variables), count)
    return StoredPosterior(campaign, ModelError(campaign, values, misfit, discrepancies))
