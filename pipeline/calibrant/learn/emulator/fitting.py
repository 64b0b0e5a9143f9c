"""Fitting emulators to the runs, and building the model through them.

Each measured output has an emulator in each case: a setting of the text controls, or of all the controls if the method
emulates each setting by itself. A link ties that emulator to the measured values which it predicts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulated import Emulated
from calibrant.forward.emulators.active_set import FEWEST_RUNS
from calibrant.forward.emulators.curves import CurveEmulator, Part, component_groups, principal_components
from calibrant.forward.emulators.fitting import fit_hyperparameters
from calibrant.forward.emulators.kriging import Hyperparameters
from calibrant.forward.emulators.neighbourhood import LocalRegion
from calibrant.forward.emulators.region import Region
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.forward.link import Link
from calibrant.forward.marginal.errors import MarginalErrors
from calibrant.forward.scatter.realisations import ScatterErrors
from calibrant.hashing import digest
from calibrant.infer.target import Target
from calibrant.learn.emulator.local import covering_mixture
from calibrant.learn.emulator.scatter.fitting import FittedScatter, fit_scatter, fit_smooth_emulators
from calibrant.learn.emulator.sizes import is_fixed
from calibrant.learn.emulator.training import CaseRuns, Training, fewest_runs
from calibrant.learn.emulator.transforms import choose_transform
from calibrant.learn.levels.refinement import refined
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Case
from calibrant.model.errors.errors import Errors
from calibrant.model.model import Model
from calibrant.store.ledger import Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 3

# An emulator is large from three times the runs of the smallest active set. Below that it could save little.
_LARGE_RUNS = 3 * FEWEST_RUNS
# The search for modes starts from this many runs, which lie this far apart in sds of the prior. Closer starts
# would mostly lead to the same mode; more distant ones could pass over a neighbouring mode.
_STARTS = 8
_STARTS_APART = 0.8


@dataclass(frozen=True)
class Fitted:
    """A campaign's emulators, with the runs that they have learnt from and the model through them."""

    runs: Mapping[Case, CaseRuns]
    trainings: list[Training]
    """The training data of each measured output in each case."""
    links: list[Link]
    """For each of `trainings`, its emulator as tied to the measurements."""
    forward: Emulated
    model: Model
    """Through those emulators."""
    digest: str
    """A hash of all that the prior and the likelihood depend on."""
    scatter: Mapping[Case, FittedScatter] = field(default_factory=dict)
    """Each case's, where the scatter is physical."""

    @property
    def is_large(self) -> bool:
        """Whether the runs are so many that the likelihood's cost, which grows as their square, is felt."""
        run_counts = [len(part.kriging.x) for link in self.links for part in link.emulator.parts]
        return max(run_counts) >= _LARGE_RUNS

    @property
    def local_region(self) -> LocalRegion | None:
        """The neighbourhoods to which the emulators keep; None if they span the prior."""
        region = self.forward.region
        return region if isinstance(region, LocalRegion) else None

    @property
    def problem(self) -> Problem:
        """The problem with the levels that the emulators have learnt from."""
        return next(iter(self.runs.values())).problem

    @property
    def rows(self) -> Array:
        """The ledger's rows of the runs that the emulators have learnt from, at any level."""
        return np.unique(np.concatenate([level.rows for training in self.trainings for level in training.by_depth]))

    @property
    def has_untried_gap(self) -> bool:
        """Whether the finest level has too few runs to have shown its gap from the others along every input."""
        return any(training.cheaper and len(training.x) < fewest_runs(training.region) for training in self.trainings)

    @property
    def unusable_runs(self) -> dict[int, str]:
        """By their rows in the ledger, why some finished runs cannot give every measured output."""
        trainings = [of_level for training in self.trainings for of_level in training.by_depth]
        return {row: reason for training in trainings for row, reason in training.left_out.items()}

    def target(self, power: float = 1.0) -> Target:
        """Return the model's posterior, with the likelihood raised to `power`."""
        model = replace(self.model, power=power)
        if self.local_region:
            target = Target.of(model, digest(self.digest, power))
            return replace(target, reference=covering_mixture(model.prior, self.local_region))
        return Target.of(model, digest(self.digest, power), self._starts_at_best_runs())

    @property
    def is_through_mean(self) -> bool:
        """Whether the likelihood leaves the emulators' own covariance out."""
        return self.model.errors.emulator_weight == 0

    def through_mean(self, anchor: Array | None = None) -> "Fitted":
        """Return the same emulators with a likelihood of their mean alone. See `Model` for the `anchor`."""
        errors = self.model.errors
        if isinstance(errors, MarginalErrors):
            errors = errors.weighted(0.0)
        model = replace(self.model, errors=errors, anchor=anchor)
        return replace(self, model=model, digest=digest(self.digest, "through the mean", anchor))

    def with_links(self, links: list[Link]) -> "Fitted":
        """Return the same model through other emulators, with a link for each of `trainings`."""
        forward = replace(self.forward, links=_by_output(self.trainings, links))
        errors = self.model.errors.rebuilt(forward.data, forward)
        return replace(self, links=links, forward=forward, model=replace(self.model, forward=forward, errors=errors))

    def blind_to(self, rows: Array) -> "Fitted":
        """Return the emulators with the means that they would have without the runs in some rows of the ledger."""
        links = []
        for training, link in zip(self.trainings, self.links, strict=True):
            emulator = link.emulator
            for depth, of_level in enumerate(training.by_depth):
                runs = np.flatnonzero(np.isin(of_level.rows, rows))
                emulator = emulator.blind_to(runs, depth) if runs.size else emulator
            links.append(replace(link, emulator=emulator))
        return self.with_links(links)

    def best_runs(self) -> Array:
        """Return the values (rows, axes) of a few runs that fit best and lie apart, with any noise at its median."""
        return self.model.prior.values(self._starts_at_best_runs())

    def _starts_at_best_runs(self) -> Array:
        """Return the sampler's points (starts, axes) for a few runs that fit best and lie well apart.

        The search for modes starts from them. Where runs crowd, the posterior is a spike on a plateau of the
        emulators' uncertainty, which tempering alone walks past.
        """
        points = self._points_of_runs()
        if not len(points):
            return points

        prior = self.model.prior
        misfits = misfits_at_best_noise(self.model, prior.specimens.all_alike(prior.values(points)))
        starts = points[:0]
        for point in points[np.argsort(misfits)]:
            squared_distances = np.sum((starts - point) ** 2, axis=1)
            if np.all(squared_distances > _STARTS_APART**2):
                starts = np.vstack([starts, point])
            if len(starts) == _STARTS:
                break
        return starts

    def _points_of_runs(self) -> Array:
        """Return the sampler's points for the finished runs that the prior allows, with any noise at its median."""
        prior = self.model.prior
        parameter_count = len(prior.parameters)
        parameters = np.vstack([runs.by_depth[-1].done.values[:, :parameter_count] for runs in self.runs.values()])
        noise_medians = prior.medians()[parameter_count:]
        values = np.column_stack([parameters, np.tile(noise_medians, (len(parameters), 1))])

        with np.errstate(all="ignore"):  # Runs may lie outside a prior that was edited since.
            points = prior.points(values)
            log_prior, _ = prior.log_prior(points)
        return np.asarray(points[np.isfinite(log_prior)])


