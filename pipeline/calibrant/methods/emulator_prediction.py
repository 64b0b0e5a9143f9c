"""Predicting through emulators, which takes no new run."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicSpline

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.observations import Case, Output, case_of, describe
from calibrant.emulators.curves import CurveEmulator
from calibrant.errors import InputError
from calibrant.hashing import generator
from calibrant.methods.calibration import spread_draws
from calibrant.methods.cheap_model import baseline
from calibrant.methods.emulator import fit_emulators
from calibrant.methods.points import Drawer, Points, Setting
from calibrant.methods.training import CaseRuns, Training
from calibrant.store.ledger import Ledger
from calibrant.store.stages import Stages

_BLOCK = 1000


def predictor(campaign: Campaign, points: Points, draws: Array, count: int, ledger: Ledger, stages: Stages) -> Drawer:
    by_case: dict[Case, list[Setting]] = {}
    for setting in points.settings:
        by_case.setdefault(case_of(setting.controls), []).append(setting)
    emulators: dict[tuple[Case, str], tuple[CaseRuns, Training, CurveEmulator]] = {}
    for case, settings in by_case.items():
        if case not in campaign.cases:
            raise InputError(
                f"{settings[0].place}: no experiment has {describe(dict(case))}, so no emulator knows it. "
                f"Choose from: {'; '.join(describe(dict(known)) for known in campaign.cases)}."
            )
        runs = CaseRuns.read(campaign, ledger, case)
        for setting in settings:
            _require_covered(campaign, runs, setting)
        trainings = [_training(campaign, runs, output, settings) for output in campaign.outputs]
        for output, training, emulator in zip(
            campaign.outputs, trainings, fit_emulators(campaign, trainings, stages)[0], strict=True
        ):
            emulators[case, output.name] = runs, training, emulator
    values = spread_draws(draws, count)

    def draw(setting: Setting, output: Output) -> Iterator[Array]:
        runs, training, emulator = emulators[case_of(setting.controls), output.name]
        region = training.region
        x = region.with_parameters(region.sites([{**campaign.space.fixed, **setting.controls}]), values)[:, 0]
        noise = generator(campaign.keys.seed, "predict").standard_normal((len(values), 1))
        columns, between = np.zeros(1, dtype=int), np.zeros(1)
        if training.coordinates is not None and setting.coordinates is not None:
            columns = np.searchsorted(training.coordinates, setting.coordinates)
            between = _interpolation_error(campaign, runs, output, x.mean(axis=0), setting.coordinates)
        inputs = [{**campaign.space.inputs(one), **setting.controls} for one in values] if campaign.cheap_model else []
        for start in range(0, len(columns), _BLOCK):
            block = slice(start, start + _BLOCK)
            mean, variance = emulator.predict(x, columns[block])
            where = None if training.coordinates is None else training.coordinates[columns[block]]
            mean = mean + baseline(campaign, output, inputs, campaign.grids[training.case], where)
            yield output.backward(mean + noise * np.sqrt(variance + between[block] ** 2))

    return draw


def _training(campaign: Campaign, runs: CaseRuns, output: Output, settings: list[Setting]) -> Training:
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
            low, high = min(region.lower[index], seen.min()), max(region.upper[index], seen.max())
        if not low <= value <= high:
            raise InputError(
                f"{setting.place}: {name} = {value:g} lies outside the simulated range, {low:g} to {high:g}. "
                f"Widen its range under [controls] in {campaign.path.name}, raise `budget`, and run again."
            )


def _interpolation_error(campaign: Campaign, runs: CaseRuns, output: Output, x: Array, coordinates: Array) -> Array:
    """Between a run's stored points its curve is unknown: a cubic's distance from the line says how much."""
    nearest = runs.outputs[int(np.sum((runs.done.unit - x) ** 2, axis=1).argmin())]
    curve = nearest.get(output.name, np.zeros(()))
    if curve.size < 4:
        return np.zeros(len(coordinates))
    along, first = np.unique(nearest[str(campaign.coordinate)], return_index=True)
    inside = np.clip(coordinates, along[0], along[-1])
    line = np.interp(inside, along, curve[first])
    gap = np.abs(CubicSpline(along, curve[first])(inside) - line)
    return np.asarray(gap / np.maximum(np.abs(line), gap + 1e-300) if output.transform else gap)
