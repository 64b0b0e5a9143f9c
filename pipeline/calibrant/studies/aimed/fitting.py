"""The two kinds of emulators that may serve an aim.

The *campaign's* learn from the runs that found the posterior, and cost no new run. The *nearby* ones learn only from
runs among the aim's own inputs. The posterior is narrow, so the simulator is nearly linear there, and few runs will do.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array, even_indices
from calibrant.errors import InputError
from calibrant.forward.emulators.cokriging import FEWEST_GAP_RUNS
from calibrant.learn.design.selection import Selection
from calibrant.learn.emulator.fitting import KrigingOptions, fit_emulators
from calibrant.learn.emulator.local import runs_around
from calibrant.learn.emulator.scatter.fitting import fit_scatter
from calibrant.learn.emulator.sizes import may_search
from calibrant.learn.emulator.training import CaseRuns, Training
from calibrant.learn.levels.choice import with_useful_levels
from calibrant.learn.problem import Problem
from calibrant.learn.search.search import neighbourhoods_found
from calibrant.model.data.measurements import Output, case_of, describe_inputs
from calibrant.simulators.fidelity import Level
from calibrant.store.ledger import PREDICTION, PURPOSE, STATUS, Ledger, is_counted
from calibrant.store.stages import Stages
from calibrant.store.store import Store
from calibrant.studies.aimed.aim import Aim, input_names
from calibrant.studies.aimed.emulator import Emulators, OutputEmulator

# A control may lie beyond its runs by this share of their range. A design never quite reaches the ends of the
# control's declared range, but that range may also have been widened since the design.
_RANGE_MARGIN = 0.3

# The scale on which an output is emulated is chosen at so many of the aim's inputs.
_JUDGED_INPUTS = 256

# Nearby emulators need a linear trend's terms, and so many runs more to estimate a variance.
_SPARE_RUNS = 3

# Of the runs that were made for anything else, they take the nearest so many. A fit costs the cube of the runs.
_MOST_OTHER_RUNS = 300


class Unreached(InputError):
    """The stored runs cannot give an aim's outputs. New ones might."""


def fewest_nearby_runs(aim: Aim) -> int:
    return aim.cloud.dimensions + 1 + _SPARE_RUNS


def campaign_emulators(aim: Aim, store: Store, stages: Stages) -> Emulators:
    """Fit emulators to the campaign's own runs. Raises `Unreached` if the aim lies beyond those."""
    ledger = store.ledger
    problem = with_useful_levels(aim.problem, ledger)
    if case_of(aim.texts) not in problem.data.grids:
        choices = "; ".join(describe_inputs(dict(case)) for case in problem.data.grids)
        raise Unreached(
            f"{aim.place}: no experiment has {describe_inputs(aim.texts)}, so no emulator knows it. "
            f"Choose from: {choices}."
        )

    case = problem.case({**dict(zip(input_names(problem), aim.inputs[0].tolist(), strict=True)), **aim.texts})
    if case not in problem.cases:
        raise Unreached(f"{aim.place}: no experiment has {describe_inputs(dict(case))}, so no emulator knows it.")
    neighbourhoods = neighbourhoods_found(problem, ledger) if may_search(problem) else ()
    runs = runs_around(CaseRuns.read(problem, ledger, case), neighbourhoods, aim.inputs)
    for runs_of_level in runs.by_depth:
        _require_within_runs(aim, runs_of_level)

    trainings = [_training(aim, runs, output) for output in aim.outputs]
    for training in trainings:
        for of_level in training.by_depth:
            fewest = FEWEST_GAP_RUNS if of_level.cheaper else len(training.region.names) + _SPARE_RUNS
            _require_enough(aim, of_level, fewest)
    return _fitted(aim, runs, trainings, stages, None)