class KrigingOptions(NamedTuple):
    """The campaign's choices for each kriging model, with the defaults filled in."""

    kernel: str | None
    """None stands for the likelier one."""
    trend: str
    lengths: str
    """How the length scales are fitted."""
    interpolates: bool = False
    """Whether it reproduces every run. What differs from one whole number to the next is no noise."""


class _Components(NamedTuple):
    """One training set's principal components: its curves are `offset + scores @ basis`."""

    offset: Array
    scores: Array
    """(runs, components)"""
    basis: Array
    """(components, coordinates)"""
    groups: list[slice]
    """The components that share their length scales. Each group becomes one part of the emulator."""


def fit_to_ledger(problem: Problem, ledger: Ledger, stages: Stages) -> Fitted:
    """Fit the emulators to all of a ledger's runs that suit the problem."""
    runs = {case: CaseRuns.read(problem, ledger, case) for case in problem.cases}
    return fit(problem, runs, stages)


def fit(problem: Problem, runs: Mapping[Case, CaseRuns], stages: Stages) -> Fitted:
    """Fit an emulator for each measured output in each case. Raises `TooFewRuns` if one cannot be fitted."""
    trainings = []
    all_positions = []
    for output, measured in problem.data.measured:
        for case, experiments in problem.cases.items():
            positions = np.flatnonzero(np.isin(measured.experiment, experiments))
            if positions.size:
                trainings.append(runs[case].for_measurements(output, measured, positions))
                all_positions.append(positions)

    emulators, emulators_digest = fit_emulators(problem, trainings, stages)
    links = []
    for training, emulator, positions in zip(trainings, emulators, all_positions, strict=True):
        links.append(_link(problem, training, emulator, positions))

    scatter = {}
    if problem.stochastic == "physical":
        groups: dict[Case, list[tuple[Training, CurveEmulator]]] = {}
        for training, emulator in zip(trainings, emulators, strict=True):
            groups.setdefault(training.case, []).append((training, emulator))
        scatter = dict(zip(groups, fit_scatter(list(groups.values()), stages), strict=True))

    forward = Emulated(problem.prior, problem.data, _by_output(trainings, links), problem.cheap_model)
    errors = Errors(problem.prior, problem.data)
    if scatter:
        errors = ScatterErrors(forward, {case: of_case.for_new_runs() for case, of_case in scatter.items()})
    elif not problem.stochastic and MarginalErrors.applies_to(forward) and not isinstance(forward.region, LocalRegion):
        errors = MarginalErrors(forward)
    model = Model(problem.prior, forward, errors, problem.data)

    regions = [training.region for training in trainings]
    cheap_model_identity = problem.cheap_model.identity if problem.cheap_model else None
    data = (problem.data.experiments, problem.data.measured)
    depends = digest(emulators_digest, regions, problem.prior, data, problem.has_table, cheap_model_identity)
    return Fitted(runs, trainings, links, forward, model, depends, scatter)


