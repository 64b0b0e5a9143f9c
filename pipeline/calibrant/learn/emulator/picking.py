"""Picking the next batch of runs from a survey of the posterior, and writing it in the ledger.

A *case* is a setting of the text controls, or of all the controls if the method emulates each setting by itself. It has
an emulator for each measured output. A *link* ties such an emulator to its measured values, and the link's *sites* are
the emulator's inputs at the experiments' settings of the other controls. Those inputs lie in a unit cube, with the
parameters first.
"""

import math
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.neighbourhood import LocalRegion
from calibrant.forward.emulators.region import Region
from calibrant.forward.link import Link
from calibrant.forward.scatter.smoothing import SmoothEmulator
from calibrant.hashing import generator
from calibrant.kernels import squared_distances
from calibrant.learn.design.acquisition import Acquisition, IntegratedVariance, Spending, chance_of_success, pick_levels
from calibrant.learn.design.improvement import improving_points
from calibrant.learn.design.plan import fill_to, settings_of, write_down
from calibrant.learn.design.selection import compatible_runs, planned, waiting
from calibrant.learn.emulator.fitting import Fitted
from calibrant.learn.emulator.scatter.acquisition import with_scatter
from calibrant.learn.emulator.scatter.replicates import plan_first_replicates, runs_to_replicate
from calibrant.learn.emulator.sizes import budget_left, emulator_sizes, finest_runs_in_round, runs_left
from calibrant.learn.emulator.specimens import candidates_for_specimens, pushed_specimens, with_new_specimens
from calibrant.learn.emulator.survey import Survey
from calibrant.learn.emulator.training import CaseRuns, Training
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Case
from calibrant.model.errors.noise import levels
from calibrant.model.model import Model
from calibrant.model.priors.prior import Prior
from calibrant.simulators.simulator import Inputs
from calibrant.store.ledger import PROBE, STATUS, Ledger

# Picks are chosen among candidates, for the variance that they remove at targets. More of either give better picks,
# at a cost that grows as candidates × (candidates + targets).
_TARGETS = 384
_CANDIDATES = 384
_FEWEST_CANDIDATES = 96
_CANDIDATES_PER_PICK = 6
# This share of the candidates lies between two experiments' controls, where one run can serve both.
_SHARE_BETWEEN_SITES = 0.2
# Draws are pushed outwards by this share of the distance to a neighbour. More would cover the tails better, and the
# bulk of the posterior less well.
_PUSH = 0.5
# Where runs scatter, slopes are best learnt from further away. So candidates are pushed again, by up to this share.
_LONGEST_PUSH = 4.0
# A candidate's gain is multiplied by its chance of success to this power. A higher one wastes fewer runs on failures,
# and learns less about a posterior that lies beside them.
_FAILURE_AVERSION = 4
# A neighbourhood grows only by runs near its edge, so their gain is multiplied by up to this.
_FAVOUR_AT_EDGE = 10.0
# Under `pick = "map"`, the gain of other candidates is multiplied by this, which makes them a last resort.
_LAST_RESORT = 1e-4
# A round that ends early for its cost may have so many times as many picks while they are cheap.
_MORE_CHEAP_PICKS = 2
# Expected improvement chooses among this many draws of the prior, and the posterior's.
_PRIOR_CANDIDATES = 2000


@dataclass(frozen=True)
class _CaseEmulators:
    """One case's runs, and the training data and the link of each of its emulators."""

    runs: CaseRuns
    trainings: list[Training]
    links: list[Link]

    @property
    def region(self) -> Region:
        """The box of inputs that these emulators share, and its map to the unit cube."""
        return self.links[0].region

    def sites(self) -> Array:
        """Return the distinct sites of all the links, as (sites, inputs)."""
        return np.unique(np.vstack([link.sites for link in self.links]), axis=0)

    def chances_of_success(self, candidates: Array, depth: int) -> Array:
        """Return each candidate's chance to give all the outputs at the level at some depth, by the runs near it.

        A finer level has few runs, so where it has none it is taken to fail as the cheaper ones do.
        """
        of_levels = self.runs.by_depth[depth:]
        rows = np.concatenate([runs.done.rows for runs in of_levels])
        done = np.vstack([runs.done.unit for runs in of_levels])
        left_out = [row for training in self.trainings for level in training.by_depth for row in level.left_out]
        is_usable = ~np.isin(rows, left_out)
        failed = np.vstack([*(runs.failed.unit for runs in of_levels), done[~is_usable]])
        is_own = np.isin(rows, of_levels[0].done.rows)
        has_failed_too = squared_distances(done, failed).min(axis=1, initial=np.inf) == 0
        return chance_of_success(candidates, done[is_usable & (is_own | ~has_failed_too)], failed)


