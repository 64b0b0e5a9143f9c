"""Predicting through emulators, which takes no new run.

The emulators are fitted anew to the stored runs, at the coordinates that the user asks for. A `Setting` holds those of
the user's points that share their controls, and the posterior's draws to predict from.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array, even_indices, thinned
from calibrant.checks.interpolation import interpolation_error
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.forward.emulators.curves import CurveEmulator
from calibrant.forward.scatter.autoregression import Autoregression
from calibrant.hashing import generator
from calibrant.learn.design.selection import compatible_runs
from calibrant.learn.emulator.cheap_model import cheap_curves, cheap_model_grid
from calibrant.learn.emulator.fitting import fit_emulators
from calibrant.learn.emulator.local import runs_around
from calibrant.learn.emulator.scatter.fitting import fit_scatter
from calibrant.learn.emulator.sizes import may_search
from calibrant.learn.emulator.training import CaseRuns, Training, fewest_runs
from calibrant.learn.search.search import neighbourhoods_found
from calibrant.learn.stages import stored_stages
from calibrant.model.data.measurements import Case, Output, case_of, describe_inputs
from calibrant.store.ledger import STATUS, Ledger
from calibrant.store.store import Store
from calibrant.studies.prediction.points import Drawer, Points, Setting

log = logging.getLogger(__name__)

# Points are predicted this many at a time, so that a long curve's draws need not all be in memory.
_BLOCK_POINTS = 1000
# Interpolation, or the emulator's error, is warned of where its variance is this many times all the rest: where it more
# than doubles the sd. An error below the second figure's share of the largest value is too small for that.
_COARSE_VARIANCE_RATIO = 4
_NEGLIGIBLE_SHARE = 1e-4
# A control may lie beyond its runs by this share of their range. A design never quite reaches the ends of the
# control's declared range, but that range may also have been widened since the design.
_RANGE_MARGIN = 0.3
# The scale on which an output is emulated is chosen for so many of the settings, at so many draws each.
_AIMED_SETTINGS = 16
_AIMED_DRAWS = 16

_COARSE_WARNING = (
    "%s: '%s' was simulated only at the measured values of %s, and most of its uncertainty here comes from "
    "interpolating between them. Have the simulator return a finer coordinate of its own."
)
_ROUGH_WARNING = (
    "%s: most of the uncertainty of '%s' at some of these points is the emulator's, whose runs were aimed at the "
    "measurements. The intervals allow for that. To narrow them, raise `initial` and `budget`, and run again."
)


class _Emulated(NamedTuple):
    """One output's emulator in one case, and what it has learnt from."""

    runs: CaseRuns
    training: Training
    emulator: CurveEmulator
    scatter: Autoregression | None
    """Where it is physical."""


def is_emulable(campaign: Campaign, ledger: Ledger, setting: Setting) -> bool:
    """Say whether the case of a setting's controls has enough finished runs to fit an emulator."""
    runs = compatible_runs(campaign, ledger, campaign.case(setting.controls))
    done_count = np.sum(ledger[STATUS][runs.rows] == "done")
    return bool(done_count >= fewest_runs(runs.region))


def emulator_drawer(campaign: Campaign, points: Points, store: Store) -> Drawer:
    """Fit emulators of every output for some points, and return a function that draws from them.

    Raises `InputError` if a point lies outside what was simulated. Nothing is written to the store.
    """
    ledger = store.ledger
    neighbourhoods = neighbourhoods_found(campaign, ledger) if may_search(campaign) else ()

    # A prediction is of the signal itself, and not of its spectrum.
    outputs = tuple(replace(output, spectrum=None) for output in campaign.data.outputs)
    campaign = replace(campaign, data=replace(campaign.data, outputs=outputs))
    stages = stored_stages(store.layout, writable=False)

    settings_by_case: dict[Case, list[Setting]] = {}
    for setting in points.settings:
        settings_by_case.setdefault(campaign.case(setting.controls), []).append(setting)

    emulated = {}
    for case, settings in settings_by_case.items():
        _require_known_case(campaign, case, settings[0])
        draws = np.vstack([setting.values for setting in settings])
        runs = runs_around(CaseRuns.read(campaign, ledger, case), neighbourhoods, draws)
        for setting in settings:
            _require_within_runs(campaign, runs, setting)

        trainings = [_training(runs, output, settings) for output in outputs]
        emulators, _ = fit_emulators(campaign, trainings, stages)
        for training, emulator in zip(trainings, emulators, strict=True):
            scatter = None
            if campaign.stochastic == "physical":
                (fitted_scatter,) = fit_scatter([[(training, emulator)]], stages)
                scatter = fitted_scatter.for_new_runs().model
            emulated[case, training.output.name] = _Emulated(runs, training, emulator, scatter)
    return _EmulatorDrawer(campaign, store, emulated)


