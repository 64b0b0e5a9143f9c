"""Identifying a campaign's error model from its reference: measurements that were made at known parameters.

The simulator is run at those parameters, and what it leaves of the measurements are samples of the error.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.config.measurements.reference import Reference
from calibrant.errors import CampaignError
from calibrant.model.data.identified import Coefficients, ErrorModel
from calibrant.model.data.measurements import Measured, Output, case_of, indices_by_experiment
from calibrant.model.errors import identification
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.runs import Simulate
from calibrant.store.ledger import REASON, REFERENCE, STATUS, Ledger, run_key
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1


class _ErrorSample(NamedTuple):
    """All that an error model is identified from."""

    errors: Array
    """Measured less simulated: a row for each reference experiment, with its outputs' curves end to end."""
    curve_lengths: list[int]
    """The length of each output's piece of a row."""
    components: int
    """How many directions of the error the model is to keep."""


class _ReferenceOutput(NamedTuple):
    """One output's measurements in the reference."""

    output: Output
    measured: Measured
    positions: Array
    """Where each experiment's curve lies among the measured values: (experiments, points)."""


def with_identified_errors(campaign: Campaign, ledger: Ledger, simulate: Simulate, stages: Stages) -> Campaign:
    """Run the campaign's reference, and return the campaign with the error model that this gives.

    The likelihood then compares a few coefficients of each experiment in place of the reference's outputs.
    The reference's runs lie outside the budget.
    """
    reference = campaign.reference
    assert reference is not None
    rows = _run_reference(campaign, reference, ledger, simulate)
    sample = _error_sample(campaign, reference, ledger, rows)
    model = _error_model(campaign, sample, stages)

    names = [output.name for output in reference.outputs]
    outputs = tuple(output for output in campaign.data.outputs if output.name in names)
    # An emulator's likelihood would slow to a crawl with every experiment tied to every other.
    independent = campaign.method.emulates_outputs
    coefficients = Coefficients.create(outputs, len(campaign.data.experiments), model, independent)
    return replace(campaign, data=replace(campaign.data, identified=coefficients))


def _run_reference(campaign: Campaign, reference: Reference, ledger: Ledger, simulate: Simulate) -> Array:
    """Make a run for each reference experiment that has none yet, and return each one's row in the ledger of runs."""
    all_inputs = []
    keys = []
    for experiment in reference.experiments:
        inputs = campaign.as_run({**reference.parameters, **experiment.controls})
        case_files = [reference.case_files.get(text) for _, text in case_of(inputs)]
        all_inputs.append(inputs)
        keys.append(run_key(inputs, (REFERENCE, experiment.coordinates, case_files)))
    rows = ledger.plan(all_inputs, REFERENCE, keys)

    coordinates = [experiment.coordinates for experiment in reference.experiments]
    coordinates_by_row = dict(zip(rows.tolist(), coordinates, strict=True))
    simulate(rows, coordinates_by_row.get)
    return rows


def _error_sample(campaign: Campaign, reference: Reference, ledger: Ledger, rows: Array) -> _ErrorSample:
    """Subtract each reference experiment's run from its measurements. Raises `CampaignError` if a run is unusable."""
    done_rows = np.unique(rows[ledger[STATUS][rows] == "done"])
    runs_by_row = dict(zip(done_rows.tolist(), ledger.outputs(done_rows), strict=True))

    outputs = []
    for output in reference.outputs:
        if output.measured:
            outputs.append(_ReferenceOutput(output, output.measured, indices_by_experiment(output.measured, len(rows))))

    errors = []
    for experiment, row in enumerate(rows.tolist()):
        try:
            if row not in runs_by_row:
                raise RunFailure(ledger[REASON][row])
            errors.append(_errors_of_run(campaign, outputs, runs_by_row[row], experiment))
        except RunFailure as failure:
            raise CampaignError(
                f"the run of the reference experiment {reference.experiments[experiment].name} failed. Mend it and "
                f"resume with {spelling.flag('retry_failed')}, or drop that experiment:\n{failure}"
            ) from None

    curve_lengths = [positions.shape[1] for _, _, positions in outputs]
    return _ErrorSample(np.array(errors), curve_lengths, reference.components)


def _errors_of_run(
    campaign: Campaign, outputs: list[_ReferenceOutput], run: Mapping[str, Array], experiment: int
) -> Array:
    """Return one experiment's measured less simulated values, its outputs end to end. May raise `RunFailure`."""
    curves = []
    for output, measured, all_positions in outputs:
        positions = all_positions[experiment]
        coordinates = None if measured.coordinate is None else measured.coordinate[positions]
        simulated = output.observe(run, campaign.data.coordinate, coordinates, experiment)
        output.require_logarithm(simulated)
        curves.append(measured.values[positions] - simulated)
    return np.concatenate(curves)


def _error_model(campaign: Campaign, sample: _ErrorSample, stages: Stages) -> ErrorModel:
    """Fit the error model, with the weight under which it best describes curves that it has not seen.

    The weight blends the errors' sample covariance (at 1) with a stationary version of it (at 0).
    """
    depends = (VERSION, sample)
    scores = stages.each("error-weight", depends, _score_weight, sample, identification.WEIGHTS)
    best = int(np.argmin([score["error"] for score in scores]))
    weight = identification.WEIGHTS[best]

    def fit() -> Record:
        return vars(identification.error_model(sample.errors, sample.curve_lengths, sample.components, weight))

    try:
        record = stages.once("error-model", depends, fit)
    except ValueError as error:
        raise campaign.error(["reference"], f"{error}. Lower `components`.") from None
    return ErrorModel(**record)


def _score_weight(sample: _ErrorSample, weight: float) -> Record:
    """Return the share of left-out curves that the other curves' directions miss, under one weight."""
    return {"error": identification.projection_error(sample.errors, sample.curve_lengths, sample.components, weight)}
