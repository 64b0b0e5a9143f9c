"""The finished runs as an emulator's training data.

Each output has an emulator in each case. A case is one setting of the controls that an emulator cannot take as inputs:
those of text, or all of them if the method emulates each setting by itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.forward.emulators.cokriging import FEWEST_GAP_RUNS
from calibrant.forward.emulators.neighbourhood import LocalRegion
from calibrant.forward.emulators.region import Region
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.learn.design.regions import region_of
from calibrant.learn.design.selection import Selection, compatible_runs, runs_spent
from calibrant.learn.emulator.cheap_model import cheap_curves, cheap_model_grid
from calibrant.learn.problem import Problem
from calibrant.learn.rounds import TooFewRuns
from calibrant.model.data.identified import Coefficients
from calibrant.model.data.measurements import Case, Measured, Output, describe_inputs, selection
from calibrant.model.errors.catalogue import errors_of
from calibrant.model.errors.measurement import MeasurementErrors
from calibrant.simulators.outputs import RunFailure
from calibrant.store.ledger import CHECKSUM, REASON, STATUS, Ledger

# A run is wild from so many times the typical distance from the typical curve.
_WILD_RATIO = 10


@dataclass(frozen=True)
class Training:
    """What one emulator learns from: one output of one case's runs, on the output's transformed scale."""

    output: Output
    case: Case
    region: Region
    """The box of the emulator's inputs, and its map to the unit cube."""
    rows: Array
    """The runs' rows in the ledger."""
    x: Array
    """The runs' inputs in the unit cube: (runs, inputs)."""
    coordinates: Array | None
    """Where the curves are taken. None for a scalar, which is a curve of one point."""
    curves: Array
    """The runs' values, less those of the cheap model if there is one: (runs, coordinates)."""
    scale: Array
    """The size of the noise at each coordinate, up to a factor."""
    left_out: dict[int, str]
    """The rows of finished runs that cannot give this output, each with the reason."""
    errors: MeasurementErrors | None = None
    """Where the size of the errors depends on the value: those of a typical measured value at each coordinate."""
    nearest: tuple["NearestMeasurements", ...] = ()
    """In that case too, the runs in groups by the experiment whose controls are nearest to theirs."""
    aims: Array | None = None
    """For a prediction, some of the points (points, inputs) at which it is wanted."""
    cheaper: "Training | None" = None
    """The same of the simulator's level below, if the emulator learns from one."""

    @property
    def by_depth(self) -> list["Training"]:
        """That of each level, from this one to the cheapest. All share its scale and its aims."""
        if self.cheaper is None:
            return [self]
        return [self, *replace(self.cheaper, scale=self.scale, aims=self.aims).by_depth]

    def scale_under(self, transform: OutputTransform) -> Array:
        """Return the size of the noise at each coordinate, up to a factor, on the scale of an emulator.

        The pattern of a noise that ignores the value does not carry over to a compressed scale.
        """
        if not transform.is_active:
            return self.scale
        if self.errors is None:
            return np.ones_like(self.scale)
        sizes = np.maximum(np.abs(self.errors.measured.values * self.errors.unit), self.scale)
        if transform.is_of_shares:
            sizes = np.minimum(sizes, 1 - np.minimum(self.scale, 0.5))
        return np.asarray(self.scale / transform.slope(transform.compress(sizes)))

    def roughness(self) -> Array:
        """Return each run's multiple of the nugget.

        In a posterior's neighbourhood a run's error is taken to grow with its distance from the typical curve, so
        that it still shows where the fit ends. That of a wild one grows faster, so that a pole or an overflow beside
        the posterior cannot spoil the emulator on it.
        """
        if not isinstance(self.region, LocalRegion):
            return np.ones(len(self.x))
        distances = np.hypot.reduce(np.abs(self.curves - np.median(self.curves, axis=0)) / self.scale, axis=1)
        typical = np.median(distances) or distances.max() or 1.0
        ratios = np.minimum(distances / typical, 1e10)
        return np.asarray(1 + ratios**2 * (1 + (ratios / _WILD_RATIO) ** 2))

    @property
    def is_enough(self) -> bool:
        """Whether an emulator can be fitted: the runs are not too few, and every input varies among them."""
        if self.cheaper:
            return len(self.x) >= FEWEST_GAP_RUNS and self.cheaper.is_enough
        return len(self.x) >= fewest_runs(self.region) and bool(np.ptp(self.x, axis=0).all())