class _EmulatorDrawer:
    """Draws outputs from emulators, which it holds by their case and their output's name."""

    def __init__(self, campaign: Campaign, store: Store, emulated: Mapping[tuple[Case, str], _Emulated]) -> None:
        self._campaign = campaign
        self._store = store
        self._emulated = emulated
        self._warned_outputs: set[str] = set()

    def __call__(self, setting: Setting, output: Output) -> Iterator[Array]:
        """Yield an output at a setting's points, on the user's scale, in blocks with the shape (draws, points).

        Each draw is the emulator's mean at one of the posterior's draws, plus a random error of the emulator and of
        any interpolation. That error is the same number of sds at all the draw's points. Physical scatter comes on top.
        """
        campaign = self._campaign
        runs, training, emulator, scatter = self._emulated[campaign.case(setting.controls), output.name]
        output = training.output
        is_enlarged = bool(output.measured and output.measured.enlarged)  # The misfit's uncertainty comes on top.

        sites = training.region.sites([{**campaign.prior.fixed, **setting.controls}])
        x = training.region.with_parameters(sites, setting.values)[:, 0]  # The emulator's inputs at each draw.
        standard_normal = generator(campaign.seed, "predict").standard_normal((len(x), 1))

        if training.coordinates is None or setting.coordinates is None:
            columns = np.zeros(1, dtype=int)
            interpolation_sds = np.zeros(1)
        else:
            columns = np.searchsorted(training.coordinates, setting.coordinates)
            interpolation_sds = self._interpolation_sds(runs, output, x, setting.coordinates)

        rng = generator(campaign.seed, "predict", setting.place, output.name)
        scattered = np.zeros((1, len(columns))) if scatter is None else scatter.draw(x, rng)[:, columns]

        for start in range(0, len(columns), _BLOCK_POINTS):
            block = slice(start, start + _BLOCK_POINTS)
            mean, variance = emulator.predict(x, columns[block])
            mean = mean + self._cheap_model_at(training, setting, columns[block])

            transform = emulator.transform
            interpolation_variance = (interpolation_sds[block] / transform.slope(mean).mean(axis=0)) ** 2
            other_variance = mean.var(axis=0) + variance.mean(axis=0)
            if (interpolation_variance > _COARSE_VARIANCE_RATIO * other_variance).any():
                self._warn_once(_COARSE_WARNING, setting, output, campaign.data.coordinate)
            elif scatter is None and not is_enlarged and _is_mostly_emulator_error(mean, variance):
                self._warn_once(_ROUGH_WARNING, setting, output)
            draws = mean + standard_normal * np.sqrt(variance + interpolation_variance) + scattered[:, block]
            yield output.possible(output.backward(transform.expand(draws)))

    def _interpolation_sds(self, runs: CaseRuns, output: Output, x: Array, coordinates: Array) -> Array:
        """Return the error of interpolating to each coordinate, judged on the run nearest to the inputs `x` (rows)."""
        attributes = self._store.attributes
        was_given_coordinates = attributes["simulator"]["coordinates"] or attributes.get("interpolated")
        if not was_given_coordinates:  # A simulator with its own coordinate is trusted between its points.
            return np.zeros(len(coordinates))

        squared_distances = np.sum((runs.done.unit - x.mean(axis=0)) ** 2, axis=1)
        nearest_run = runs.outputs[int(squared_distances.argmin())]
        return interpolation_error(self._campaign, nearest_run, output, coordinates)

    def _cheap_model_at(self, training: Training, setting: Setting, columns: Array) -> Array | float:
        """Return the cheap model at a setting's draws and at some columns of the training curves, or 0 without one."""
        campaign = self._campaign
        if not campaign.cheap_model:
            return 0.0

        all_inputs = [{**campaign.prior.inputs(values), **setting.controls} for values in setting.values]
        grid = cheap_model_grid(campaign, training.case, training.coordinates)
        coordinates = None if training.coordinates is None else training.coordinates[columns]
        return cheap_curves(campaign, training.output, all_inputs, grid, coordinates, experiment=0)

    def _warn_once(self, message: str, setting: Setting, output: Output, *details: object) -> None:
        """Log a message about an output, unless there has been one."""
        if output.name not in self._warned_outputs:
            self._warned_outputs.add(output.name)
            log.warning(message, setting.place, output.name, *details)


