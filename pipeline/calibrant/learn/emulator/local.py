"""Emulators of the posterior's neighbourhoods alone: the runs that they learn from, and their first design."""

from dataclasses import fields, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.cokriging import FEWEST_GAP_RUNS
from calibrant.forward.emulators.neighbourhood import TRUSTED, LocalRegion, Neighbourhood
from calibrant.forward.emulators.region import Region
from calibrant.hashing import generator
from calibrant.learn.design.hypercube import farthest_first, maximin_hypercube
from calibrant.learn.design.plan import settings_of, write_down
from calibrant.learn.design.selection import compatible_runs
from calibrant.learn.emulator.sizes import runs_left
from calibrant.learn.emulator.training import CaseRuns, fewest_runs
from calibrant.learn.problem import Problem
from calibrant.mixture import Mixture
from calibrant.model.data.measurements import Case
from calibrant.model.model import Model
from calibrant.model.priors.prior import Prior
from calibrant.simulators.simulator import Inputs
from calibrant.store.ledger import LOCAL_DESIGN, PICK, PURPOSE, STATUS, Ledger

# The emulators learn from runs up to this many times as remote as they are trusted.
_TRAINING_REACH = 1.1 * TRUSTED
# A run counts towards a neighbourhood's first design up to this many radii from it.
_DESIGN_REACH = 1.3
_CANDIDATES_PER_RUN = 4
_DRAWS = 2000
_ENOUGH_ALLOWED = 0.1
# Draws have missed a run that fits as well as they do if it lies so many of their sds away.
_MISSED_SDS = 5
_COVERING_DRAWS = 500
# The small normal distribution inside a neighbourhood has this size beside the whole one's, and this weight.
_INNER_SIZE = 0.001
_INNER_WEIGHT = 0.1
# The stretches together weigh as much as the whole one. Each needs so many draws for each parameter.
_STRETCHES = 24
_DRAWS_PER_PARAMETER = 20


def localised(runs: CaseRuns, neighbourhoods: tuple[Neighbourhood, ...]) -> CaseRuns:
    """Return the runs in and just around some neighbourhoods, in their coordinates; or else the nearest few."""
    box = {field.name: getattr(runs.done.region, field.name) for field in fields(Region)}
    region = LocalRegion(**box, neighbourhoods=neighbourhoods)

    remoteness = region.remoteness(runs.done.values)
    is_kept = remoteness < _TRAINING_REACH
    fewest = FEWEST_GAP_RUNS if runs.cheaper else fewest_runs(region) + 3
    is_kept[np.argsort(remoteness)[:fewest]] = True
    near = replace(runs.only(is_kept), cheaper=runs.cheaper and localised(runs.cheaper, neighbourhoods))
    return replace(near, done=replace(near.done, region=region), failed=replace(near.failed, region=region))


def runs_around(runs: CaseRuns, neighbourhoods: tuple[Neighbourhood, ...], draws: Array) -> CaseRuns:
    """Return the runs as `localised`, if the neighbourhoods cover all of a posterior's draws (rows); or else all."""
    if not neighbourhoods:
        return runs
    near = localised(runs, neighbourhoods)
    return near if near.done.region.covers(draws).all() else runs


