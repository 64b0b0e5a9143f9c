"""From reference measurements and their runs to a campaign with its error model."""

from dataclasses import replace
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.error_model import Coefficients, ErrorModel
from calibrant.campaign.measurements.observations import case_of
from calibrant.campaign.measurements.reference import Reference, by_experiment
from calibrant.errors import CampaignError
from calibrant.likelihoods.errors import identification
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.runs import Simulate
from calibrant.store.ledger import REASON, REFERENCE, STATUS, Ledger, run_key
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1


def identified(campaign: Campaign, ledger: Ledger, simulate: Simulate, stages: Stages) -> Campaign:
    """The campaign with the error model of its reference. The reference's runs lie outside the budget."""
    reference = campaign.reference
    assert reference is not None
    errors, sizes = _errors(campaign, reference, ledger, simulate)
    shared = errors, sizes, reference.components
    scores = stages.each("error-weight", (VERSION, shared), _score, shared, identification.WEIGHTS)
    weight = identification.WEIGHTS[int(np.argmin([score["error"] for score in scores]))]
    try:
        record = stages.once(
            "error-model", (VERSION, shared), lambda: vars(identification.error_model(*shared, weight))
        )
    except ValueError as error:
        raise campaign.source.error(["reference"], f"{error}. Lower `components`.") from None
    parts = tuple(output for output in campaign.outputs if output.name in [one.name for one in reference.outputs])
    # An emulator's likelihood would slow to a crawl with every experiment tied to every other.
    independent = campaign.method.emulates_outputs
    return replace(
        campaign, identified=Coefficients.create(parts, len(campaign.experiments), ErrorModel(**record), independent)
    )


def _errors(campaign: Campaign, reference: Reference, ledger: Ledger, simulate: Simulate) -> tuple[Array, list[int]]:
    """Measured less simulated: a row for each experiment, its outputs end to end; and each output's length."""
    inputs = [campaign.as_run({**reference.parameters, **one.controls}) for one in reference.experiments]
    keys = [
        run_key(given, (REFERENCE, one.coordinates, [reference.case_files.get(text) for _, text in case_of(given)]))
        for given, one in zip(inputs, reference.experiments, strict=True)
    ]
    rows = ledger.plan(inputs, REFERENCE, keys)
    simulate(rows, {row: one.coordinates for row, one in zip(rows.tolist(), reference.experiments, strict=True)}.get)
    done = np.unique(rows[ledger[STATUS][rows] == "done"])
    runs = dict(zip(done.tolist(), ledger.outputs(done), strict=True))
    parts = [(one, one.measured, by_experiment(one.measured, len(rows))) for one in reference.outputs if one.measured]
    errors = []
    for index, row in enumerate(rows.tolist()):
        try:
            if row not in runs:
                raise RunFailure(ledger[REASON][row])
            curves = []
            for output, measured, positions in parts:
                where = None if measured.coordinate is None else measured.coordinate[positions[index]]
                simulated = output.observe(runs[row], campaign.coordinate, where, index)
                output.require_logarithm(simulated)
                curves.append(measured.values[positions[index]] - simulated)
        except RunFailure as failure:
            raise CampaignError(
                f"the run of the reference experiment {reference.experiments[index].name} failed. Mend it and "
                f"`resume --retry-failed`, or drop that experiment:\n{failure}"
            ) from None
        errors.append(np.concatenate(curves))
    return np.array(errors), [own.shape[1] for *_, own in parts]


def _score(shared: tuple[Any, ...], weight: float) -> Record:
    errors, sizes, components = shared
    return {"error": identification.projection_error(errors, sizes, components, weight)}
