"""A model's likelihood as a term for each experiment, raised to the model's power.

`simulated` holds all the measured outputs side by side (rows, measured values), with NaN in an experiment that failed
or was not run.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from calibrant.arrays import Array
from calibrant.model.data.measurements import selection
from calibrant.model.errors.errors import output_errors
from calibrant.model.model import Model


class ByExperiment:
    """The measurements' errors, with a way to simulate each experiment at its own specimens' values.

    Attributes:
        experiment_of_value: For each column of `simulated`.
        level_columns: For each output, the column of `values` with the level that scales all its errors, or None.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._experiment_count = len(model.data.experiments)
        self.experiment_of_value = np.concatenate([measured.experiment for _, measured in model.data.measured])

        self._columns = {}
        self._terms = []
        self.level_columns: list[int | None] = []
        start = 0
        for output, measured in model.data.measured:
            self._columns[output.name] = slice(start, start + len(measured.values))
            for experiment in np.unique(measured.experiment).tolist():
                positions = np.flatnonzero(measured.experiment == experiment)
                of_experiment = replace(output, measured=selection(measured, positions))
                errors = output_errors(model.prior, model.data, of_experiment)
                self._terms.append((experiment, start + positions, errors))
            start += len(measured.values)

            has_other_errors = measured.noise.proportional is not None or output.discrepancy
            level = None if has_other_errors else measured.noise.estimated
            self.level_columns.append(model.prior.names.index(level) if level else None)

    def simulate(self, values: Array, is_wanted: Array) -> Array:
        """Return `simulated`, for the experiments that a mask (rows, experiments) marks."""
        with np.errstate(all="ignore"):
            mean = self._model.forward.mean_in(np.nan_to_num(values), is_wanted)
        simulated = np.hstack([mean[name] for name in self._columns])
        return np.where(is_wanted[:, self.experiment_of_value], simulated, np.nan)

    def _by_output(self, simulated: Array) -> dict[str, Array]:
        """Split `simulated` into its outputs."""
        return {name: simulated[:, columns] for name, columns in self._columns.items()}

    def total(self, simulated: Array, values: Array) -> Array:
        """Return the log-likelihood (rows,) of all the experiments, which is −∞ if one has failed."""
        with np.errstate(all="ignore"):
            log_density = self._model.errors.log_density(self._by_output(simulated), values)
            total = self._model.power * log_density + self._model.anchor_term(values)
        return np.where(np.isnan(total) | np.isnan(simulated).any(axis=1), -np.inf, total)

    def terms(self, simulated: Array, values: Array) -> Array:
        """Return each experiment's log-likelihood (rows, experiments), which is −∞ where it has failed.

        Their sum lacks the model's `anchor_term`, which depends on no parameter.
        """
        terms = np.zeros((len(values), self._experiment_count))
        with np.errstate(all="ignore"):
            for experiment, positions, errors in self._terms:
                terms[:, experiment] += errors.log_density(simulated[:, positions], values)
        return np.where(np.isnan(terms), -np.inf, self._model.power * terms)

    def derivatives(self, simulated: Array, slopes: Array, values: Array) -> tuple[Array, Array]:
        """Return each term's gradient (rows, outputs, experiments, parameters) and its information matrix.

        `slopes` (rows, parameters, measured values) are those of `simulated`. A term that is not finite gives zeros.
        """
        row_count, parameter_count, _ = slopes.shape
        gradients = []
        curvatures = []
        for name, errors in self._model.errors.by_output.items():
            columns = self._columns[name]
            experiments = self.experiment_of_value[columns]
            cells = (np.arange(len(experiments)), experiments)
            summing = sparse.csr_array((np.ones(len(experiments)), cells), (len(experiments), self._experiment_count))

            with np.errstate(all="ignore"):
                weighted = slopes[..., columns] * errors.gradient(simulated[:, columns], values)[:, None]
                solved = errors.solve(slopes[..., columns], simulated[:, columns], values)
                products = [solved * rows[:, None] for rows in slopes[..., columns].swapaxes(0, 1)]
            gradients.append(
                (weighted.reshape(-1, len(experiments)) @ summing).reshape(row_count, parameter_count, -1).mT
            )
            summed = [
                (rows.reshape(-1, len(experiments)) @ summing).reshape(row_count, parameter_count, -1)
                for rows in products
            ]
            curvatures.append(np.stack(summed, axis=1).transpose(0, 3, 1, 2))

        gradient = self._model.power * np.stack(gradients, axis=1)
        curvature = self._model.power * np.stack(curvatures, axis=1)
        is_finite = np.isfinite(gradient).all(axis=-1) & np.isfinite(curvature).all(axis=(-2, -1))
        return np.where(is_finite[..., None], gradient, 0), np.where(is_finite[..., None, None], curvature, 0)
