"""How badly some parameters and their outputs fit: −2 × the log posterior, with the errors' own unknowns at their best.

`points` holds rows of the parameters alone, in the sampler's coordinates. `outputs` holds a row for each, with all the
outputs' measured values side by side.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.model.errors.errors import Errors
from calibrant.model.forward import Outputs
from calibrant.model.priors.prior import Prior

# The errors' unknowns are set one by one on grids of these half-widths, in sds of their priors.
_GRID_WIDTHS = (2.0, 0.6, 0.2, 0.06)
_GRID_POINTS = 9


@dataclass(frozen=True)
class Misfit:
    """The misfit under some errors. A plain noise's level is set anew for each row, and other unknowns are held."""

    errors: Errors
    held: Array
    """A row of values, of which those of the errors are read."""

    @classmethod
    def fitted_to(cls, errors: Errors, points: Array, outputs: Array) -> "Misfit":
        """Return the misfit with the held unknowns at their best for the row that fits best."""
        misfit = cls(errors, errors.prior.medians())
        prior = errors.prior
        axes = [axis for axis in range(len(prior.parameters), len(prior.axes)) if axis not in misfit._levels]
        if not axes or not len(points):
            return misfit

        best = outputs[[misfit(points, outputs).argmin()]]
        point = prior.points(misfit._values(best))[0]
        for width in _GRID_WIDTHS:
            for axis in axes:
                trials = np.tile(point, (_GRID_POINTS, 1))
                trials[:, axis] += np.linspace(-width, width, _GRID_POINTS)
                log_prior, values = prior.log_prior(trials)
                log_posterior = log_prior + errors.log_density(misfit.by_output(best), values)
                if np.isfinite(log_posterior).any():
                    point = trials[np.nanargmax(log_posterior)]
        return replace(misfit, held=prior.values(point))

    def __call__(self, points: Array, outputs: Array) -> Array:
        """Return each row's misfit. It is infinite where a run failed, and outside the prior."""
        with np.errstate(all="ignore"):
            log_prior, _ = self.prior.log_prior(points)
            log_likelihood = self.errors.log_density(self.by_output(outputs), self._values(outputs))
            misfits = -2 * (log_prior + log_likelihood)
        return np.where(np.isfinite(misfits), misfits, np.inf)

    def residuals(self, points: Array, outputs: Array) -> Array:
        """Return the errors' residuals and then the prior's, all under the noise levels that suit the first row."""
        values = np.repeat(self._values(outputs[:1]), len(points), axis=0)
        level_axes = self.errors.level_axes
        levels = np.where(level_axes < 0, 1, values[0, level_axes])
        mean, _ = self.prior.normal_likeness
        return np.hstack([self._raw_residuals(outputs, values) / levels, (points - mean) @ self.prior.pull.T])

    def by_output(self, outputs: Array) -> Outputs:
        """Split rows of all the measured values into each output's."""
        counts = [len(noise.measured.values) for noise in self.errors.noise.values()]
        return dict(zip(self.errors.noise, np.split(outputs, np.cumsum(counts)[:-1], axis=1), strict=True))

    @cached_property
    def prior(self) -> Prior:
        """The prior of the parameters."""
        return self.errors.prior.of_parameters()

    @cached_property
    def _levels(self) -> dict[int, tuple[float, float]]:
        """The range of each noise level that follows from the residuals alone, by its axis."""
        prior = self.errors.prior
        ranges = {}
        for output, measured in self.errors.data.measured:
            if measured.is_plain and measured.noise.estimated and not output.discrepancy:
                axis = prior.names.index(measured.noise.estimated)
                ranges[axis] = prior.design_range(prior.axes[axis])
        return ranges

    def _values(self, outputs: Array) -> Array:
        """Return a row of values for each of `outputs`, with each level at its residuals' root mean square."""
        values = np.tile(self.held, (len(outputs), 1))
        if not self._levels:
            return values
        residuals = self._raw_residuals(outputs, values)
        for axis, (lowest, highest) in self._levels.items():
            with np.errstate(all="ignore"):
                sizes = np.sqrt(np.mean(residuals[:, self.errors.level_axes == axis] ** 2, axis=1))
            values[:, axis] = np.clip(np.nan_to_num(sizes), max(lowest, np.finfo(float).tiny), highest)
        return values

    def _raw_residuals(self, outputs: Array, values: Array) -> Array:
        by_output = self.by_output(outputs)
        return np.hstack([noise.residuals(by_output[name], values) for name, noise in self.errors.noise.items()])