class NearestMeasurements(NamedTuple):
    """Some runs of a `Training`, and the measurements at the setting of the controls that is nearest to them."""

    runs: Array
    """Their indices."""
    columns: Array
    """For each of those measured values, the index of its coordinate in the curves."""
    errors: MeasurementErrors


@dataclass(frozen=True)
class CaseRuns:
    """Those of one case's runs that have ended, and that suit the campaign as it now stands."""

    problem: Problem
    case: Case
    done: Selection
    """The rows and inputs of the runs that finished."""
    outputs: list[dict[str, Array]]
    """What the simulator returned in each of those."""
    failed: Selection
    """The rows and inputs of the runs that failed."""
    reasons: list[str]
    """Why each of those failed."""
    spent: int
    """How many runs the whole campaign has spent at their level, in all cases."""
    replicates_differ: bool | None = None
    """Whether a stochastic simulator's runs at the same inputs gave different outputs. None if there are none such."""
    cheaper: "CaseRuns | None" = None
    """Those of the level below, if the problem has one."""

    @property
    def by_depth(self) -> list["CaseRuns"]:
        """Those of each level, from this one to the cheapest."""
        return [self, *self.cheaper.by_depth] if self.cheaper else [self]

    @classmethod
    def read(cls, problem: Problem, ledger: Ledger, case: Case, screened: bool = False) -> "CaseRuns":
        """Read a case's runs from the ledger. Those made for a screening count only if `screened` is set."""
        runs = compatible_runs(problem, ledger, case, screened)
        status = ledger[STATUS][runs.rows]
        done = runs.where(status == "done")
        failed = runs.where(status == "failed")

        outputs = list(ledger.outputs(done.rows))
        reasons = ledger[REASON][failed.rows].tolist()
        cheaper = cls.read(problem.at(*problem.levels[:-1]), ledger, case, screened) if problem.levels[:-1] else None
        case_runs = cls(problem, case, done, outputs, failed, reasons, runs_spent(problem, ledger), cheaper=cheaper)
        return case_runs._with_replicates_judged(ledger) if problem.stochastic else case_runs

    def _with_replicates_judged(self, ledger: Ledger) -> "CaseRuns":
        """Say whether replicates differ. If none do, the simulator ignores its seed, and each is kept only once."""
        _, first_runs = np.unique(self.done.values, axis=0, return_index=True)
        if len(first_runs) == len(self.done.rows):
            return self

        with_checksums = np.column_stack([self.done.values, ledger[CHECKSUM][self.done.rows]])
        if len(np.unique(with_checksums, axis=0)) > len(first_runs):
            return replace(self, replicates_differ=True)
        return replace(self.only(np.isin(np.arange(len(self.done.rows)), first_runs)), replicates_differ=False)

    def only(self, is_kept: Array) -> "CaseRuns":
        """Return a copy with only those of the finished runs that the mask `is_kept` marks."""
        return replace(self, done=self.done.where(is_kept), outputs=list(compress(self.outputs, is_kept)))

    def among(self, rows: Array) -> "CaseRuns":
        """Return a copy with only those of each level's finished runs that lie in some rows of the ledger."""
        return replace(self.only(np.isin(self.done.rows, rows)), cheaper=self.cheaper and self.cheaper.among(rows))

    def for_measurements(self, output: Output, measured: Measured, positions: Array) -> Training:
        """Return the training data at the coordinates of some measured values, scaled by their noise.

        `positions` are those values' indices in `measured`. Raises `TooFewRuns` if no emulator can be fitted.
        """
        if measured.coordinate is None:
            coordinates = None
            columns = np.zeros(len(positions), dtype=int)
        else:
            coordinates, columns = np.unique(measured.coordinate[positions], return_inverse=True)

        cheaper = self.cheaper.for_measurements(output, measured, positions) if self.cheaper else None
        training = replace(self._own_training(output, coordinates), cheaper=cheaper)
        if not training.is_enough:
            raise self._too_few_runs(training)

        noise = measured.noise
        if not noise.is_of_counts and noise.proportional is None:
            return replace(training, scale=_noise_pattern(noise.sd[positions], measured.experiment[positions], columns))

        errors = errors_of(_typical_values(measured, positions, columns), self.problem.prior)
        scale = errors.sds_at_measurements(errors.typical_values())
        nearest = tuple(self._nearest_measurements(training, measured, positions, columns))
        return replace(training, scale=scale, errors=errors, nearest=nearest)

    def _nearest_measurements(
        self, training: Training, measured: Measured, positions: Array, columns: Array
    ) -> Iterator[NearestMeasurements]:
        """Yield a group for each setting of the controls that some run is nearest to."""
        problem = self.problem
        experiments, experiment_of_value = np.unique(measured.experiment[positions], return_inverse=True)
        settings = [{**problem.prior.fixed, **problem.data.experiments[index].controls} for index in experiments]
        controls = slice(training.region.parameters, None)
        sites, site_of_experiment = np.unique(training.region.sites(settings), axis=0, return_inverse=True)
        distances = np.sum((training.x[:, None, controls] - sites[:, controls]) ** 2, axis=2)
        site_of_run = distances.argmin(axis=1)

        for site in np.unique(site_of_run):
            is_at_site = site_of_experiment[experiment_of_value] == site
            errors = errors_of(selection(measured, positions[is_at_site]), problem.prior)
            yield NearestMeasurements(np.flatnonzero(site_of_run == site), columns[is_at_site], errors)

    def training(self, output: Output, coordinates: Array | None) -> Training:
        """Return the training data for an output at any coordinates, with the same scale at all of them."""
        cheaper = self.cheaper.training(output, coordinates) if self.cheaper else None
        return replace(self._own_training(output, coordinates), cheaper=cheaper)

    def _own_training(self, output: Output, coordinates: Array | None) -> Training:
        """Return the same without any cheaper level's."""
        problem = self.problem
        experiment = self._typical_experiment(output)
        differences, left_out = self.observed(output, coordinates)
        usable = self.done.where(~np.isin(self.done.rows, list(left_out)))
        if problem.cheap_model:
            all_inputs = [usable.region.inputs(values) for values in usable.values]
            grid = cheap_model_grid(problem, self.case, coordinates)
            differences = differences - cheap_curves(problem, output, all_inputs, grid, coordinates, experiment)

        return Training(
            output=output,
            case=self.case,
            region=usable.region,
            rows=usable.rows,
            x=usable.unit,
            coordinates=coordinates,
            curves=differences,
            scale=np.ones(1 if coordinates is None else len(coordinates)),
            left_out=left_out,
        )

    def observed(self, output: Output, coordinates: Array | None) -> tuple[Array, dict[int, str]]:
        """Return an output's curves in the runs that can give it, and by their rows why the others cannot."""
        experiment = self._typical_experiment(output)
        curves = []
        left_out = {}
        for row, run in zip(self.done.rows.tolist(), self.outputs, strict=True):
            try:
                curve = output.observe(run, self.problem.data.coordinate, coordinates, experiment)
                output.require_logarithm(curve)
                curves.append(curve)
            except RunFailure as failure:
                left_out[row] = str(failure)
        return np.array(curves), left_out

    def _typical_experiment(self, output: Output) -> int:
        """Return the first of the case's experiments that has every signal whose spectrum the output needs.

        It can stand for them all, since a case's experiments have their signals at the same times.
        """
        experiments = self.problem.cases.get(self.case, [0])
        parts = output.parts if isinstance(output, Coefficients) else (output,)
        for part in parts:
            if part.spectrum:
                experiments = [index for index in experiments if len(part.spectrum.times[index])]
        return experiments[0]

    def _require_no_input_rounded_away(self) -> None:
        """Raise `InputError` if templates round all of an input's range to one value. No further run would help."""
        region = region_of(self.problem, self.case)
        inner = region.from_unit(np.outer([0.01, 0.99], np.ones(len(region.names))))
        low, high = (self.problem.as_run(region.inputs(values)) for values in inner)
        for index, name in enumerate(region.names):
            if low[name] == high[name]:
                key = ["parameters" if index < region.parameters else "controls", name]
                mend = "If it is a whole number, give it `integer = true`. Otherwise write it with more digits."
                raise self.problem.error(key, f"the templates round it to {low[name]:g} in every run. {mend}")

    def _too_few_runs(self, training: Training) -> TooFewRuns:
        """Return the error for training data that is not enough, with what the user can do about it."""
        shortage = self._describe_shortage(training)
        if self.problem.simulator.exists:
            self._require_no_input_rounded_away()
            mend = f"Raise the budget, or start again with {spelling.flag('fresh')}."
            return TooFewRuns(self.problem.error(["method", "budget"], f"{shortage}. {mend}"))

        held_numbers = {name: value for name, value in training.region.held.items() if not isinstance(value, str)}
        at_held_values = f" at {describe_inputs(held_numbers)}" if held_numbers else ""
        mend = f"Add runs{at_held_values} to the table, or hold such a parameter fixed."
        return TooFewRuns(self.problem.error(["simulator", "table"], f"{shortage}. {mend}"))

    def _describe_shortage(self, training: Training) -> str:
        """Say why the training data is not enough: an input never varies, or the usable runs are too few."""
        chosen = {**dict(self.case), **self.problem.level.inputs}
        for_case = f" for {describe_inputs(chosen)}" if chosen else ""
        usable_count = len(training.x)
        fewest = FEWEST_GAP_RUNS if training.cheaper else fewest_runs(training.region)
        if usable_count >= fewest:
            constant_input = int(np.ptp(training.x, axis=0).argmin())
            return f"'{training.region.names[constant_input]}' has the same value in every run{for_case}"

        causes = []
        reasons = [*self.reasons, *training.left_out.values()]
        if reasons:
            causes.append(f"{len(reasons)} failed or unusable: {reasons[0].splitlines()[0]}")
        unrelated_count = self.spent - usable_count - len(reasons)
        if unrelated_count > 0:
            causes.append(f"{unrelated_count} made with other inputs or fixed values")

        shortage = f"only {usable_count} runs{for_case} give '{training.output.name}', and an emulator needs {fewest}"
        if causes:
            shortage += f" ({'; '.join(causes)})"
        return shortage


