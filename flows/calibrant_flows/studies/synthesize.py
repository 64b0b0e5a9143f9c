"""`calibrant synthesize`: a copy of a campaign whose measurements are made up, to see what it can recover."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.config.synthetic import writing
from calibrant.errors import InputError
from calibrant.learn.design.selection import runs_spent
from calibrant.model.data.measurements import Output
from calibrant.model.data.planned import with_planned_experiments
from calibrant.studies import synthetic
from calibrant.studies.prediction.by_emulator import emulator_drawer
from calibrant.studies.prediction.points import Points, Setting
from calibrant_flows.opening import opened
from calibrant_flows.options import Options
from calibrant_flows.session import Session


def write_synthetic_campaign(
    campaign: Campaign, name: str, true_values: Mapping[str, float], seed: int, options: Options
) -> Path:
    """Write made-up measurements as `name`.csv and a campaign for them as `name`.toml, and return the latter's path.

    Both lie beside the campaign. A quantity without one of the `true_values` takes the median of its stored
    posterior, or else of its prior.

    This runs the simulator, if there is one, on every experiment, and keeps those runs in the campaign's store.
    """
    if not name or Path(name).name != name:
        raise InputError(f"--name {name}: give a plain name; the files are written beside the campaign.")
    table = campaign.path.with_name(f"{name}.csv")
    file = campaign.path.with_name(f"{name}.toml")
    for path in (table, file):
        if path.exists():
            raise InputError(f"{path} exists already. Choose another --name.")
    synthetic.chosen_values(campaign, true_values, {})  # Refuses bad values before the store is touched.

    with opened(campaign, options) as session:
        campaign = session.identify_errors()
        estimates = session.store.attributes.get("result", {}).get("parameters", {})
        values = synthetic.chosen_values(campaign, true_values, estimates, seed)
        with session.stage("simulate"):
            if campaign.simulator.exists:
                truth = synthetic.by_simulator(campaign, values, session.ledger, session.simulate, seed)
            else:
                truth = _truth_by_emulator(session, values, seed)
            with_planned = replace(campaign, data=with_planned_experiments(campaign.data))
            writing.measurements(with_planned, truth, values, seed).to_csv(table, index=False)
        has_runs = runs_spent(session.campaign, session.ledger) > 0
        file.write_text(writing.campaign_text(campaign, values, table, has_runs), "utf-8")
    return file


def _truth_by_emulator(session: Session, values: Array, seed: int) -> writing.Truth:
    """Return a function that gives the outputs at the true `values` from emulators, where there is only a table.

    That table holds runs that were made elsewhere. Each experiment becomes a `Setting`: its controls, with the
    coordinates to predict at.
    """
    campaign = session.campaign
    settings = []
    for index, experiment in enumerate(campaign.data.experiments):
        setting = Setting(
            controls=dict(experiment.controls),
            rows=np.zeros(1),
            coordinates=campaign.data.coordinates_for(index),
            place=f"{experiment.name} with the seed {seed}" if campaign.stochastic else experiment.name,
            values=synthetic.values_of_experiments(campaign, values)[[index]],
        )
        settings.append(setting)
    drawer = emulator_drawer(campaign, Points({}, settings, campaign.data.outputs), session.store)

    def truth(output: Output, coordinates: Array | None, experiment: int) -> Array:
        blocks = drawer(replace(settings[experiment], coordinates=coordinates), output)
        return np.hstack([block.draws for block in blocks]).ravel()

    return truth