def covering_mixture(prior: Prior, region: LocalRegion) -> Mixture:
    """Return a mixture over all the prior's axes that covers each neighbourhood.

    A normal distribution may all but miss one that is thin and curved. So each also gets one for each of some short
    stretches along its longest axis, and a small one well inside it.
    """
    of_parameters = prior.of_parameters()
    components = []
    weights = []
    for neighbourhood in region.neighbourhoods:
        normal = np.random.default_rng(0).standard_normal((_DRAWS, len(of_parameters.axes)))
        draws = _allowed(neighbourhood, of_parameters, normal)[:_COVERING_DRAWS]
        whole = np.vstack([draws, neighbourhood.members])
        member = neighbourhood.whitened(neighbourhood.members[:1])
        inner = _allowed(neighbourhood, of_parameters, member + _INNER_SIZE * normal)

        allowed = _allowed(neighbourhood, of_parameters, normal)
        count = min(_STRETCHES, len(allowed) // (_DRAWS_PER_PARAMETER * len(of_parameters.axes)))
        stretches = np.array_split(allowed[np.argsort(neighbourhood.whitened(allowed)[:, 0])], count) if count else []

        parts = [whole, inner, *stretches]
        components += [_normal_over(of_parameters.points(rows), len(prior.axes)) for rows in parts]
        weights += [1.0, _INNER_WEIGHT, *[1 / count for _ in stretches]]
    return Mixture.combined(components, (np.array(weights) / sum(weights)).tolist())


def _normal_over(points: Array, axis_count: int) -> Mixture:
    """Return the normal distribution of some points of the parameters. On the further axes it is standard."""
    parameters = slice(points.shape[1])
    centre = np.zeros(axis_count)
    centre[parameters] = points.mean(axis=0)
    triangle = np.linalg.qr((points - centre[parameters]) / np.sqrt(len(points))).R.T
    factor = np.eye(axis_count)
    factor[parameters, parameters] = triangle * np.sign(triangle.diagonal())
    return Mixture(np.ones(1), centre[None], factor[None])


def has_missed_members(model: Model, region: LocalRegion, draws: Array) -> bool:
    """Say whether the largest share of some draws (rows) fills only a speck of its neighbourhood's good runs.

    A sampler that is stuck on a thin ridge gives such draws.
    """
    count = region.parameters
    draws = draws[:_COVERING_DRAWS]
    remoteness = [neighbourhood.remoteness(draws[:, :count]) for neighbourhood in region.neighbourhoods]
    members = region.neighbourhoods[np.bincount(np.argmin(remoteness, axis=0)).argmax()].members
    members = np.column_stack([members, np.tile(np.median(draws[:, count:], axis=0), (len(members), 1))])

    def log_density(values: Array) -> Array:
        log_prior, _ = model.prior.log_prior(model.prior.points(values))
        return np.asarray(log_prior + model.log_likelihood(values))

    good = members[log_density(members) > np.quantile(log_density(draws), 0.25)]
    points = model.prior.points(draws)
    is_far = np.abs(model.prior.points(good) - points.mean(axis=0)) > _MISSED_SDS * points.std(axis=0)
    return bool(is_far.any(axis=1).sum() > 1)


def missing_design(problem: Problem, ledger: Ledger, neighbourhoods: tuple[Neighbourhood, ...]) -> list[Inputs]:
    """Return the inputs of the runs that each neighbourhood lacks, in each case, for a first emulator.

    The search's own runs do not count, since they lie along a path. A level above the cheapest needs only a few.
    """
    prior = problem.prior.of_parameters()
    rng = generator(problem.seed, "local design", len(ledger))
    inputs = []
    for case in problem.cases:
        runs = compatible_runs(problem, ledger, case)
        runs = runs.where(np.isin(ledger[PURPOSE][runs.rows], [LOCAL_DESIGN, PICK]))

        control_count = len(runs.region.names) - runs.region.parameters
        wanted = fewest_runs(runs.region) * (1 + 2 * control_count)
        if len(problem.levels) > 1:
            wanted = FEWEST_GAP_RUNS + 1
        for neighbourhood in neighbourhoods:
            inside = int(np.sum(neighbourhood.remoteness(runs.values[:, : len(prior.axes)]) < _DESIGN_REACH))
            if inside < wanted / 2:
                values = _spread_over(neighbourhood, prior, wanted - inside, rng)
                inputs += _with_controls(problem, case, runs.region, values, rng)
    return inputs


def plan_design(problem: Problem, ledger: Ledger, designs: list[list[Inputs]]) -> Array:
    """Write down what the budget allows of each level's local design, and return the rows that are yet to be run."""
    rows = np.empty(0, dtype=int)
    for of_level, design in reversed(list(zip(problem.by_level, designs, strict=True))):
        affordable = design[: max(runs_left(of_level, ledger), 0)]
        rows = np.append(rows, write_down(of_level, ledger, of_level.at_all_levels(affordable), LOCAL_DESIGN))
    return np.asarray(rows[ledger[STATUS][rows] == "pending"])


def _spread_over(neighbourhood: Neighbourhood, prior: Prior, count: int, rng: np.random.Generator) -> Array:
    """Return the values of up to `count` draws of a neighbourhood's normal distribution that lie far apart."""
    normal = rng.standard_normal((_DRAWS, len(prior.axes)))
    candidates = _allowed(neighbourhood, prior, normal)[: _CANDIDATES_PER_RUN * count]
    if len(candidates) <= count:
        return candidates
    return np.asarray(candidates[farthest_first(neighbourhood.whitened(candidates), count)])


def _allowed(neighbourhood: Neighbourhood, prior: Prior, whitened: Array) -> Array:
    """Return the values of some rows in a neighbourhood's coordinates, as far as they can be brought into the prior."""
    values = neighbourhood.values(whitened)
    is_allowed = prior.allows(values)
    if is_allowed.mean() > _ENOUGH_ALLOWED:
        return np.asarray(values[is_allowed])

    lower, upper = np.array([(axis.prior.lower, axis.prior.upper) for axis in prior.axes]).T
    # Reflection keeps the draws of a mode that lies on many bounds at once, though it takes them off a thin ridge.
    values = np.where(values < lower, 2 * lower - values, values)
    values = np.where(values > upper, 2 * upper - values, values)
    is_beyond = (values <= lower) | (values >= upper)
    members = np.resize(neighbourhood.members, values.shape)
    values = np.where(is_beyond, members, values)
    return np.asarray(values[prior.allows(values)])


def _with_controls(
    problem: Problem, case: Case, region: Region, values: Array, rng: np.random.Generator
) -> list[Inputs]:
    """Return inputs for rows of parameters: by turns at an experiment's setting, and anywhere in the controls' box."""
    settings = settings_of(problem, case)
    settings = [settings[index] for index in rng.permutation(len(settings))]
    unit = maximin_hypercube(len(values), np.empty((0, len(region.names))), rng)
    anywhere = region.from_unit(unit)

    inputs: list[Inputs] = []
    for index, row in enumerate(values):
        controls = region.inputs(anywhere[index]) if index % 2 else settings[index // 2 % len(settings)]
        inputs.append({**controls, **dict(zip(problem.prior.parameters, row.tolist(), strict=True))})
    return inputs