def plan_round(problem: Problem, ledger: Ledger, survey: Survey, purpose: str, batch: int, most: int) -> Array:
    """Write the next batch in the ledger, and return the rows of those of its runs that are yet to be made.

    `purpose` is `PICK`, for runs at the posterior, or `PROBE`, for runs all over the prior; expected improvement
    picks alike for both. The batch aims at `batch` runs, and has no more than `most`. It allows for any runs
    whose results the survey does not know.
    """
    rng = generator(problem.seed, "pick", len(ledger))
    trial_rows = plan_first_replicates(problem, ledger, survey, most=min(batch, most))
    batch -= len(trial_rows)
    most -= len(trial_rows)
    if len(trial_rows) and min(batch, most) == 0:
        return trial_rows

    unknown = _unknown_runs(problem, ledger, survey.fitted)
    if problem.options.pick == "expected-improvement":
        picks = _pick_by_improvement(problem, survey, unknown[0], batch, most, rng)
    else:
        spending = _spending(problem, ledger, survey, purpose, batch)
        count = batch if spending.enough == batch else _MORE_CHEAP_PICKS * batch
        picks = _pick_by_uncertainty(problem, survey, unknown, purpose, min(count, most), spending, rng)
        if not picks:  # No output has varied yet, so the emulators see nothing to learn anywhere.
            return fill_to(problem.cheapest, ledger, planned(problem.cheapest, ledger) + min(batch, most))

    rows = np.append(trial_rows, write_down(problem, ledger, picks, purpose))
    return np.asarray(rows[ledger[STATUS][rows] == "pending"])


def _spending(problem: Problem, ledger: Ledger, survey: Survey, purpose: str, batch: int) -> Spending:
    """Return what a round of about `batch` runs may spend at each level. A better fit would show at the cheapest."""
    is_open = [runs_left(of_level, ledger) > 0 for of_level in problem.by_level]
    if purpose == PROBE and is_open[0]:
        is_open[1:] = [False] * len(is_open[1:])
    share_of_round = finest_runs_in_round(problem) / emulator_sizes(problem.cheapest).batch
    return Spending(
        costs=np.cumsum([level.cost for level in problem.levels]).tolist(),
        is_open=is_open,
        enough=math.ceil(share_of_round * batch),
        most=budget_left(problem, ledger),
        begins_at_finest=is_open[-1] and survey.needs_finest,
    )


def _unknown_runs(problem: Problem, ledger: Ledger, fitted: Fitted) -> list[dict[Case, Array]]:
    """Return the inputs (runs, inputs) of the runs that are under way, or have ended since a fit.

    They are by depth, from the finest level on, and then by case.
    """
    by_depth = []
    for depth, of_level in enumerate(reversed(problem.by_level)):
        waiting_rows = waiting(of_level, ledger)
        unknown = {}
        for case, known in fitted.runs.items():
            runs = compatible_runs(of_level, ledger, case)
            will_end = np.isin(runs.rows, waiting_rows) | (ledger[STATUS][runs.rows] == "done")
            is_unknown = will_end & ~np.isin(runs.rows, known.by_depth[depth].done.rows)
            unknown[case] = runs.values[is_unknown]
        by_depth.append(unknown)
    return by_depth


