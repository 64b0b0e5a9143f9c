"""Numerical experiments: measurements made up from chosen parameters and the campaign's own error model."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Measured, Output, case_of, describe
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
        keys = campaign.keys.outputs[output.name]
        noise = errors[output.name][0]
        discrepancy = _draw_discrepancy(campaign, output, measured, values, seed)
        coordinate: Array | None
        try:
            if output.spectrum:
                experiment, coordinate, made = _made_up_signals(output, measured, truth, noise + discrepancy)
            else:
                experiment = measured.experiment
                coordinate = measured.coordinate
                is_relative = bool(keys.noise and keys.noise.relative) and output.transform is None
                made = _made_up_values(output, measured, truth, noise, discrepancy, is_relative)
        except RunFailure as failure:
            raise CampaignError(f"the simulator cannot give '{output.name}' at these values: {failure}") from None
        block = pd.DataFrame({_label(campaign): experiment + 1})
        for control in campaign.controls:
            block[control.name] = np.array([one.controls[control.name] for one in campaign.experiments])[experiment]
        if campaign.coordinate:
            block[campaign.coordinate] = np.nan if coordinate is None else coordinate
        if not blocks or not blocks[-1][block.columns].equals(block):
            blocks.append(block)
        blocks[-1][keys.column or output.name] = made
        if keys.noise and keys.noise.column:
            blocks[-1][keys.noise.column] = measured.noise.sd
    return pd.concat(blocks)


def campaign_text(campaign: Campaign, values: Array, table: Path, reuse: bool) -> str:
    """A campaign that is this one but for its measurements, and may `reuse` its runs."""
    chosen = ", ".join(f"{name} = {value!r}" for name, value in zip(campaign.space.names, values.tolist(), strict=True))
    lines = [f"# Measurements made up with {' '.join(chosen.split())}", f"extends = {json.dumps(campaign.path.name)}"]
    takes_table = campaign.method.takes_table and campaign.keys.method.pick != "expected-improvement"
    if reuse and not campaign.table and takes_table:
        lines += ["", "[simulator]", f"table = {json.dumps(campaign.store_path.name)}"]
    lines += ["", "[observations]", f"file = {json.dumps(table.name)}", f"experiment = {json.dumps(_label(campaign))}"]
    return "\n".join(lines) + "\n"


def _label(campaign: Campaign) -> str:
    return campaign.keys.observations.experiment or "experiment number"


def _draw_discrepancy(campaign: Campaign, output: Output, measured: Measured, values: Array, seed: int) -> Array:
    """Draw an output's discrepancy at its measured values from its prior. It is 0 if the output has none."""
    discrepancy = np.zeros(len(measured.values))
    if not output.discrepancy:
        return discrepancy

    places = []
    for index, experiment in enumerate(campaign.experiments):
        coordinates = None if measured.coordinate is None else measured.coordinate[measured.experiment == index]
        places.append((experiment.controls, coordinates))
    # A field that is given no measurement draws from its prior.
    field = Field(campaign, output, np.empty(0, dtype=int), places)
    drawn = field.draw(values[None], np.empty((1, 0)), generator(seed, "synthetic"))[0]
    if measured.coordinate is None:  # An experiment's replicates of a scalar share one value.
        drawn = np.repeat(drawn, np.bincount(measured.experiment, minlength=len(places)))
    discrepancy[np.argsort(measured.experiment, kind="stable")] = drawn
    return discrepancy


def _made_up_signals(output: Output, measured: Measured, truth: Truth, errors: Array) -> tuple[Array, Array, Array]:
    """Make signals whose spectra are off by `errors` decibels, and return each sample's experiment, time and value."""
    spectrum = output.spectrum
    assert spectrum is not None
    experiments = np.unique(measured.experiment).tolist()
    times = [spectrum.times[index] for index in experiments]
    signals = []
    for index in experiments:
        exact = truth(output, spectrum.times[index], index)
        signals.append(spectrum.shifted(exact, index, errors[measured.experiment == index]))
    lengths = [len(signal_times) for signal_times in times]
    return np.repeat(experiments, lengths), np.concatenate(times), np.concatenate(signals)


def _made_up_values(
    output: Output, measured: Measured, truth: Truth, noise: Array, discrepancy: Array, is_relative: bool
) -> Array:
    """Return the truth plus the discrepancy and the noise, in place of each of an output's measured values.

    `noise` was drawn for the real measurements. If it `is_relative`, it is resized to the made-up values.
    """
    exact = np.empty(len(noise))
    for index in np.unique(measured.experiment).tolist():
        rows = measured.experiment == index
        coordinates = None if measured.coordinate is None else measured.coordinate[rows]
        exact[rows] = truth(output, coordinates, index)

    if is_relative:
        size = np.abs(exact + discrepancy)
        # A measurement of 0 would have no noise, which a campaign refuses. So its cell is left empty.
        noise = np.where(size > 0, noise * size / np.abs(measured.values), np.nan)
    return output.backward(output.forward(exact) + (noise + discrepancy))