def fit_emulators(
    problem: Problem,
    trainings: Sequence[Training],
    stages: Stages,
    may_compress: bool = True,
    options: KrigingOptions | None = None,
    is_calibrated: bool = False,
) -> tuple[list[CurveEmulator], str]:
    """Return an emulator for each training set, and a hash of all that they depend on.

    The hyperparameters of every part of every emulator are fitted as a task of their own, and stored. With
    `may_compress`, an output whose runs span decades is emulated on a scale that suits it. The `options` are by
    default the campaign's. An emulator that `is_calibrated` is widened until it holds its left-out runs.
    """
    # A table's few picks cannot mend what its emulator gets wrong, and real solvers' errors have heavy tails.
    is_calibrated = is_calibrated or problem.has_table
    options = options or _kriging_options(problem.cheapest, trainings[0].region)

    transforms = [OutputTransform()] * len(trainings)
    if may_compress and not problem.cheap_model:  # A difference from a cheap model is as likely near 0 as not.
        transforms = [
            choose_transform(
                training, options.kernel or "squared-exponential", options.trend, stages, problem.stochastic
            )
            for training in trainings
        ]
    by_level = []
    for of_level in zip(*(training.by_depth[::-1] for training in trainings), strict=True):
        by_level.append([_compressed(*pair) for pair in zip(of_level, transforms, strict=True)])
    if problem.stochastic:
        return fit_smooth_emulators(problem, by_level[0], transforms, options.trend, stages)

    def finished(emulators: list[CurveEmulator]) -> list[CurveEmulator]:
        return [emulator.calibrated() for emulator in emulators] if is_calibrated else emulators

    emulators, depends = _fit_one_level(by_level[0], transforms, problem.options.kind, options, stages)
    for finer in by_level[1:]:
        emulators, of_gap = refined(finished(emulators), finer, stages)
        depends = digest(depends, of_gap)
    return finished(emulators), depends


def _fit_one_level(
    trainings: list[Training],
    transforms: list[OutputTransform],
    kind: str | None,
    options: KrigingOptions,
    stages: Stages,
) -> tuple[list[CurveEmulator], str]:
    """Return an emulator for each training set, which has been compressed already, and a hash of their sources."""
    all_components = [_components(training, kind or "separable", options.trend) for training in trainings]

    tasks = []
    for training, components in zip(trainings, all_components, strict=True):
        for group in components.groups:
            tasks.append((training.x, components.scores[:, group], training.roughness()))
    training_arrays = [(training.x, training.curves, training.scale) for training in trainings]
    depends = digest(VERSION, options, training_arrays, kind)
    records = iter(stages.each("fit", depends, _fit_on_worker, options, tasks))

    emulators = []
    for training, components, transform in zip(trainings, all_components, transforms, strict=True):
        parts = []
        for group in components.groups:
            hyperparameters = Hyperparameters(**next(records))
            scores = components.scores[:, group]
            basis = components.basis[group]
            parts.append(Part.create(hyperparameters, training.x, scores, basis, training.roughness()))
        emulators.append(CurveEmulator(components.offset, tuple(parts), transform))
    return emulators, depends