def nearby_emulators(aim: Aim, store: Store, stages: Stages) -> Emulators | None:
    """Fit emulators to the runs among the aim's inputs, or return None if those are too few or do not span them."""
    ledger = store.ledger
    problem = replace(aim.problem, cheap_model=None, options=replace(aim.problem.options, kind=None))
    runs = _nearby_runs(aim, problem.at(*aim.levels(ledger)), store)
    if not any((ledger[PURPOSE][of_level.done.rows] == PREDICTION).any() for of_level in runs.by_depth):
        return None

    trainings = [_training(aim, runs, output) for output in aim.outputs]
    if not all(_spans(aim, training, ledger) for training in trainings):
        return None
    return _fitted(aim, runs, trainings, stages, KrigingOptions(None, "linear", "likelihood"))


def _nearby_runs(aim: Aim, problem: Problem, store: Store) -> CaseRuns:
    """Return the runs among the aim's inputs at each of a problem's levels."""
    ledger = store.ledger
    rows = _nearby_rows(aim, ledger, problem.level)
    done = Selection(aim.cloud, rows, aim.inputs_of(ledger, rows))
    runs = CaseRuns(problem, case_of(aim.texts), done, list(ledger.outputs(rows)), done.where(rows < 0), [], 0)
    if _was_given_coordinates(store) and aim.coordinates is not None:
        is_exact = np.array([_has_coordinates(aim, run) for run in runs.outputs], dtype=bool)
        runs = runs.only(is_exact | np.isin(rows, aim.own_rows(ledger)))
    if len(problem.levels) == 1:
        return runs
    return replace(runs, cheaper=_nearby_runs(aim, problem.by_level[-2], store))


def _fitted(
    aim: Aim, runs: CaseRuns, trainings: list[Training], stages: Stages, options: KrigingOptions | None
) -> Emulators:
    # The few runs of nearby emulators leave the fitted variance itself uncertain.
    fitted, _ = fit_emulators(runs.problem, trainings, stages, options=options, is_calibrated=options is not None)
    scatter = None
    if aim.problem.stochastic == "physical":
        (of_outputs,) = fit_scatter([list(zip(trainings, fitted, strict=True))], stages)
        scatter = of_outputs.for_new_runs()

    emulators = {}
    for training, curves in zip(trainings, fitted, strict=True):
        emulators[training.output.name] = OutputEmulator(aim, runs, training, curves, scatter)
    return emulators


def _training(aim: Aim, runs: CaseRuns, output: Output) -> Training:
    """Return an output's training data at the aim's coordinates. It is of the signal itself, and of no spectrum."""
    is_scalar = output.shape == "scalar" or all(np.ndim(run.get(output.name, 0)) == 0 for run in runs.outputs)
    training = runs.training(replace(output, spectrum=None), None if is_scalar else aim.coordinates)
    judged = aim.inputs[even_indices(len(aim.inputs), _JUDGED_INPUTS)]
    return replace(training, aims=aim.unit_points(training.region, judged))


def _nearby_rows(aim: Aim, ledger: Ledger, level: Level) -> Array:
    """Return the rows of a level's finished runs that were made for the aim, or that lie among its inputs."""
    problem = aim.problem
    is_done = ledger[STATUS] == "done"
    own = aim.own_rows(ledger, level)
    others = []
    # A file that a new text names is no part of the simulator's identity, so others' runs may be of an older one.
    if case_of(aim.texts) in problem.data.grids and (ledger[PURPOSE] == PREDICTION).any():
        held = {**problem.as_run({**problem.prior.fixed, **aim.texts}), **level.inputs}
        names = {*input_names(problem), *held}
        may_serve = is_counted(ledger) | (ledger[PURPOSE] == PREDICTION)
        for row in np.flatnonzero(is_done & may_serve).tolist():
            inputs = ledger.inputs(row)
            if inputs.keys() == names and held.items() <= inputs.items():
                others.append(row)

    rows = np.array(others, dtype=int)
    if rows.size:
        rows = rows[aim.cloud.covers(aim.inputs_of(ledger, rows))]
        rows = rows[np.argsort(aim.cloud.distances(aim.inputs_of(ledger, rows)))[:_MOST_OTHER_RUNS]]
    return np.union1d(rows, own[is_done[own]])


