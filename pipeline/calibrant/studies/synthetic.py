"""Numerical experiments: measurements made up from chosen parameters and the campaign's own error model."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Measured, Output, case_of, describe
from calibrant.campaign.support import TABLELESS
from calibrant.design.plan import write_down
from calibrant.errors import CampaignError, InputError, suggest
from calibrant.hashing import generator
from calibrant.likelihoods.errors.discrepancy import Field
from calibrant.likelihoods.errors.draws import measurement_errors
from calibrant.simulators.outputs import RunFailure, at
from calibrant.simulators.runs import Simulate
from calibrant.store.ledger import PREDICTION, REASON, STATUS, Ledger

Truth = Callable[[Output, Array | None, int], Array]
"""An output on its own scale, at some coordinates of an experiment."""


def chosen_values(
    campaign: Campaign, given: Mapping[str, float], estimates: Mapping[str, Mapping[str, float]]
) -> Array:
    """Those that are not `given` are the medians of the last posterior, or else of their priors."""
    space = campaign.space
    for name in given.keys() - set(space.names):
        raise InputError(f"--set {name}: the campaign does not estimate this. {suggest(name, space.names)}")
    medians = {
        axis.name: estimates.get(axis.name, {}).get("q50", float(axis.prior.quantile(np.array(0.5))))
        for axis in space.axes
    }
    medians = {name: float(f"{value:.6g}") for name, value in medians.items()}
    values = np.array([{**medians, **given}[name] for name in space.names])
    for axis in (one for one in space.axes if one.name in given):
        if not axis.prior.lower <= given[axis.name] <= axis.prior.upper:
            raise InputError(f"--set {axis.name}: this lies outside the priors: {axis.prior}. Choose a value within.")
    if not space.allows(values[None])[0]:
        chosen = describe(dict(zip(space.names, values.tolist(), strict=True)))
        raise InputError(
            f"{chosen} lies outside the priors or constraints, so it could never be recovered. Choose others."
        )
    return values


def by_simulator(campaign: Campaign, values: Array, ledger: Ledger, simulate: Simulate) -> Truth:
    inputs = [{**campaign.space.inputs(values), **one.controls} for one in campaign.experiments]
    rows = write_down(campaign, ledger, inputs, PREDICTION, (PREDICTION, list(campaign.grids.values())))
    simulate(rows, lambda row: campaign.grids[case_of(ledger.inputs(row))])
    for row in rows[ledger[STATUS][rows] != "done"]:
        raise CampaignError(f"the run at {describe(ledger.inputs(row))} failed:\n{ledger[REASON][row]}")
    runs = dict(zip(np.unique(rows).tolist(), ledger.outputs(np.unique(rows)), strict=True))
    return lambda output, where, experiment: at(runs[rows[experiment]], output.name, campaign.coordinate, where)


def measurements(campaign: Campaign, truth: Truth, values: Array, seed: int) -> pd.DataFrame:
    """A long table with the campaign's own columns, and each output's rows in their own order."""
    errors, blocks = measurement_errors(campaign, values[None], "synthetic", seed), list[pd.DataFrame]()
    for output, measured in campaign.observed:
        if output.discrepancy:  # Given no measurement, so from its prior.
            places = [
                (
                    one.controls,
                    None if measured.coordinate is None else measured.coordinate[measured.experiment == index],
                )
                for index, one in enumerate(campaign.experiments)
            ]
            sizes = np.bincount(measured.experiment, minlength=len(places))
            drawn = Field(campaign, output, np.empty(0, dtype=int), places).draw(
                values[None], np.empty((1, 0)), generator(seed, "synthetic")
            )[0]
            order = np.argsort(measured.experiment, kind="stable")
            errors[output.name][0, order] += np.repeat(drawn, sizes) if measured.coordinate is None else drawn
        try:
            experiment, coordinate, made = _made_up(output, measured, truth, errors[output.name][0])
        except RunFailure as failure:
            raise CampaignError(f"the simulator cannot give '{output.name}' at these values: {failure}") from None
        block = pd.DataFrame({_label(campaign): experiment + 1})
        for control in campaign.controls:
            block[control.name] = np.array([one.controls[control.name] for one in campaign.experiments])[experiment]
        if campaign.coordinate:
            block[campaign.coordinate] = np.nan if coordinate is None else coordinate
        if not blocks or not blocks[-1][block.columns].equals(block):
            blocks.append(block)
        keys = campaign.keys.outputs[output.name]
        blocks[-1][keys.column or output.name] = made
        if keys.noise and keys.noise.column:
            blocks[-1][keys.noise.column] = measured.noise.sd
    return pd.concat(blocks)


def campaign_text(campaign: Campaign, values: Array, table: Path, reuse: bool) -> str:
    """A campaign that is this one but for its measurements, and may `reuse` its runs."""
    chosen = ", ".join(f"{name} = {value!r}" for name, value in zip(campaign.space.names, values.tolist(), strict=True))
    lines = [f"# Measurements made up with {' '.join(chosen.split())}", f"extends = {json.dumps(campaign.path.name)}"]
    method = campaign.keys.method
    if reuse and not campaign.table and method.name not in TABLELESS and method.pick != "expected-improvement":
        lines += ["", "[simulator]", f"table = {json.dumps(campaign.store_path.name)}"]
    lines += ["", "[observations]", f"file = {json.dumps(table.name)}", f"experiment = {json.dumps(_label(campaign))}"]
    return "\n".join(lines) + "\n"


def _label(campaign: Campaign) -> str:
    return campaign.keys.observations.experiment or "experiment number"


def _made_up(output: Output, measured: Measured, truth: Truth, errors: Array) -> tuple[Array, Array | None, Array]:
    """Each row's experiment, coordinate and value."""
    present = np.unique(measured.experiment).tolist()
    if spectrum := output.spectrum:
        times = [spectrum.times[index] for index in present]
        signals = [
            spectrum.shifted(truth(output, own, index), index, errors[measured.experiment == index])
            for index, own in zip(present, times, strict=True)
        ]
        return np.repeat(present, list(map(len, times))), np.concatenate(times), np.concatenate(signals)
    exact = np.empty(len(errors))
    for index in present:
        rows = measured.experiment == index
        exact[rows] = truth(output, None if measured.coordinate is None else measured.coordinate[rows], index)
    return measured.experiment, measured.coordinate, output.backward(output.forward(exact) + errors)