def _pick_by_uncertainty(
    problem: Problem,
    survey: Survey,
    unknown: list[dict[Case, Array]],
    purpose: str,
    count: int,
    spending: Spending,
    rng: np.random.Generator,
) -> list[Inputs]:
    """Return the inputs of up to `count` picks that lower the emulators' variance at the measurements.

    Each is run at the level that it was picked for, and at those below.
    """
    draws = _draws_to_serve(problem.prior, survey, purpose, rng)
    aims_at_map = problem.options.pick == "map" and purpose != PROBE and not survey.modes_to_visit
    map_values = survey.best if aims_at_map else None

    cases = _emulators_by_case(survey.fitted)
    # With many cases each gets a small share of the batch, and so needs fewer candidates.
    candidate_count = max(_CANDIDATES // len(cases), _FEWEST_CANDIDATES, _CANDIDATES_PER_PICK * count // len(cases))
    pickers = []
    for emulators in cases:
        under_way = [emulators.region.to_unit(of_level[emulators.runs.case]) for of_level in unknown]
        pickers.append(
            _acquisitions(survey.fitted.model, emulators, under_way, draws, map_values, candidate_count, rng)
        )

    picks: list[Inputs] = []
    for case_index, level, point in sorted(pick_levels(pickers, count, spending), key=lambda pick: -pick.level):
        emulators = cases[case_index]
        done = emulators.runs.done
        same_runs = np.flatnonzero((done.unit == point).all(axis=1))
        if same_runs.size:  # A replicate gets the run's very numbers, not their trip through the unit cube.
            inputs: Inputs = done.region.inputs(done.values[same_runs[0]])
        else:
            inputs = _simulator_inputs(problem, emulators.runs.case, emulators.region, point)
        picks += problem.by_level[level].at_all_levels([inputs])
    return picks


def _draws_to_serve(prior: Prior, survey: Survey, purpose: str, rng: np.random.Generator) -> Array:
    """Return rows of values at which the emulators should be good: the posterior's or broad ones, and other modes."""
    if survey.fitted.local_region:  # Its draws reach far out already, and a push would leave a thin ridge.
        return survey.values

    specimens = prior.specimens
    draws = survey.broad if purpose == PROBE else survey.values
    draws = np.vstack([_pushed_outwards(prior, draws, _PUSH, rng), with_new_specimens(specimens, draws, rng)])

    modes = np.array([mode.values for mode in survey.modes_to_visit])
    if len(modes):  # A tenth of the attention is plenty: the emulators' variance is far larger there.
        # Where one specimen of many has another mode, its own experiments alone would seldom be picked.
        modes = np.vstack([modes, specimens.all_alike(modes[:, : len(prior.axes)])])
        draws = np.vstack([draws, np.resize(modes, (len(draws) // 10, draws.shape[1]))])
    return draws


def _pushed_outwards(prior: Prior, draws: Array, push: Array | float, rng: np.random.Generator) -> Array:
    """Return the draws, each pushed away from the nearer of two random others, unless that leaves the prior.

    The emulators must hold in the posterior's tails too.
    """
    if prior.populations:
        return pushed_specimens(prior.specimens, draws, push, rng)

    points = prior.points(draws)
    neighbours = points[rng.integers(len(points), size=(2, len(points)))]
    offsets = points - neighbours
    offsets[..., prior.whole_axes] = 0
    nearer = np.argmin(np.sum(offsets**2, axis=2), axis=0)
    pushed = points + push * offsets[nearer, np.arange(len(points))]

    log_prior, _ = prior.log_prior(pushed)
    return prior.values(np.where(np.isfinite(log_prior)[:, None], pushed, points))


def _emulators_by_case(fitted: Fitted) -> list[_CaseEmulators]:
    """Sort the emulators into their cases, in the order in which those first appear."""
    by_case: dict[Case, _CaseEmulators] = {}
    for training, link in zip(fitted.trainings, fitted.links, strict=True):
        if training.case not in by_case:
            by_case[training.case] = _CaseEmulators(fitted.runs[training.case], trainings=[], links=[])
        by_case[training.case].trainings.append(training)
        by_case[training.case].links.append(link)
    return list(by_case.values())


def _acquisitions(
    model: Model,
    emulators: _CaseEmulators,
    under_way: list[Array],
    draws: Array,
    map_values: Array | None,
    candidate_count: int,
    rng: np.random.Generator,
) -> list[Acquisition]:
    """Return one case's candidates for a run, with the variance that each should lower and a factor on its gain.

    The candidates come from `draws` (rows), and the variance counts at those. Given `map_values`, the posterior's mode,
    it counts only there, and runs at that mode come first. The runs `under_way` are by depth, and the result has an
    entry for each level, from the cheapest on.
    """
    sites = emulators.sites()
    sources = draws
    if emulators.runs.problem.stochastic == "numerical":  # Physical scatter must be learnt at the posterior itself.
        sources = _pushed_outwards(model.prior, draws, _LONGEST_PUSH * rng.random((len(draws), 1)) ** 2, rng)
    if model.prior.populations:
        candidates = candidates_for_specimens(emulators.links, sources, candidate_count, rng)
        candidates = candidates[model.prior.feasible(emulators.region.from_unit(candidates))]
    else:
        candidates = _candidates(emulators.region, sites, sources, candidate_count, rng)
    may_replicate = bool(emulators.runs.replicates_differ)
    if may_replicate:
        candidates = np.vstack([candidates, runs_to_replicate(emulators.runs, draws)])
    favour = np.ones(len(candidates))
    target_draws = draws

    if map_values is not None:  # Other draws remain as a last resort, once the mode has been run at every site.
        target_draws = map_values[None]
        at_map = np.unique(np.vstack([link.inputs(target_draws)[0] for link in emulators.links]), axis=0)
        candidates = np.vstack([at_map, candidates])
        favour = np.append(np.ones(len(at_map)), _LAST_RESORT * favour)
    if isinstance(emulators.region, LocalRegion):
        favour *= _FAVOUR_AT_EDGE ** emulators.region.remoteness(emulators.region.from_unit(candidates))

    criteria = []
    for training, link in zip(emulators.trainings, emulators.links, strict=True):
        criteria += _criteria(model, training, link, target_draws, rng)

    acquisitions = []
    for depth in reversed(range(len(under_way))):
        of_level = [criterion for criterion in criteria if criterion.depth == depth]
        chances = emulators.chances_of_success(candidates, depth)
        acquisitions.append(
            Acquisition(candidates, of_level, favour * chances**_FAILURE_AVERSION, under_way[depth], may_replicate)
        )
    return acquisitions


def _candidates(region: Region, sites: Array, draws: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` points in the unit cube: random draws, most of them at a site and a few between two sites."""
    values = draws[rng.integers(len(draws), size=count)]
    from_sites = sites[rng.integers(len(sites), size=count)]
    to_sites = sites[rng.integers(len(sites), size=count)]
    is_between = rng.random((count, 1)) < _SHARE_BETWEEN_SITES
    fractions = np.where(is_between, rng.random((count, 1)), 0.0)

    candidates: Array = from_sites + fractions * (to_sites - from_sites)
    candidates[:, : region.parameters] = region.to_unit(values[:, : region.parameters])
    return candidates


def _criteria(
    model: Model, training: Training, link: Link, draws: Array, rng: np.random.Generator
) -> list[IntegratedVariance]:
    """Return, for each part of an emulator, the points at which its variance matters and a weight for each.

    The points pair random `draws` with sites. The weighted sum of the variances there estimates the trace of the
    emulator's covariance at the measurements, in units of their noise, averaged over the draws.
    """
    site_count = len(link.sites)
    target_count = min(_TARGETS, len(draws) * site_count)
    # The sites come equally often; or, if they outnumber the targets, a random choice of them comes once.
    site_of_target = rng.permutation(max(target_count, site_count))[:target_count] % site_count
    values = draws[rng.integers(len(draws), size=target_count)]
    targets = link.inputs_at(values, site_of_target)

    precision = _precision(model, training.output.name, link, draws, values)
    criteria = []
    for part in link.emulator.parts:
        variance_by_site = link.whitened_by_site(part.variances, part.basis, precision)
        weights = variance_by_site[site_of_target] * site_count / target_count
        criteria.append(IntegratedVariance(part.kriging, targets, weights, depth=part.depth))
    if isinstance(link.emulator, SmoothEmulator):
        return with_scatter(criteria, model, link, rng)
    return criteria


def _precision(model: Model, output: str, link: Link, draws: Array, targets: Array) -> Array:
    """Return the information that each of a link's measured values has about its emulator, on the emulator's scale.

    Where that depends on the simulated value, it is the median over the `targets`, which are some of the `draws`.
    """
    errors = model.errors.noise[output]
    if model.errors.has_scatter:
        means = model.forward.mean(targets)
        scatter = model.errors.sample_realisations(means, targets, np.random.default_rng(0))[output] - means[output]
        variances = np.mean(scatter**2, axis=0) + np.median(errors.sds(means[output], targets), axis=0) ** 2
        return np.asarray(np.median(link.magnification(targets), axis=0) ** 2 / variances[link.positions])
    if errors.measured.is_plain:
        noise_level = np.median(levels(errors.noise, model.prior, draws))
        precision = (errors.noise.sd[link.positions] * noise_level) ** -2.0
        return np.asarray(precision * np.median(link.magnification(targets), axis=0) ** 2)

    sds = errors.sds(model.forward.mean(targets)[output], targets)[:, link.positions]
    return np.asarray(np.median(link.magnification(targets) / sds, axis=0) ** 2)


def _simulator_inputs(problem: Problem, case: Case, region: Region, point: Array) -> Inputs:
    """Turn a point of the unit cube into the simulator's inputs, with the parameters inside their priors' bounds.

    A point at an experiment's setting gets that setting's very numbers, not their trip through the unit cube.
    """
    inputs = region.inputs(region.from_unit(point))
    controls = slice(region.parameters, None)
    for setting in settings_of(problem, case):
        site = region.sites([setting])[0]
        if (site[controls] == point[controls]).all():
            inputs |= setting

    for axis in problem.prior.axes[: region.parameters]:
        inputs[axis.name] = float(np.clip(inputs[axis.name], axis.prior.lower, axis.prior.upper))
    return inputs


def _pick_by_improvement(
    problem: Problem, survey: Survey, unknown: dict[Case, Array], batch: int, most: int, rng: np.random.Generator
) -> list[Inputs]:
    """Return the inputs of whole parameter sets, each on every experiment, that promise to lower the misfit most.

    The sets are as many as fit in `batch` runs, and at least one, unless that would take more than `most` runs.
    """
    prior = problem.prior
    fitted = survey.fitted
    region = fitted.trainings[0].region
    parameter_count = len(prior.parameters)

    done = np.vstack([runs.done.values[:, :parameter_count] for runs in fitted.runs.values()])
    done = np.unique(done, axis=0)
    failed = np.vstack([runs.failed.values[:, :parameter_count] for runs in fitted.runs.values()])
    misfits = _misfits_of_sets(fitted.model, done, survey.best)

    prior_draws = prior.values(prior.draw(_PRIOR_CANDIDATES, rng))
    candidate_sets = np.vstack([prior_draws, survey.values])[:, :parameter_count]
    candidates = region.to_unit(candidate_sets)
    favour = chance_of_success(candidates, region.to_unit(done), region.to_unit(failed)) ** _FAILURE_AVERSION

    settings = [setting for case in problem.cases for setting in settings_of(problem, case)]
    sets_wanted = max(batch // len(settings), 1)
    set_count = min(sets_wanted, most // len(settings))

    under_way = {tuple(values[:parameter_count]) for runs in unknown.values() for values in runs}
    under_way -= set(map(tuple, done))
    points_under_way = region.to_unit(np.reshape(sorted(under_way), (-1, parameter_count)))

    picks: list[Inputs] = []
    for point in improving_points(region.to_unit(done), misfits, candidates, favour, set_count, points_under_way):
        index = np.flatnonzero((candidates == point).all(axis=1))[0]
        parameters = prior.inputs(candidate_sets[index])
        picks += [{**parameters, **setting} for setting in settings]
    return picks


def _misfits_of_sets(model: Model, parameter_sets: Array, best: Array) -> Array:
    """Return each parameter set's misfit, as the emulators' mean gives it.

    That is the length of a curve's residuals in units of the noise, summed over the experiments and the outputs.
    Errors that are not plain have the shapes of the posterior's `best` draw.
    """
    misfits = np.zeros(len(parameter_sets))
    values = np.tile(best, (len(parameter_sets), 1))
    for name, mean in model.forward.mean(parameter_sets).items():
        measured = model.errors.noise[name].measured
        if measured.is_plain:
            squares = ((mean - measured.values) / measured.noise.sd) ** 2
        else:
            squares = model.errors.noise[name].residuals(mean, values)[:, : len(measured.values)] ** 2

        of_output = np.zeros(len(parameter_sets))
        for experiment in np.unique(measured.experiment):
            of_output += np.sqrt(squares[:, measured.experiment == experiment].sum(axis=1))
        misfits += of_output
    return misfits