def _was_given_coordinates(store: Store) -> bool:
    return bool(store.attributes["simulator"]["coordinates"] or store.attributes.get("interpolated"))


def _has_coordinates(aim: Aim, run: Mapping[str, Array]) -> bool:
    """Say whether a run's curves, if it has any, lie at all of the aim's coordinates."""
    own = run.get(str(aim.problem.data.coordinate))
    return own is None or aim.coordinates is None or bool(np.isin(aim.coordinates, own).all())


def _spans(aim: Aim, training: Training, ledger: Ledger) -> bool:
    """Say whether some runs are enough for a linear trend, and reach about as far as the aim's controls.

    A finer level needs only enough for its gap from the one below.
    """
    if training.cheaper:
        return len(training.rows) >= FEWEST_GAP_RUNS and _spans(aim, training.cheaper, ledger)
    if len(training.rows) < fewest_nearby_runs(aim):
        return False
    if np.linalg.matrix_rank(training.x - training.x.mean(axis=0), tol=1e-3) < aim.cloud.dimensions:
        return False
    controls = aim.cloud.free[aim.cloud.free >= aim.cloud.parameters]
    simulated = aim.inputs_of(ledger, training.rows)[:, controls]
    lowest, highest = np.quantile(aim.inputs, [0.01, 0.99], axis=0)[:, controls]
    margin = _RANGE_MARGIN * np.ptp(simulated, axis=0)
    reaches = (simulated.min(axis=0) - margin <= lowest) & (highest <= simulated.max(axis=0) + margin)
    return bool(reaches.all()) or bool(np.isin(training.rows, aim.own_rows(ledger)).sum() >= fewest_nearby_runs(aim))


def _require_enough(aim: Aim, training: Training, fewest: int) -> None:
    """Raise `Unreached` unless most of the runs, and at least so many, give an output at the aim's coordinates."""
    if len(training.rows) >= max(len(training.left_out), fewest):
        return
    reason = next(iter(training.left_out.values()), "there are too few")
    origin = aim.problem.simulator.frame.origin
    in_days = f" (in days from {origin})" if origin else ""
    raise Unreached(
        f"{aim.place}: most stored runs cannot give '{training.output.name}' at these points: {reason}{in_days}. "
        f"Keep the points within what was simulated{_or_make_runs(aim)}."
    )


def _require_within_runs(aim: Aim, runs: CaseRuns) -> None:
    """Raise `Unreached` if one of the aim's numeric controls lies outside the range that was simulated."""
    names = input_names(aim.problem)
    for name in aim.problem.data.numeric_controls:
        lower, upper = _simulated_range(runs, name)
        for value in aim.control_range(names.index(name)):
            if not lower <= value <= upper:
                raise Unreached(
                    f"{aim.place}: {name} = {value:g} lies outside the simulated range, {lower:g} to {upper:g}. "
                    f"Keep it within that{_or_make_runs(aim)}."
                )


def _or_make_runs(aim: Aim) -> str:
    if not aim.problem.simulator.exists:
        return ", or give a simulator that can make runs there"
    return f", or allow runs there with a {spelling.option('budget')} like {2 * fewest_nearby_runs(aim)}"


def _simulated_range(runs: CaseRuns, control: str) -> tuple[float, float]:
    """Return the range of a control's runs, extended towards the ends of its declared range by up to a margin.

    A finer level's few runs were picked to serve the experiments, so its range takes those in.
    """
    region = runs.done.region
    if control in region.held:
        value = float(region.held[control])
        return value, value

    index = region.names.index(control)
    simulated = runs.done.values[:, index]
    if runs.cheaper:
        experiments = runs.problem.data.experiments
        measured = [experiments[number].controls[control] for number in runs.problem.cases[runs.case]]
        simulated = np.append(simulated, measured)
    margin = _RANGE_MARGIN * np.ptp(simulated)
    lower = np.clip(region.lower[index], simulated.min() - margin, simulated.min())
    upper = np.clip(region.upper[index], simulated.max(), simulated.max() + margin)
    return float(lower), float(upper)
