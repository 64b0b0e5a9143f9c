"""The likelihood of a campaign with specimens, as a term for each experiment.

`wide` holds rows of all that is estimated, as `calibrant.campaign.specimens.table` lays them out. `simulated` holds all
the measured outputs side by side (rows, measured values), with NaN in an experiment that failed or was not run.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.likelihoods.comparison import Comparison, without_experiment
from calibrant.likelihoods.errors.catalogue import errors_of
from calibrant.likelihoods.errors.noise import selection
from calibrant.likelihoods.exact import map_with_retries
from calibrant.simulators.jobs import OneOfSweeps, Sweep

Means = Callable[[Array, Array], Mapping[str, Array]]
"""Takes `wide` and a mask (rows, experiments) of what is wanted. Gives each measured output (rows, its values)."""


class ByExperiment:
    """The measurements' errors, with a way to simulate each experiment at its own specimens' values.

    Attributes:
        experiment_of_value: For each column of `simulated`.
        level_columns: For each output, the column of `wide` with the level that scales all its errors, or None.
    """

    def __init__(self, campaign: Campaign, means: Means, left_out: int | None = None) -> None:
        """With `left_out`, that experiment is never simulated, and its term is 0."""
        self._is_counted = np.arange(len(campaign.experiments)) != left_out
        self._kept = {output.name: self._is_counted[measured.experiment] for output, measured in campaign.measured}
        if left_out is not None:
            campaign = without_experiment(campaign, left_out)
        assert campaign.specimens is not None
        self.specimens = campaign.specimens
        self._means = means
        self._experiment_count = len(campaign.experiments)
        self._errors = {output.name: errors_of(measured, campaign.space) for output, measured in campaign.measured}
        self.experiment_of_value = np.concatenate([measured.experiment for _, measured in campaign.measured])

        self._columns = {}
        self._terms = []
        self.level_columns: list[int | None] = []
        start = 0
        for output, measured in campaign.measured:
            self._columns[output.name] = slice(start, start + len(measured.values))
            for experiment in np.unique(measured.experiment).tolist():
                positions = np.flatnonzero(measured.experiment == experiment)
                errors = errors_of(selection(measured, positions), campaign.space)
                self._terms.append((experiment, start + positions, errors))
            start += len(measured.values)

            level = measured.noise.estimated if measured.noise.proportional is None else None
            self.level_columns.append(campaign.space.names.index(level) if level else None)

    def __call__(self, values: Array) -> Array:
        """Return the log-likelihood (rows,) of wide rows."""
        return self.total(self.simulate(values), values)

    def simulate(self, wide: Array, is_wanted: Array | None = None) -> Array:
        """Return `simulated`: of all the experiments, or of those that a mask (rows, experiments) marks."""
        if is_wanted is None:
            is_wanted = np.ones((len(wide), self._experiment_count), dtype=bool)
        with np.errstate(all="ignore"):
            means = self._means(wide, is_wanted & self._is_counted)
        simulated = np.hstack([means[name][:, self._kept[name]] for name in self._errors])
        return np.where(is_wanted[:, self.experiment_of_value], simulated, np.nan)

    def by_output(self, simulated: Array) -> dict[str, Array]:
        """Split `simulated` into its outputs."""
        return {name: simulated[:, columns] for name, columns in self._columns.items()}

    def total(self, simulated: Array, wide: Array) -> Array:
        """Return the log-likelihood (rows,) of all the experiments, which is −∞ if one has failed."""
        total = np.zeros(len(wide))
        with np.errstate(all="ignore"):
            for name, errors in self._errors.items():
                total += errors.log_density(simulated[:, self._columns[name]], wide)
        return np.where(np.isnan(total) | np.isnan(simulated).any(axis=1), -np.inf, total)

    def terms(self, simulated: Array, wide: Array) -> Array:
        """Return each experiment's log-likelihood (rows, experiments), which is −∞ where it has failed."""
        terms = np.zeros((len(wide), self._experiment_count))
        with np.errstate(all="ignore"):
            for experiment, positions, errors in self._terms:
                terms[:, experiment] += errors.log_density(simulated[:, positions], wide)
        return np.where(np.isnan(terms), -np.inf, terms)

    def parabolas(self, simulated: Array, slopes: Array, wide: Array) -> tuple[Array, Array]:
        """Return each term's gradient (rows, outputs, experiments, inputs) and expected curvature (…, inputs, inputs).

        `slopes` (rows, inputs, measured values) are those of `simulated`. A term that is not finite gives zeros.
        """
        row_count, input_count, _ = slopes.shape
        gradients = []
        curvatures = []
        for name, errors in self._errors.items():
            columns = self._columns[name]
            experiments = errors.measured.experiment
            cells = (np.arange(len(experiments)), experiments)
            summing = sparse.csr_array((np.ones(len(experiments)), cells), (len(experiments), self._experiment_count))

            with np.errstate(all="ignore"):
                pulled = slopes[..., columns] * errors.pulls(simulated[:, columns], wide)[:, None]
                by_input = [
                    errors.whiten(rows, simulated[:, columns], wide) for rows in slopes[..., columns].swapaxes(0, 1)
                ]
                whitened = np.stack(by_input, axis=1)
                products = [whitened * rows[:, None] for rows in by_input]
            gradients.append((pulled.reshape(-1, len(experiments)) @ summing).reshape(row_count, input_count, -1).mT)
            summed = [
                (rows.reshape(-1, len(experiments)) @ summing).reshape(row_count, input_count, -1) for rows in products
            ]
            curvatures.append(np.stack(summed, axis=1).transpose(0, 3, 1, 2))

        gradient = np.stack(gradients, axis=1)
        curvature = np.stack(curvatures, axis=1)
        is_finite = np.isfinite(gradient).all(axis=-1) & np.isfinite(curvature).all(axis=(-2, -1))
        return np.where(is_finite[..., None], gradient, 0), np.where(is_finite[..., None, None], curvature, 0)