def fewest_runs(region: Region) -> int:
    """Return the fewest runs for an emulator: a linear trend's terms, and three more to estimate a variance."""
    return len(region.names) + 4


def _typical_values(measured: Measured, positions: Array, columns: Array) -> Measured:
    """Return the median of the measured values at each coordinate, as if it were exact and independent of the others.

    The values are those at `positions`, and `columns` has the index of each one's coordinate.
    """
    order = np.lexsort((measured.values[positions], columns))
    counts = np.bincount(columns)
    middles = np.cumsum(counts) - counts + counts // 2
    typical = selection(measured, positions[order[middles]])
    return replace(typical, censored=None, noise=replace(typical.noise, correlation_length=None))


def _noise_pattern(sds: Array, experiments: Array, columns: Array) -> Array:
    """Return the size of the noise at each coordinate, up to a factor: the geometric mean over the experiments.

    The arguments give each measured value's noise, its experiment and the index of its coordinate. Each experiment's
    own factor is divided out first, so that separable noise gives exactly its pattern.
    """
    log_sds = np.log(sds)
    values_per_experiment = np.maximum(np.bincount(experiments), 1)
    log_factors = np.bincount(experiments, log_sds) / values_per_experiment
    log_sds -= log_factors[experiments]
    return np.asarray(np.exp(np.bincount(columns, log_sds) / np.bincount(columns)))
