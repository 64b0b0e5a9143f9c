"""Predicting through emulators, which takes no new run."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Case, Output, case_of, describe
from calibrant.checks.interpolation import interpolation_error
from calibrant.design.selection import compatible
from calibrant.emulators.curves import CurveEmulator
from calibrant.errors import InputError
from calibrant.hashing import generator
from calibrant.methods.emulator.cheap_model import baseline, coordinates_for
from calibrant.methods.emulator.fitting import fit_emulators
from calibrant.methods.emulator.training import CaseRuns, Training, fewest_runs
from calibrant.store.ledger import STATUS, Ledger
from calibrant.store.stages import Stages
from calibrant.store.store import Store
from calibrant.studies.prediction.points import Drawer, Points, Setting

log = logging.getLogger(__name__)

_BLOCK = 1000
_COARSE = (
    "%s: '%s' was simulated only at the measured values of %s, and most of its uncertainty here comes from "
    "interpolating between them. Have the simulator return a finer coordinate of its own."
)


def is_emulable(campaign: Campaign, ledger: Ledger, setting: Setting) -> bool:
    runs = compatible(campaign, ledger, campaign.case(setting.controls))
    return bool(np.sum(ledger[STATUS][runs.rows] == "done") >= fewest_runs(runs.region))


def predictor(campaign: Campaign, points: Points, store: Store) -> Drawer:
    campaign = replace(campaign, outputs=tuple(replace(output, spectrum=None) for output in campaign.outputs))
    ledger, stages = store.ledger, Stages(store.layout.stages, writable=False)
    by_case: dict[Case, list[Setting]] = {}
    for setting in points.settings:
        by_case.setdefault(campaign.case(setting.controls), []).append(setting)
    emulators: dict[tuple[Case, str], tuple[CaseRuns, Training, CurveEmulator]] = {}
    for case, settings in by_case.items():
        if case_of(dict(case)) not in campaign.grids:
            raise InputError(
                f"{settings[0].place}: no experiment has {describe(dict(case))}, so no emulator knows it. "
                f"Choose from: {'; '.join(describe(dict(known)) for known in campaign.cases)}."
            )
        runs = CaseRuns.read(campaign, ledger, case)
        for setting in settings:
            _require_covered(campaign, runs, setting)
        trainings = [_training(runs, output, settings) for output in campaign.outputs]
        fitted = fit_emulators(campaign, trainings, stages)[0]
        for output, training, emulator in zip(campaign.outputs, trainings, fitted, strict=True):
            emulators[case, output.name] = runs, training, emulator
    coarse: set[str] = set()

    def draw(setting: Setting, output: Output) -> Iterator[Array]:
        runs, training, emulator = emulators[campaign.case(setting.controls), output.name]
        region, output, values = training.region, training.output, setting.values
        x = region.with_parameters(region.sites([{**campaign.space.fixed, **setting.controls}]), values)[:, 0]
        noise = generator(campaign.keys.seed, "predict").standard_normal((len(values), 1))
        columns, between = np.zeros(1, dtype=int), np.zeros(1)
        if training.coordinates is not None and setting.coordinates is not None:
            columns = np.searchsorted(training.coordinates, setting.coordinates)
            between = np.zeros(len(columns))
            # A simulator with its own coordinate is trusted there.
            if store.attributes["simulator"]["coordinates"] or store.attributes.get("interpolated"):
                nearest = runs.outputs[int(np.sum((runs.done.unit - x.mean(axis=0)) ** 2, axis=1).argmin())]
                between = interpolation_error(campaign, nearest, output, setting.coordinates)
        inputs = [{**campaign.space.inputs(one), **setting.controls} for one in values] if campaign.cheap_model else []
        given = coordinates_for(campaign, training.case, training.coordinates)
        for start in range(0, len(columns), _BLOCK):
            block = slice(start, start + _BLOCK)
            mean, variance = emulator.predict(x, columns[block])
            where = None if training.coordinates is None else training.coordinates[columns[block]]
            mean = mean + baseline(campaign, output, inputs, given, where, 0)
            if (
                between[block] ** 2 > 4 * (mean.var(axis=0) + variance.mean(axis=0))
            ).any() and output.name not in coarse:
                coarse.add(output.name)
                log.warning(_COARSE, setting.place, output.name, campaign.coordinate)
            yield output.backward(mean + noise * np.sqrt(variance + between[block] ** 2))

    return draw


def _training(runs: CaseRuns, output: Output, settings: list[Setting]) -> Training:
    wanted = [setting.coordinates for setting in settings if setting.coordinates is not None]
    training = runs.training(output, np.unique(np.concatenate(wanted)) if wanted and output.shape != "scalar" else None)
    if len(training.left_out) > len(training.rows) or len(training.rows) < len(training.region.names) + 3:
        raise InputError(
            f"{settings[0].place}: most stored runs cannot give '{output.name}' at these points: "
            f"{next(iter(training.left_out.values()), 'there are too few')}. Keep the points within what was simulated."
        )
    return training


def _require_covered(campaign: Campaign, runs: CaseRuns, setting: Setting) -> None:
    region = runs.done.region
    for name, value in setting.controls.items():
        if isinstance(value, str):
            continue
        if name in region.held:
            low = high = float(region.held[name])
        else:
            index = region.names.index(name)
            seen = runs.done.values[:, index]
            margin = 0.3 * np.ptp(seen)  # A range may have been widened since the design.
            low = np.clip(region.lower[index], seen.min() - margin, seen.min())
            high = np.clip(region.upper[index], seen.max(), seen.max() + margin)
        if not low <= value <= high:
            raise InputError(
                f"{setting.place}: {name} = {value:g} lies outside the simulated range, {low:g} to {high:g}. "
                f"Widen its range under [controls] in {campaign.path.name}, raise `initial` and `budget`, and rerun."
            )