def _is_mostly_emulator_error(mean: Array, variance: Array) -> bool:
    """Say whether the emulator's own `variance` far exceeds the spread of its `mean` (draws, points) at some point."""
    own_variance = variance.mean(axis=0)
    is_visible = np.sqrt(own_variance) > _NEGLIGIBLE_SHARE * np.abs(mean).max()
    return bool((is_visible & (own_variance > _COARSE_VARIANCE_RATIO * mean.var(axis=0))).any())


def _training(runs: CaseRuns, output: Output, settings: list[Setting]) -> Training:
    """Return an output's training data at all the settings' coordinates. Raises `InputError` if few runs reach them."""
    wanted = [setting.coordinates for setting in settings if setting.coordinates is not None]
    coordinates = None
    if wanted and output.shape != "scalar":
        coordinates = np.unique(np.concatenate(wanted))
    training = runs.training(output, coordinates)

    usable_count = len(training.rows)
    fewest = len(training.region.names) + 3  # A linear trend's terms, and two more to estimate a variance.
    if usable_count < len(training.left_out) or usable_count < fewest:
        reason = next(iter(training.left_out.values()), "there are too few")
        origin = runs.problem.simulator.frame.origin
        in_days = f" (in days from {origin})" if origin else ""
        raise InputError(
            f"{settings[0].place}: most stored runs cannot give '{output.name}' at these points: {reason}{in_days}. "
            "Keep the points within what was simulated; or have the simulator return curves over a longer range, "
            "with their coordinate, and run afresh."
        )

    aims = []
    for setting in thinned(settings, _AIMED_SETTINGS):
        sites = training.region.sites([{**runs.problem.prior.fixed, **setting.controls}])
        values = setting.values[even_indices(len(setting.values), _AIMED_DRAWS)]
        aims.append(training.region.with_parameters(sites, values)[:, 0])
    return replace(training, aims=np.vstack(aims))


def _require_known_case(campaign: Campaign, case: Case, setting: Setting) -> None:
    """Raise `InputError` unless some experiment has the case's text controls."""
    if case_of(dict(case)) not in campaign.data.grids:
        choices = "; ".join(describe_inputs(dict(known_case)) for known_case in campaign.cases)
        raise InputError(
            f"{setting.place}: no experiment has {describe_inputs(dict(case))}, so no emulator knows it. "
            f"Choose from: {choices}."
        )


def _require_within_runs(campaign: Campaign, runs: CaseRuns, setting: Setting) -> None:
    """Raise `InputError` if one of a setting's numeric controls lies outside the range that was simulated."""
    for name, value in setting.controls.items():
        if isinstance(value, str):
            continue
        lower, upper = _simulated_range(runs, name)
        if not lower <= value <= upper:
            raise InputError(
                f"{setting.place}: {name} = {value:g} lies outside the simulated range, {lower:g} to {upper:g}. "
                f"Widen its range {spelling.under('controls')}, raise `initial` and `budget`, and rerun."
            )


def _simulated_range(runs: CaseRuns, control: str) -> tuple[float, float]:
    """Return the range of a control's runs, extended towards the ends of its declared range by up to a margin."""
    region = runs.done.region
    if control in region.held:
        value = float(region.held[control])
        return value, value

    index = region.names.index(control)
    simulated = runs.done.values[:, index]
    margin = _RANGE_MARGIN * np.ptp(simulated)
    lower = np.clip(region.lower[index], simulated.min() - margin, simulated.min())
    upper = np.clip(region.upper[index], simulated.max(), simulated.max() + margin)
    return float(lower), float(upper)
