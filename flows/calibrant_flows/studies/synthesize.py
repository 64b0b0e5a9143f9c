"""`calibrant synthesize`: a copy of a campaign whose measurements are made up, to see what it can recover."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Output
from calibrant.design.selection import started
from calibrant.errors import InputError
from calibrant.studies import synthetic
from calibrant.studies.prediction.points import Points, Setting
from calibrant_flows.methods.shared import emulation
from calibrant_flows.session import Options, Session, opened


def synthesize(campaign: Campaign, name: str, given: Mapping[str, float], seed: int, options: Options) -> Path:
    """Writes `name`.csv and `name`.toml beside the campaign, and returns the second."""
    if Path(name).name != name or not name:
        raise InputError(f"--name {name}: give a plain name; the files are written beside the campaign.")
    table, file = (campaign.path.with_name(name + suffix) for suffix in (".csv", ".toml"))
    for path in filter(Path.exists, (table, file)):
        raise InputError(f"{path} exists already. Choose another --name.")
    synthetic.chosen_values(campaign, given, {})
    with opened(campaign, options) as session:
        campaign = session.with_error_model()
        values = synthetic.chosen_values(
            campaign, given, session.store.attributes.get("result", {}).get("parameters", {})
        )
        with session.stage("simulate"):
            if campaign.simulator.exists:
                truth = synthetic.by_simulator(campaign, values, session.ledger, session.simulate)
            else:
                truth = _by_emulator(session, values)
            synthetic.measurements(campaign, truth, values, seed).to_csv(table, index=False)
        file.write_text(synthetic.campaign_text(campaign, values, table, reuse=started(session.ledger) > 0), "utf-8")
    return file


def _by_emulator(session: Session, values: Array) -> synthetic.Truth:
    campaign = session.campaign
    settings = [
        Setting(dict(one.controls), np.zeros(1), campaign.wanted(index), one.name, values[None])
        for index, one in enumerate(campaign.experiments)
    ]
    draw = emulation.predictor(campaign, Points({}, settings), session.store)

    def truth(output: Output, where: Array | None, experiment: int) -> Array:
        return np.hstack(list(draw(replace(settings[experiment], coordinates=where), output))).ravel()

    return truth