def _by_output(trainings: list[Training], links: list[Link]) -> dict[str, list[Link]]:
    """Group the links, of which there is one for each training set, by their output."""
    by_output: dict[str, list[Link]] = {}
    for training, link in zip(trainings, links, strict=True):
        by_output.setdefault(training.output.name, []).append(link)
    return by_output


def _kriging_options(problem: Problem, region: Region) -> KrigingOptions:
    """Return the campaign's kernel, trend and way to fit length scales, or the default for each."""
    options = problem.options
    if isinstance(region, LocalRegion):  # Only one neighbourhood has one slope.
        trend = "linear" if len(region.neighbourhoods) == 1 else "constant"
        return KrigingOptions(options.kernel, trend, options.lengths or "likelihood")

    if options.trend:
        trend = options.trend
    elif problem.cheap_model:  # The cheap model takes the place of a trend.
        trend = "none"
    elif is_fixed(problem):  # A line helps across a whole design.
        trend = "linear"
    else:  # But picks crowd together, and would then pay for the line's errors far away.
        trend = "constant"
    # A cheap level has the runs to show which kernel suits it.
    kernel = options.kernel or ("matern52" if problem.level.is_finest else None)
    return KrigingOptions(kernel, trend, options.lengths or "likelihood", bool(problem.prior.whole_axes))


def _compressed(training: Training, transform: OutputTransform) -> Training:
    """Return training data on the emulator's scale."""
    if not transform.is_active:
        return training
    return replace(training, curves=transform.compress(training.curves), scale=training.scale_under(transform))


def _components(training: Training, kind: str, trend: str) -> _Components:
    """Decompose a training set's curves into principal components, and group those as the emulator's `kind` asks."""
    offset, scores, basis = principal_components(training.curves, training.scale, centred=trend != "none")
    return _Components(offset, scores, basis, component_groups(kind, len(basis)))


def _fit_on_worker(options: KrigingOptions, task: tuple[Array, Array, Array]) -> Record:
    """Fit one part's hyperparameters to the runs' inputs (runs, inputs), scores (runs, components) and roughness."""
    x, scores, roughness = task
    hyperparameters = fit_hyperparameters(
        x,
        scores,
        options.kernel,
        options.trend,
        options.lengths,
        roughness=roughness,
        interpolates=options.interpolates,
    )
    return vars(hyperparameters)


def _link(problem: Problem, training: Training, emulator: CurveEmulator, positions: Array) -> Link:
    """Tie an emulator to those of its output's measured values that lie at `positions`.

    Each value gets a site, which is the emulator's inputs for its experiment's controls, and a column of the curves.
    """
    measured = training.output.measured
    assert measured is not None

    experiments, experiment_of_value = np.unique(measured.experiment[positions], return_inverse=True)
    settings = [{**problem.prior.fixed, **problem.data.experiments[index].controls} for index in experiments]
    sites, site_of_experiment = np.unique(training.region.sites(settings), axis=0, return_inverse=True)
    parameter_columns = None
    if problem.prior.populations:
        sites = sites[site_of_experiment]
        site_of_experiment = np.arange(len(experiments))
        parameter_columns = problem.prior.specimens.columns_of_experiments[experiments, : training.region.parameters]
    site_of_value = site_of_experiment[experiment_of_value]

    column_of_value = np.zeros(len(positions), dtype=int)
    if measured.coordinate is not None and training.coordinates is not None:
        column_of_value = np.searchsorted(training.coordinates, measured.coordinate[positions])
    return Link(
        emulator, training.region, sites, positions, site_of_value, column_of_value, parameter_columns, training.case
    )


def misfits_at_best_noise(model: Model, values: Array, doubts: Array | float = 0.0) -> Array:
    """Return −2 × the log-likelihood of the emulators' mean at each row of values, up to a constant.

    Residuals under a known noise add their sum of squares, S. The n residuals under an estimated level of noise add
    n log S, which is what remains at the level that suits them best. `doubts` are added to the squares.
    """
    squares = model.residuals(values) ** 2 + doubts
    noise_axes = model.errors.level_axes  # For each residual, the axis of its estimated level, or −1.

    misfits = squares[:, noise_axes < 0].sum(axis=1)
    for axis in np.unique(noise_axes[noise_axes >= 0]):
        has_this_level = noise_axes == axis
        misfits += np.sum(has_this_level) * np.log(squares[:, has_this_level].sum(axis=1) + 1e-300)
    return np.asarray(misfits)