class SimulatedMeans:
    """The `Means` that run the simulator: once for each experiment that is wanted."""

    def __init__(self, campaign: Campaign) -> None:
        assert campaign.specimens is not None
        self._specimens = campaign.specimens
        self._simulator = campaign.simulator
        self._comparison = Comparison(campaign, on_grids=False, shares_runs=False)

        sweeps = []
        self._positions = []
        for setting in self._comparison.sweep.settings:
            ends = np.cumsum([len(positions) for _, positions in setting.readings])
            readings = [
                (read, np.arange(end - len(at), end)) for (read, at), end in zip(setting.readings, ends, strict=True)
            ]
            sweeps.append(Sweep([replace(setting, readings=readings)], int(ends[-1])))
            self._positions.append(np.concatenate([positions for _, positions in setting.readings]))
        self._job = OneOfSweeps(sweeps)

    def __call__(self, wide: Array, is_wanted: Array) -> dict[str, Array]:
        experiments = self._comparison.experiment_of_setting
        values = self._specimens.of_experiments(wide)[:, experiments]
        wanted = np.argwhere(is_wanted[:, experiments]).tolist()
        items = [(setting, self._specimens.space.inputs(values[row, setting])) for row, setting in wanted]

        simulated = np.full((len(wide), self._comparison.sweep.size), np.nan)
        for (row, setting), result in zip(wanted, map_with_retries(self._simulator, self._job, items, 1), strict=True):
            if result is not None:
                simulated[row, self._positions[setting]] = np.frombuffer(result)
        return self._comparison.by_output(simulated)


@dataclass(frozen=True)
class AllMeans:
    """The `Means` of a function that gives all the experiments at once, as emulators do."""

    function: Callable[[Array], Mapping[str, Array]]

    def __call__(self, wide: Array, is_wanted: Array) -> Mapping[str, Array]:
        return self.function(np.nan_to_num(wide))
